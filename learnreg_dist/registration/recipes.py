"""The refiners, and the schedule that each preset gives them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..geometry import Displacement
from ..settings import Settings
from .alignment import Alignment
from .contrast import histogram_matched
from .demons import Level, demons
from .lddmm import Stage, lddmm
from .metrics import METRICS
from .preparation import Template
from .problem import Problem

FINEST_MM = 1.0

_WHOLE_HEAD_RIM_MM = 0.0
_REFINERS: dict[str, Callable[[Problem, Any, Displacement | None], Displacement]] = {"demons": demons, "lddmm": lddmm}


@dataclass(frozen=True)
class Recipe:
    """A refiner's work, in two parts. A model's finer scales run between them."""

    refiner: str
    metric: str
    coarse: tuple[Level, ...] | tuple[Stage, ...] = ()
    fine: tuple[Level, ...] | tuple[Stage, ...] = ()

    def run(self, part: str, template: Template, alignment: Alignment, start: Displacement | None) -> Displacement:
        """Do the part named `coarse` or `fine`."""
        scan = histogram_matched(template, alignment.scan, alignment.affine) if self.metric == "ssd" else alignment.scan
        rim_mm = _WHOLE_HEAD_RIM_MM if alignment.whole_head else None
        problem = Problem(template, scan, alignment.affine, METRICS[self.metric], rim_mm)
        return _REFINERS[self.refiner](problem, getattr(self, part), start)


def _demons(settings: Settings) -> tuple[tuple[Level, ...], tuple[Level, ...]]:
    finest = Level(1.0, 16 if settings.preset == "accurate" else 6, step=0.15, force_sigma=1.2)
    return (Level(4.0, 30), Level(2.0, 20)), (finest,)


def _lddmm(settings: Settings) -> tuple[tuple[Stage, ...], tuple[Stage, ...]]:
    coarse = Stage(4.0, (4.0, 8.0, 16.0), time_steps=4, iterations=((4.0, 20), (2.0, 10)))
    fine = Stage(2.0, (2.0, 5.0), time_steps=2, iterations=((2.0, 12),), regularity=0.016)
    if settings.preset == "accurate":
        fine = replace(fine, iterations=((2.0, 15), (1.0, 8)))
    return (coarse,), (fine,)


def recipe_for(settings: Settings) -> Recipe:
    if settings.refiner == "none":
        return Recipe("none", settings.metric)
    return Recipe(settings.refiner, settings.metric, *{"demons": _demons, "lddmm": _lddmm}[settings.refiner](settings))
