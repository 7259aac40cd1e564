"""An optimiser with its schedule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from ...geometry import Displacement
from ...kernels.metrics import METRICS
from ...optimisers.demons import Level, demons
from ...optimisers.hammer import Rounds, hammer
from ...optimisers.lddmm import Stage, lddmm
from ...optimisers.problem import Problem
from ...preprocessing.contrast import histogram_matched
from ..protocols import Pair, Parameters

_WHOLE_HEAD_RIM_MM = 0.0


@dataclass(frozen=True)
class ScheduledRefiner:
    optimise: Callable[[Problem, Any, Displacement | None], Displacement]
    level: type
    """The class of each part of the schedule."""
    _model: None
    parameters: Parameters
    matches_histograms: bool = False

    def _levels(self, pair: Pair | None = None) -> list[Any]:
        schedule = self.parameters.schedule
        if pair and pair.template.outline:
            schedule = self.parameters.schedule_for_redrawn or schedule
        if pair and pair.unrecognised:
            schedule = self.parameters.schedule_for_unrecognised or schedule
        if pair and pair.alignment.reversed_contrast:
            schedule = self.parameters.schedule_for_reversed or schedule
        return [msgspec.convert(level, self.level) for level in schedule]

    @property
    def spacings_mm(self) -> list[float]:
        return sorted({spacing for level in self._levels() for spacing in level.spacings_mm})

    def refine(self, pair: Pair, start: Displacement | None) -> Displacement:
        alignment, scan, metric = pair.alignment, pair.alignment.scan, self.parameters.metric
        if (metric == "ssd" or self.matches_histograms) and not pair.features:
            scan = histogram_matched(pair.template, scan, alignment.affine)
        rim_mm = _WHOLE_HEAD_RIM_MM if alignment.whole_head else None
        terms = pair.anatomy, pair.features, alignment.weight_mask
        problem = Problem(pair.template, scan, alignment.affine, METRICS[metric], rim_mm, pair.device, *terms)
        return self.optimise(problem, self._levels(pair), start)


demons_refiner = partial(ScheduledRefiner, demons, Level)
lddmm_refiner = partial(ScheduledRefiner, lddmm, Stage)
hammer_refiner = partial(ScheduledRefiner, hammer, Rounds, matches_histograms=True)
