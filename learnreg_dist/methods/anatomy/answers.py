"""What the segmenter gives a user: labels, a mask, tissue maps and volumes, on the scan's own grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...geometry import Image, LabelMap
from ...preprocessing.preparation import foreground_box, normalised
from ...simulation.contrasts import Tissue
from .recognition import Recognition
from .regions import GREY, IDS, REGIONS, TISSUES
from .sharpening import Sharpened, sharpened

REGION_NAMES = {region.id: region.name.lower().replace(" ", "_") for region in REGIONS[1:]}
"""By id. They head the columns of tables."""
INTRACRANIAL = "intracranial"
VOLUME_NAMES = (INTRACRANIAL, *REGION_NAMES.values())

_TISSUE_MAPS = {
    "GM": GREY,
    "WM": TISSUES == Tissue.WHITE,
    "CSF": (TISSUES == Tissue.FLUID) | (TISSUES == Tissue.VENTRICLE),
}
_MARGIN_MM = 4.0


def _in_one_piece(seen: Recognition) -> Recognition:
    """Islands beyond the skull's cavity become background, and holes in it become fluid."""
    pieces, count = ndimage.label(seen.classes > 0)
    if not count:
        return seen
    cavity = ndimage.binary_fill_holes(pieces == np.bincount(pieces.ravel())[1:].argmax() + 1)
    candidates, wrong = seen.candidates.copy(), cavity != (seen.classes > 0)
    candidates[wrong] = cavity[wrong, None]
    return replace(seen, candidates=candidates)


@dataclass(frozen=True, eq=False)
class ScanAnatomy:
    """Each answer is worked out when it is first asked for."""

    scan: Image
    """As it was read."""
    seen: Recognition

    @property
    def confidence(self) -> float:
        return round(self.seen.confidence, 3)

    @property
    def doubt(self) -> str | None:
        """Why the answers must not be used without a look, if so."""
        if self.seen.trust:
            return None
        return f"the segmenter is unsure of this scan (confidence {self.confidence:.2f}), so its labels may be wrong"

    @cached_property
    def _cleaned(self) -> Recognition:
        return _in_one_piece(self.seen)

    @cached_property
    def _brain(self) -> Image:
        """The scan's own voxels around the brain, with the intensities that the segmenter saw."""
        scan, seen = normalised(self.scan.to_ras()), self._cleaned
        if not seen.classes.any():
            return scan
        box = foreground_box(Image(seen.grid, seen.classes > 0), _MARGIN_MM)
        corners = scan.grid.to_world.inverse()(box.corners())
        first, last = (
            np.clip(each.round(), 0, np.array(scan.grid.shape) - 1) for each in np.sort(corners)[:, [0, -1]].T
        )
        return scan.resampled(scan.grid.box(first, last - first + 1))

    @cached_property
    def _sharpened(self) -> Sharpened:
        """The network alone says where the skull begins, since bone and fluid may look alike."""
        seen, grid = self._cleaned, self._brain.grid
        found = sharpened(seen, self._brain)
        outside = (seen.candidates == 0) * seen.probabilities
        share = 1 - (outside[..., 0] + outside[..., 1]) / (seen.probabilities[..., 0] + seen.probabilities[..., 1])
        inside = Image(seen.grid, share).resampled(grid).values > 0.5
        volumes = found.volumes_mm3.copy()
        classes = np.where(found.classes > 1, found.classes, inside)
        volumes[1] = max(np.count_nonzero(classes) * abs(np.linalg.det(grid.to_world.linear)) - volumes[2:].sum(), 0)
        return replace(found, classes=classes, volumes_mm3=volumes)

    @cached_property
    def labels(self) -> LabelMap:
        """With the ids of `REGION_NAMES`."""
        return LabelMap(self._brain.grid, IDS.take(self._sharpened.classes)).resampled(self.scan.grid)

    @property
    def mask(self) -> LabelMap:
        """The skull's cavity: the brain and the fluid around it."""
        return LabelMap(self.scan.grid, np.minimum(self.labels.labels, 1))

    @property
    def volumes_mm3(self) -> dict[str, float]:
        """By `VOLUME_NAMES`. A voxel is shared among regions by their probabilities."""
        volumes = self._sharpened.volumes_mm3[1:]
        return dict(zip(VOLUME_NAMES, np.round([volumes.sum(), *volumes], 1).tolist(), strict=True))

    def tissues(self) -> dict[str, Image]:
        """The probabilities of grey matter, white matter and fluid, by their BIDS labels."""
        maps = sharpened(self._cleaned, self._brain, np.transpose([*_TISSUE_MAPS.values()])).expected
        maps[-1] = np.where(self._sharpened.classes > 0, 1 - maps[0] - maps[1], maps[-1])
        on_scan = (Image(self._brain.grid, each).resampled(self.scan.grid) for each in maps)
        return {
            name: Image(each.grid, each.values.clip(0, 1)) for name, each in zip(_TISSUE_MAPS, on_scan, strict=True)
        }

    def corrected(self) -> Image:
        """The scan without its bias field, in its own units."""
        return self.seen.appearance.corrected(self.scan)
