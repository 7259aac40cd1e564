"""Where another image of a subject lies relative to the scan that was registered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..coregistration.fitting import coregister
from ..coregistration.pyramid import Pyramid
from ..coregistration.verdict import Coregistration
from ..errors import ScanError
from ..geometry import Affine
from ..io.headers import Header
from ..io.series import reference_volume
from ..io.sources import about
from ..store.cohort import Record
from ..store.inputs import subject_of
from .apply_checks import looks_like_labels

_PLAINLY_OFF_MM, _PLAINLY_OFF_ROUGHLY_MM = 2.0, 5.0


def pyramid_of(header: Header) -> Pyramid:
    volume = reference_volume(header)
    with about(header.source):
        return Pyramid(volume)


@dataclass(frozen=True)
class RegisteredScan:
    """The store keeps no copy of the scan, so its file must still be there."""

    record: Record

    @cached_property
    def pyramid(self) -> Pyramid:
        subject = subject_of(self.record)
        scan = subject.read()[0]
        with about(subject.image):
            return Pyramid(scan)

    def fit(self, header: Header) -> tuple[Pyramid, Coregistration]:
        scan, image = self.pyramid, pyramid_of(header)
        with about(header.source):
            return image, coregister(scan, image)

    def doubt_about(self, header: Header, given: Affine | None = None) -> str | None:
        """Why an image plainly does not lie where its header, or a matrix, says. Without anatomy nothing is plain."""
        try:
            volume = reference_volume(header)
            if looks_like_labels(volume.values):
                return None
            found = coregister(self.pyramid, Pyramid(volume), start=given, exhaustive=False)
        except ScanError:
            return None
        moved, by = found.quality["moved_mm"], "its header" if given is None else "the matrix"
        cure = "--coregister aligns it" if given is None else "the matrix must take this image to the registered scan"
        finding = f"by {by} it does not line up with the registered scan"
        if found.quality["mirrored"]:
            return f"{finding}: {found.reasons[0]}"
        if found.convinces and moved > max(_PLAINLY_OFF_MM, 0.6 * float(np.median(header.grid.spacing))):
            return f"{finding}, and lies {moved:.1f} mm off; {cure}"
        if not found.convinces and found.shows_brains and moved > _PLAINLY_OFF_ROUGHLY_MM:
            return f"{finding}, and no rigid fit convinces: is it this person's?"
        return None
