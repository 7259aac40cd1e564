"""Making a scan and a template comparable: the scan loses its skull, and the template takes its contrast."""

import numpy as np

from ... import kernels
from ...geometry import Image
from ...preprocessing.preparation import BRIGHTEST, Template
from ...simulation.contrasts import Tissue, looked_up
from .recognition import Recognition

_CLEAR_STEP = 0.11  # between two tissues, as a share of their brightness
_LEAST_SHARE = (
    0.33  # of the step from fluid to grey matter. A T1 scan's step to white matter is larger, and FLAIR's less
)
_TISSUES = [Tissue.VENTRICLE, Tissue.CORTEX, Tissue.WHITE]
_TISSUE_LEVEL = 0.85


def _signs(steps: np.ndarray) -> np.ndarray:
    """0 for a step that is faint."""
    return np.sign(steps) * (np.abs(steps) > [_CLEAR_STEP, max(_CLEAR_STEP, _LEAST_SHARE * abs(steps[0]))])


def is_unlike(scan: Recognition, template: Recognition) -> bool:
    """Whether the fluid's brightness is reversed, or white matter stands out in another way."""
    own, theirs = scan.appearance.steps, template.appearance.steps
    (own_fluid, own_white), (their_fluid, their_white) = _signs(own), _signs(theirs)
    return bool(own_fluid * their_fluid < 0 or (own_white != their_white and abs(own - theirs)[1] > _CLEAR_STEP / 2))


def stripped(seen: Recognition, scan: Image) -> Image:
    """The scan without its skull and its bias field, and with its brighter tissue at a T1 template's level."""
    inside = Image(seen.grid, kernels.smooth((seen.classes > 0)[None], 0.6)[0] * 1.6).resampled(scan.grid)
    values = seen.appearance.corrected(scan).values * np.minimum(inside.values, 1) * np.float32(_gain(seen))
    return Image(scan.grid, np.minimum(values, BRIGHTEST))


def _gain(seen: Recognition) -> float:
    fluid, grey, white = seen.appearance.means[_TISSUES]
    return min(_TISSUE_LEVEL / max(grey, white), BRIGHTEST / max(fluid, 1e-6))


def redrawn(template: Template, known: Recognition, seen: Recognition) -> Template:
    """The template, with the intensities that fluid, grey and white matter have in the `stripped` scan.

    Partial volumes carry over this way round. They would not from the scan to the template: in FLAIR a mix of fluid
    and grey matter looks like white matter.
    """
    theirs, own = known.appearance.means[_TISSUES], seen.appearance.means[_TISSUES] * _gain(seen)
    order, values = np.argsort(theirs), known.appearance.corrected(template.image).values
    inside = np.clip(values / np.float32(0.5 * theirs.min()), 0, 1)
    np.maximum(inside, template.brain(template.spacing) > 0.999, out=inside)
    return Template(Image(template.grid, inside * looked_up(values, theirs[order], own[order])), outline=template)
