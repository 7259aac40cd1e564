"""Which finished subjects a person should look at, and why.

Flags are worked out from the stored measures each time they are asked for, since an outlier is one
only beside the rest of the cohort. The limits hold for adult brains, and were set with
`benchmarks/quality_control.py`. The first release stored fewer measures, and is judged by those that it has.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..preprocessing.affine import MOST_ROTATION_DEGREES

Quality = Mapping[str, float]

DEFORMED_TOO_FAR = "it had to be deformed far more than a sound brain is"

_LEAST_AGREEMENT = {True: 0.90, False: 0.45}  # of a method that fits closely, and of a rough one
_LEAST_AGREEMENT_IF_REDRAWN = 0.75  # a redrawn template lacks the detail and the lesions that FLAIR and T2 show
_LEAST_AFFINE_SIMILARITY = 0.39
_MOST_DISPLACEMENT_MM = 5.6
_MOST_SDLOGJ = {False: 0.62, True: 0.7}  # without a segmenter, and with one, whose labels draw the field further
_LEAST_COVERAGE = 0.98
_LEAST_SIMILARITY = {True: 0.36, False: 0.12}  # with a deformation, and with the affine alone
_LEAST_REGION_SHARE = 0.35
_LEAST_OVERLAP = 0.93
_SCALES = 0.72, 1.3
_MOST_STRETCH = 1.45

_SMALLEST_COHORT = 8
_OUTLIER_DEVIATIONS = 5.0
_OUTLIERS = (  # measure, the bad direction (0 for both), the least spread that is believed, the finding
    ("similarity", -1, 0.025, "it matches the template far worse than the rest of the cohort"),
    ("sdlogj", 1, 0.07, "its deformation is far stronger than the rest of the cohort's"),
    ("scale", 0, 0.04, "its size is far from the rest of the cohort's"),
)


def own_reasons(quality: Quality) -> list[str]:
    similarity, scale = quality["similarity"], quality["scale"]
    rotation, coverage = quality.get("rotation", 0), quality.get("coverage", 1)
    agreement, displacement = quality.get("agreement", 1), quality.get("displacement", 0)
    least_agreement = _LEAST_AGREEMENT[bool(quality.get("close_fit"))]
    checks = (
        (
            similarity < _LEAST_SIMILARITY[quality["sdlogj"] > 0]
            or quality["affine_similarity"] < _LEAST_AFFINE_SIMILARITY,
            f"it does not look like the template (similarity {similarity:.2f}, and"
            f" {quality['affine_similarity']:.2f} after the affine)",
        ),
        (
            rotation > MOST_ROTATION_DEGREES,
            f"its orientation in the header is off by {rotation:.0f}°. It was turned, but may be a mirror image, which"
            " no fit can tell or mend: check left and right",
        ),
        (
            coverage < _LEAST_COVERAGE,
            f"the scan covers only {coverage:.1%} of the template's brain: its field of view limits its coverage",
        ),
        (
            agreement < (_LEAST_AGREEMENT_IF_REDRAWN if quality.get("redrawn") else least_agreement),
            f"its tissues do not line up with the template's (agreement {agreement:.2f}): the fit is wrong, or the"
            " contrast is one that cannot be matched, such as CT",
        ),
        (
            displacement > _MOST_DISPLACEMENT_MM or quality["sdlogj"] > _MOST_SDLOGJ["confidence" in quality],
            f"{DEFORMED_TOO_FAR} (SD log J {quality['sdlogj']:.2f}"
            + (f", and {displacement:.1f} mm on average)" if displacement else ")"),
        ),
        (
            quality["worst_region_similarity"] < _LEAST_REGION_SHARE * similarity,
            "one part of the brain matches far worse than the rest",
        ),
        (
            quality["overlap"] < _LEAST_OVERLAP * coverage,
            f"the scan's tissue covers only {quality['overlap']:.0%} of the template's",
        ),
        (not _SCALES[0] < scale < _SCALES[1], f"its size is implausible: {scale:.2f} times the template's"),
        (
            quality["stretch"] > _MOST_STRETCH,
            f"its shape is implausible: stretched {quality['stretch']:.2f} times more one way than another",
        ),
        (quality["folded"] > 0, "the deformation folds"),
    )
    return [reason for failed, reason in checks if failed]


def reasons(cohort: Sequence[Quality]) -> list[list[str]]:
    """For each subject, the reasons to look at it. Outliers are judged against the subjects that have no other."""
    found = [own_reasons(quality) for quality in cohort]
    sound = [number for number, own in enumerate(found) if not own]
    if len(sound) < _SMALLEST_COHORT:
        return found
    for name, direction, least_spread, finding in _OUTLIERS:
        values = np.array([cohort[number][name] for number in sound])
        usual = np.median(values)
        deviations = (values - usual) / max(1.4826 * np.median(np.abs(values - usual)), least_spread)
        for place in np.flatnonzero((deviations * direction if direction else abs(deviations)) > _OUTLIER_DEVIATIONS):
            found[sound[place]].append(f"{finding} ({name} {values[place]:.2f}, usually {usual:.2f})")
    return found
