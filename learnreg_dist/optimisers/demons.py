"""Multi-channel diffeomorphic Demons.

Each iteration smooths the metric's force into a small step, composes the step with the map, and
smooths the map. Steps are short enough to be invertible, and so is their composition.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import kernels
from ..geometry import Displacement
from ..kernels import Array, Positions
from .matching import ImageMatch, log_jacobian
from .problem import Problem

_FINE_MM = 2.0
_EASED_DETERMINANT, _EASING_ROUNDS = 0.1, 60  # with less, rounding for the store would fold cells again


@dataclass(frozen=True)
class Level:
    """Iterations on one grid. Lengths are in that grid's voxels."""

    spacing_mm: float
    iterations: int
    step: float = 0.25
    """Length of the step where the force is of its usual size."""
    longest_step: float = 0.6
    inertia: float = 0.5
    force_sigma: float = 1.73
    field_sigma: float = 0.55
    volume_stiffness: float = 0.1
    """Weight, beside the metric, of the squared log Jacobian."""
    guidance: float = 1.0
    """Weight of the anatomy term, where the model gives one."""
    ease_folds: bool = False
    """Whether the level ends by smoothing each folded cell alone, which spares more detail than `unfolded` does."""

    @property
    def spacings_mm(self) -> list[float]:
        return [self.spacing_mm]

    def on(self, spacing_mm: float) -> "Level":
        """A level that was meant for fine detail would follow the noise of far larger voxels."""
        if spacing_mm <= max(self.spacing_mm, _FINE_MM):
            return self
        return replace(self, force_sigma=max(self.force_sigma, 1.3), field_sigma=max(self.field_sigma, 0.5))


def _iterate(match: ImageMatch, level: Level, offsets: Array, active_share: float) -> Array:
    step = kernels.zeros(offsets.shape, offsets)
    for _ in range(level.iterations):
        force = match.force(offsets)[1]
        if level.volume_stiffness:
            logs = log_jacobian(offsets)[None]
            weight = 2 * level.volume_stiffness  # times (log J - 1) ∇ log J
            kernels.weighted_gradient(logs, logs, scale=weight, shift=-weight, total=force)
        force = kernels.smooth(force, level.force_sigma, zero_outside=True)
        few = force[:, ::2, ::2, ::2]
        usual = np.sqrt(kernels.dot(few, few) / (active_share * np.prod(few.shape[1:])))
        if not 1e-7 < usual < np.inf:
            break
        kernels.saturate(force, -level.step / usual, level.longest_step, total=step, keep=level.inertia)
        offsets = kernels.smooth(kernels.compose(offsets, Positions.shifted(step)), level.field_sigma)
    return offsets


def demons(problem: Problem, levels: tuple[Level, ...], start: Displacement | None = None) -> Displacement:
    """Refine `start`, or the affine alone, coarse to fine."""
    template, field = problem.template, start
    active_share = float(np.mean(template.at(template.usable_spacing(4.0)).values > 0.1))
    for level in levels:
        spacing = template.usable_spacing(level.spacing_mm)
        match = problem.match(spacing, level.guidance)
        offsets = (field or Displacement.identity(match.grid)).resampled(match.grid).in_voxels()
        offsets = _iterate(match, level.on(spacing), kernels.to_device(offsets, problem.device), active_share)
        offsets = kernels.to_numpy(offsets)
        if level.ease_folds:
            offsets = kernels.ease_folds(offsets, _EASED_DETERMINANT, _EASING_ROUNDS)
        field = Displacement.from_voxels(match.grid, offsets)
    return field or Displacement.identity(template.grid)
