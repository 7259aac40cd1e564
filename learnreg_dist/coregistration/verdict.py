"""A coregistration's result, and whether a person should look at it. The limits hold for MRI of the head."""

from dataclasses import dataclass

from ..geometry import Affine
from ..preprocessing.affine import MOST_ROTATION_DEGREES

LEAST_AGREEMENT = {"rigid": 0.28, "affine": 0.25}

_LEAST_OVERLAP = 0.15
_SCALES, _MOST_STRETCH = (0.5, 2.0), 1.45


@dataclass(frozen=True)
class Coregistration:
    fixed_to_moving: Affine
    transform: str
    quality: dict[str, float]
    """``docs/pairs.md`` defines the measures."""

    @property
    def convinces(self) -> bool:
        return self.quality["agreement"] >= LEAST_AGREEMENT[self.transform] and not self.quality["mirrored"]

    @property
    def shows_brains(self) -> bool:
        """Whether the images are as alike as two people's brains are."""
        return self.quality["coarse_agreement"] >= LEAST_AGREEMENT["affine"]

    @property
    def reasons(self) -> list[str]:
        quality = self.quality
        cause = "it shows too little anatomy, or the fit is wrong"
        if self.transform == "rigid":
            cause = f"it is another person's, its voxel sizes are wrong, {cause}"
        checks = (
            (quality["mirrored"], "its mirror image fits far better: one of the two headers swaps left and right"),
            (
                not self.convinces and not quality["mirrored"],
                f"it does not line up after the fit (agreement {quality['agreement']:.2f}): {cause}",
            ),
            (
                quality["overlap"] < _LEAST_OVERLAP,
                f"the two fields of view share only {quality['overlap']:.0%} of the tissue",
            ),
            (not _SCALES[0] < quality["scale"] < _SCALES[1], f"it had to be scaled {quality['scale']:.2f} times"),
            (
                quality["stretch"] > _MOST_STRETCH,
                f"it had to be stretched {quality['stretch']:.2f} times more one way than another",
            ),
            (
                self.convinces and self.transform == "affine" and quality["rotation"] > MOST_ROTATION_DEGREES,
                f"it was turned by {quality['rotation']:.0f}°, so a header is wrong: check left and right",
            ),
        )
        return [reason for failed, reason in checks if failed]

    @property
    def warnings(self) -> list[str]:
        """A rigid fit that convinces has settled left and right, which an affine between two people cannot."""
        if self.reasons or self.quality["rotation"] <= MOST_ROTATION_DEGREES:
            return []
        return [f"it was turned by {self.quality['rotation']:.0f}°, so one of the two headers has wrong axes"]
