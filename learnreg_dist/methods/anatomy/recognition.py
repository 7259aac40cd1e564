"""What the segmenter says of a scan, and the search for the view in which it says it best."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry import Affine, Grid, Image
from ..protocols import Infer
from .appearance import Appearance
from .config import SEGMENTER
from .embedding import tissue_points
from .region_atlas import Landmarks, RegionAtlas
from .regions import GREY
from .view import channels_of, levelled, view_grid, view_of

UNSURE, SURE = 0.63, 0.68
"""Mean confidences. Noise, CT and misplaced brains stay below the first, and sound scans above the second."""

_LEAST_CONTRAST = 0.12  # summed over `Appearance.steps`. CT has less, and its regions would be guesses
_BRAIN_HEIGHT_MM = 135.0
_WELL_PLACED_MM = 6.0  # the segmenter is trained on views that are off by about half as much
_MOST_VIEWS = 4


@dataclass(frozen=True, eq=False)
class Recognition:
    """All arrays lie on `grid`."""

    standard_to_scan: Affine
    intensities: np.ndarray
    candidates: np.ndarray
    """Each voxel's two likeliest classes, of shape (X, Y, Z, 2)."""
    probabilities: np.ndarray

    @classmethod
    def of_view(cls, infer: Infer, view: Image, standard_to_scan: Affine) -> "Recognition":
        outputs = infer(SEGMENTER, channels_of(levelled(view)))[0]
        candidates, probabilities = (np.stack([*pair], -1) for pair in (outputs[:2].astype(np.uint8), outputs[2:]))
        return cls(standard_to_scan, view.values, candidates, probabilities)

    @property
    def grid(self) -> Grid:
        """The view's voxels, in the scan's space."""
        return view_grid().moved(self.standard_to_scan)

    @property
    def classes(self) -> np.ndarray:
        return self.candidates[..., 0]

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks.of(self.grid, self.classes)

    @cached_property
    def confidence(self) -> float:
        """The mean probability of the likeliest region, in the grey matter."""
        grey = GREY.take(self.classes)
        return float(self.probabilities[..., 0][grey].sum() / (np.count_nonzero(grey) + 1000))

    @cached_property
    def appearance(self) -> Appearance:
        return Appearance.of(Image(self.grid, self.intensities), self.candidates, self.probabilities)

    @cached_property
    def trust(self) -> float:
        """From 0, where the labels must not be used, to 1."""
        if self.confidence <= UNSURE or np.abs(self.appearance.steps).sum() < _LEAST_CONTRAST:
            return 0.0
        return min(1.0, (self.confidence - UNSURE) / (SURE - UNSURE))


def distance_mm(first: Affine, second: Affine, points: np.ndarray) -> float:
    """Root mean square, in the space that the points lie in."""
    return float(np.sqrt(((first.inverse()(second(points)) - points) ** 2).sum(0).mean()))


def first_views(scan: Image, aligned: Affine) -> Iterator[Affine]:
    """Where an alignment puts the brain; and, should that be wrong, upright in the top of the scan."""
    yield aligned
    points = tissue_points(scan)
    top = points[:, points[2] > np.percentile(points[2], 99.9) - _BRAIN_HEIGHT_MM]
    yield Affine.taking(np.zeros(3), top.mean(1), 0.92 * np.eye(3))


def recognise(infer: Infer, atlas: RegionAtlas, scan: Image, starts: Iterable[Affine]) -> Recognition:
    """The surest recognition of a prepared scan, from guesses at the affine from standard space to it.

    A view that leaves the regions away from their usual places is moved, and looked at again. A further start is
    tried only while the segmenter is unsure.
    """
    found: list[Recognition] = []
    for placed in starts:
        for _ in range(_MOST_VIEWS):
            found.append(latest := Recognition.of_view(infer, view_of(scan, placed), placed))
            better = atlas.affine_to(latest.landmarks)
            if better is None or distance_mm(placed, better, atlas.centroids[:, atlas.shares > 0]) < _WELL_PLACED_MM:
                break
            placed = better
        if max(each.confidence for each in found) >= UNSURE:
            break
    return max(found, key=lambda each: each.confidence)
