"""From a scan as it was read to one that is placed on the template and as bright as it."""

from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..geometry import Affine, Image
from .affine import fit_affine
from .contrast import is_reversed, reversed_contrast
from .preparation import BRIGHTEST, Template, bright_level, prepare_scan

_SURVEY_MM = 4.0
_BIAS_SIGMA_MM = 20.0
_SCALP_MM = 8.0, 16.0  # distances from the brain between which a stripped scan is dark
_SCALP_BRIGHTNESS = 0.1


@dataclass(frozen=True, eq=False)
class Alignment:
    scan: Image
    affine: Affine
    """From template points to subject points."""
    similarity: float
    whole_head: bool
    reversed_contrast: bool


def _without_bias(template: Template, scan: Image, affine: Affine, spacing: float) -> Image:
    """Divide out the slow drift in the scan's brightness relative to the template's."""
    fixed, brain = template.at(spacing), template.brain(spacing) > 0.99
    moved = scan.coarsened(spacing).resampled(fixed.grid, affine).values
    level = bright_level(moved[brain])
    if level <= 0:
        return scan
    tissue = brain & (fixed.values > 0.4) & (moved > 0.15 * level)
    sums = kernels.smooth(np.stack([moved, fixed.values]) * tissue, _BIAS_SIGMA_MM / spacing, zero_outside=True)
    gain = np.clip((sums[1] + 1e-4) / (sums[0] / level + 1e-4), 0.25, 4)
    gain /= bright_level((moved * gain)[brain])
    values = kernels.sample(gain[None], fixed.grid.locate(scan.grid, affine.inverse()))[0]
    values *= scan.values
    return Image(scan.grid, np.minimum(values, BRIGHTEST, out=values))


def align(template: Template, scan: Image, *, turn_over: bool = True) -> Alignment:
    """Without `turn_over`, a contrast that is the template's reversed is left so."""
    scan = prepare_scan(scan, template.spacing)
    fit, spacing = fit_affine(template, scan), template.usable_spacing(_SURVEY_MM)
    if reverse := turn_over and is_reversed(template, scan, fit.template_to_subject):
        scan = reversed_contrast(template, scan, fit.template_to_subject)
        fit = fit_affine(template, scan)
    scan = _without_bias(template, scan, fit.template_to_subject, spacing)
    scalp = template.brain(spacing, _SCALP_MM[1]) - template.brain(spacing, _SCALP_MM[0])
    around = scan.resampled(template.at(spacing).grid, fit.template_to_subject).values
    whole_head = bool((around * scalp).sum() > _SCALP_BRIGHTNESS * scalp.sum() + 1)
    return Alignment(scan, fit.template_to_subject, fit.similarity, whole_head, reverse)
