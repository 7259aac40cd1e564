"""Geodesic regression: one initial momentum whose geodesic passes nearest to all of a person's visits.

The first visit is the geodesic's starting image. Later ones are aligned to it rigidly, so that a change in the size of
the whole brain is change too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..errors import ScanError
from ..geometry import Affine, Displacement, Grid, Image, Warp
from .affine import rotation_of
from .alignment import Alignment, align
from .lddmm import Energy, Stage, minimise
from .matching import ImageMatch
from .metrics import SquaredDifference
from .preparation import Template
from .quality import LEAST_AFFINE_SIMILARITY
from .shooting import Geodesic
from .unfolding import unfolded

STAGE = Stage(3.0, (4.5, 9.0, 18.0), time_steps=2, iterations=((4.0, 15), (2.0, 25), (2.0, 40)), regularity=5e-4)

_SHADING_MM, _CUT_MM = 10.0, 3.0
_SIGMA_PER_MISFIT, _LEAST_MISFIT = 30.0, 0.005
_OUTLIER = 0.2  # a difference of this size that outlasts the registration is a lesion, or another skull strip


@dataclass(frozen=True, eq=False)
class Visit:
    years: float
    """Since the first."""
    alignment: Alignment
    rigid: Affine

    @classmethod
    def of(cls, first: Template, scan: Image, years: float) -> "Visit":
        found = align(first, scan)
        if found.reversed_contrast or found.similarity < LEAST_AFFINE_SIMILARITY:
            raise ScanError("does not look like the first visit; it must be of the same person and contrast")
        return cls(
            years, found, Affine.taking(first.centre, found.affine(first.centre), rotation_of(found.affine.linear))
        )


@dataclass(frozen=True, eq=False)
class Trend:
    grid: Grid
    momentum: np.ndarray
    """For one year, in voxels."""

    def after(self, years: float) -> Displacement:
        """Where the first visit's points lie by then."""
        offsets = Geodesic(np.float32(years) * self.momentum, STAGE.kernel, STAGE.time_steps).offsets
        return unfolded(Displacement.from_voxels(self.grid, offsets))

    def yearly_change(self) -> Image:
        """Of volume, in per cent."""
        return Image(self.grid, 100 * (self.after(1.0).jacobian_determinant() - 1))


class _Regression:
    """The mean over the visits of LDDMM's energy, each at its own share of the momentum."""

    stage = STAGE

    def __init__(self, energies: Sequence[Energy], shares: Sequence[float]) -> None:
        self._terms = list(zip(energies, np.array(shares, np.float32), strict=True))

    def ascent(self, momentum: np.ndarray) -> tuple[float, np.ndarray]:
        total, direction = 0.0, np.zeros_like(momentum)
        for energy, share in self._terms:
            value, ascent = energy.ascent(share * momentum)
            total, direction = total + value, direction + share * ascent
        return total / len(self._terms), direction / len(self._terms)


def _first_guess(first: Template, grid: Grid, visits: Sequence[Visit], shares: np.ndarray) -> np.ndarray:
    """The stretch that the affines found, which descent would take long to build."""
    stretches = [each.rigid.linear.T @ each.alignment.affine.linear - np.eye(3) for each in visits]
    rate = np.tensordot(shares, stretches, 1) / (shares @ shares)
    velocity = np.tensordot(rate, grid.points() - first.centre.reshape(3, 1, 1, 1), 1)
    near = Image(first.grid, first.brain(first.spacing, 10.0)).coarsened(4.0).smoothed(4.0).resampled(grid).values
    return STAGE.kernel.momentum_of(Displacement(grid, velocity * near).in_voxels(), damping=0.01)


def _like_visit(first: Template, moved: Image, brain: np.ndarray) -> tuple[Template, np.ndarray]:
    """The first visit, as sharp and as shaded as a later one is once it is interpolated; and what still differs.

    A blur that only one of them has would pass for a change in the size of every thin structure.
    """
    fixed, moved = (each.smoothed(first.spacing) for each in (first.image, moved))

    def terms(values: np.ndarray) -> np.ndarray:
        return np.stack([values, values**2, *(ndimage.correlate1d(values, [1, -2, 1], axis) for axis in range(3))])

    weights = np.linalg.lstsq(terms(fixed.values)[:, brain].T, moved.values[brain])[0]
    like = Image(first.grid, np.tensordot(weights, terms(first.image.values), 1))
    smooth = like.smoothed(first.spacing).values
    sums = Image(first.grid, np.stack([moved.values, smooth]) * smooth * brain).coarsened(4.0).smoothed(_SHADING_MM)
    gain = Image(sums.grid, (sums.values[0] + 1e-3) / (sums.values[1] + 1e-3) - 1).resampled(first.grid).values + 1
    return Template(Image(first.grid, gain * like.values)), moved.values - gain * smooth


def _match(first: Template, visit: Visit, so_far: Warp, spacing_mm: float, whole_head: bool, last: bool) -> ImageMatch:
    """The more two visits differ beyond what moved, the less their difference counts against the regulariser."""
    brain = first.brain(first.spacing) > 0.99
    if whole_head:  # the first visit's brain was cut out, and the cut is no edge of the other's
        brain = ndimage.binary_erosion(brain, iterations=max(1, round(_CUT_MM / first.spacing)))
    fixed, misfit = _like_visit(first, so_far.pull(visit.alignment.scan, first.grid), brain)
    trust = Image(first.grid, brain if whole_head else np.ones_like(misfit))
    if last:  # until then, a misfit may be change that is still to be found
        trust.values[...] /= 1 + (misfit / _OUTLIER) ** 4
    metric = SquaredDifference(_SIGMA_PER_MISFIT * max(float(np.abs(misfit[brain]).mean()), _LEAST_MISFIT))
    seen, moving = fixed.at(spacing_mm), visit.alignment.scan.blurred_for(spacing_mm)
    return ImageMatch(seen, moving, visit.rigid, metric, trust.resampled(seen.grid).values)


def regress(first: Template, visits: Sequence[Visit], whole_head: bool) -> Trend:
    span, grid = max(each.years for each in visits), first.grid.with_spacing(max(STAGE.momentum_mm, first.spacing))
    grid = grid.box((-4, -4, -4), np.array(grid.shape) + 8)
    shares = np.array([each.years / span for each in visits])
    momentum = _first_guess(first, grid, visits, shares)
    for number, (spacing_mm, iterations) in enumerate(STAGE.iterations, 1):
        energies, spacing, last = [], first.usable_spacing(spacing_mm), number == len(STAGE.iterations)
        for visit, share in zip(visits, shares, strict=True):
            so_far = Warp(visit.rigid, Trend(grid, momentum).after(share))
            match = _match(first, visit, so_far, spacing, whole_head or visit.alignment.whole_head, last)
            energies.append(Energy(STAGE, grid, match.gradient, match.grid))
        momentum = minimise(_Regression(energies, shares.tolist()), momentum, iterations)
    return Trend(grid, momentum / np.float32(span))
