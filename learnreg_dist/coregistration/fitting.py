"""The fit: from the headers first, and from ever wider searches until one convinces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import ScanError
from ..geometry import Affine
from ..preprocessing.affine import degrees_turned
from .blocks import Blocks, Level
from .pyramid import Pyramid, spacings_for
from .search import Search, right_angles, tilts
from .verdict import LEAST_AGREEMENT, Coregistration

_FAR_SMALLER, _MOST_SIZE_RATIO = 0.6, 6.0
_BLOCKS, _BLOCKS_AT_THE_END = 500, 3500
_FEWEST_BLOCKS = 20
_STARTS_KEPT = 2
_SURE = 0.5  # an agreement that no search would better
_COARSE_VOXELS_MM, _SURE_OF_COARSE_VOXELS = 2.7, 0.75  # at this size a brain is nearly symmetric
_CLEARLY_BETTER = 1.25
_SIZES = 1.0, 0.8, 1.25
_MIRROR = np.diag([-1.0, 1, 1])


@dataclass(frozen=True)
class _Fit:
    anchor_to_target: Affine
    agreement: float


class _Fitter:
    def __init__(self, anchor: Pyramid, target: Pyramid, transform: str) -> None:
        self._scans, self._transform, self._rigid = (anchor, target), transform, transform == "rigid"
        finest, fine, middle, self._coarse_mm = spacings_for(anchor, target)
        self.coarse = Level(anchor, target, self._coarse_mm, middle, outline=True)
        self.middle = Level(anchor, target, middle, fine, outline=not self._rigid)
        self.fine = Level(anchor, target, fine, finest, outline=False)
        by_volume = float(target.tissue_mm3 / anchor.tissue_mm3) ** (1 / 3)
        self._sizes = (1.0,) if self._rigid else (*_SIZES, *[by_volume] * (by_volume > 1.15 * max(_SIZES)))

    @cached_property
    def _search(self) -> Search:
        return Search(*self._scans, self._coarse_mm)

    def agreement(self, affine: Affine, *, in_detail: bool) -> float:
        """Two people's brains agree in their larger features alone."""
        level, step_voxels = (self.fine, 1.5) if in_detail else (self.middle, 2.5)
        blocks = Blocks(level, affine, 2 * _BLOCKS)
        return blocks.agreement(affine, step_voxels) * min(1, blocks.count / _FEWEST_BLOCKS)

    def _judged(self, affine: Affine) -> _Fit:
        return _Fit(affine, self.agreement(affine, in_detail=self._rigid))

    def _fitted(self, level: Level, start: Affine, evaluations: int = 20, blocks: int = _BLOCKS) -> Affine:
        return Blocks(level, start, blocks).fit(self._transform, evaluations * (1 if self._rigid else 2))

    def _score(self, affine: Affine) -> float:
        blocks = Blocks(self.middle, affine, _BLOCKS)
        return blocks.similarity(affine) * blocks.overlap**0.25

    def _best(self, starts: list[Affine]) -> _Fit:
        """A thin slab has little to match at the coarse level, and may be better off without it."""
        rough = [max(start, self._fitted(self.coarse, start), key=self._score) for start in starts]
        closer = [self._fitted(self.middle, each) for each in sorted(rough, key=self._score)[-_STARTS_KEPT:]]
        return self._judged(self._fitted(self.fine, max(closer, key=self._score), 10))

    def _searched(self, poses: list[np.ndarray], count: int) -> _Fit:
        return self._best(self._search.starts([size * each for each in poses for size in self._sizes], count))

    def _near(self, pose: np.ndarray, count: int) -> _Fit:
        return self._searched([pose @ each for each in (np.eye(3), *tilts(20))], count)

    def _from_afar(self, start: Affine, exhaustive: bool) -> Iterator[_Fit]:
        if exhaustive:
            yield self._searched([start.linear @ each for each in tilts(12, 30, 45, 60)], 12)
        yield self._searched([start.linear @ each for each in right_angles()], 12 if exhaustive else 3)
        if exhaustive:
            yield self._searched([start.linear @ pose @ each for pose in right_angles() for each in tilts(25)], 16)

    def fit(self, start: Affine, exhaustive: bool) -> _Fit:
        best, least = self._best([start]), LEAST_AGREEMENT[self._transform]
        if best.agreement < _SURE:
            near = self._near(start.linear, 3)
            best = near if near.agreement > max(best.agreement, min(least, _CLEARLY_BETTER * best.agreement)) else best
        for fit in self._from_afar(start, exhaustive) if best.agreement < least else ():
            best = fit if fit.agreement > _CLEARLY_BETTER * best.agreement else best
            if best.agreement >= least:
                break
        return self._judged(self._fitted(self.fine, best.anchor_to_target, 15, _BLOCKS_AT_THE_END))

    def is_mirrored(self, fit: _Fit) -> bool:
        """Whether the mirror image fits better. Between two people that means nothing."""
        sure = _SURE if self.fine.spacing < _COARSE_VOXELS_MM else _SURE_OF_COARSE_VOXELS
        if fit.agreement > sure or not self._rigid:
            return False
        mirrored = self._near(fit.anchor_to_target.linear @ _MIRROR, 2)
        return mirrored.agreement > max(_CLEARLY_BETTER * fit.agreement, LEAST_AGREEMENT["rigid"])


def coregister(
    fixed: Pyramid, moving: Pyramid, transform: str = "rigid", start: Affine | None = None, *, exhaustive: bool = True
) -> Coregistration:
    """`start` maps fixed points to moving points, and by default trusts the headers.

    The blocks are cut from the far smaller scan, such as a slab, or else from that with the larger voxels.
    Without `exhaustive`, scans that have nothing in common are given up sooner.
    """
    sizes = [float(max(each.grid.spacing * each.grid.shape)) for each in (moving, fixed)]
    if max(sizes) > _MOST_SIZE_RATIO * min(sizes):
        raise ScanError("it is {:.3g} mm across, and the other scan {:.3g} mm; check the headers' units".format(*sizes))
    start, ratio = start or Affine(), moving.tissue_mm3 / fixed.tissue_mm3
    swap = moving.voxel_mm3 > 1.01 * fixed.voxel_mm3 if _FAR_SMALLER < ratio < 1 / _FAR_SMALLER else ratio < 1
    fitter = _Fitter(moving, fixed, transform) if swap else _Fitter(fixed, moving, transform)
    start = start.inverse() if swap else start
    fit = fitter.fit(start, exhaustive)
    found = fit.anchor_to_target
    blocks, fixed_to_moving = Blocks(fitter.fine, found, _BLOCKS), found.inverse() if swap else found
    stretches = np.linalg.svd(fixed_to_moving.linear, compute_uv=False)
    quality = {
        "agreement": fit.agreement,
        "coarse_agreement": fitter.agreement(found, in_detail=False),
        "similarity": blocks.similarity(found),
        "likeness": blocks.likeness(found) if blocks.count else 0,
        "overlap": blocks.overlap,
        "moved_mm": blocks.apart_mm(found, start),
        "rotation": degrees_turned(start.inverse() @ found),
        "scale": np.cbrt(stretches.prod()),
        "stretch": stretches[0] / stretches[-1],
        "mirrored": fitter.is_mirrored(fit),
    }
    return Coregistration(fixed_to_moving, transform, {name: round(float(each), 4) for name, each in quality.items()})
