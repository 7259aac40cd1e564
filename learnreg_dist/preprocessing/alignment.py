"""From a scan as it was read to one that is placed on the template and as bright as it."""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import kernels
from ..errors import ScanError
from ..geometry import Affine, Image, LabelMap, Warp
from .affine import AffineFit, require_upright
from .contrast import is_reversed, reversed_contrast
from .field_of_view import FieldOfView, find_field_of_view
from .pose_search import fit_affine, refit_affine
from .preparation import BRIGHTEST, Template, bright_level, prepare_scan
from .weight_mask import WeightMask

_SURVEY_MM, _MASK_MM = 4.0, 2.0
_SEAM_MM = 2.0
_MASK_MARGIN_VOXELS = 8
_BIAS_SIGMA_MM = 20.0
_SCALP_MM = 8.0, 16.0  # distances from the brain between which a stripped scan is dark
_SCALP_BRIGHTNESS = 0.1


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """In its own contrast, with every plane that may cut it."""

    scan: Image
    view: FieldOfView


@dataclass(frozen=True, eq=False)
class Alignment:
    scan: Image
    affine: Affine
    """From template points to subject points."""
    similarity: float
    whole_head: bool
    reversed_contrast: bool
    weight_mask: WeightMask | None = None
    view: FieldOfView = field(default_factory=FieldOfView)
    prepared: PreparedScan | None = None

    def brain_of(self, template: Template, view: Image) -> Image:
        """A view of the scan in template space, without most of its skull and scalp."""
        if not self.whole_head:
            return view
        spacing = template.usable_spacing(_SURVEY_MM)
        brain = Image(template.at(spacing).grid, template.brain(spacing, spacing / 2))
        return Image(view.grid, view.values * brain.resampled(view.grid).values)

    def weighted(self, mask: WeightMask | None) -> "Alignment":
        return replace(self, weight_mask=mask.joined(self.weight_mask)) if mask else self

    def completed(self, template: Template) -> "Alignment":
        """With the template in place of what is out of view, so that networks see a whole brain and no false edge.

        The metric leaves that part out, and the seam too.
        """
        if not self.view:
            return self
        own = self.scan.grid
        corners = own.to_world.inverse()(np.hstack([own.corners(), self.affine(template.grid.corners())])).round()
        grid = own.box(corners.min(1), np.ptp(corners, axis=1) + 1)
        seen = self.view.weights(grid, 0.5 * float(own.spacing.min()))
        stand_in = template.image.resampled(grid, self.affine.inverse()).values
        scan = Image(grid, seen * self.scan.resampled(grid).values + (1 - seen) * stand_in)
        coarse = template.at(template.usable_spacing(_MASK_MM)).grid
        around = coarse.box(np.full(3, -_MASK_MARGIN_VOXELS), np.add(coarse.shape, 2 * _MASK_MARGIN_VOXELS))
        excluded = 1 - self.view.through(self.affine).weights(around, _SEAM_MM)
        return replace(self, scan=scan).weighted(WeightMask(Image(around, excluded)))

    def masking(self, template: Template, lesion: LabelMap | None) -> "Alignment":
        """Cost-function masking. The mask is widened a little, since a lesion's edge pulls hardest."""
        if lesion is None:
            return self
        spacing = template.usable_spacing(_MASK_MM)
        view = template.view_of(Image(lesion.grid, lesion.labels > 0), self.affine, spacing)
        return self.weighted(WeightMask(Image(view.grid, np.minimum(4 * view.values, 1))))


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


def bias_corrected(template: Template, scan: Image, affine: Affine, *, invert_contrast: bool = False) -> Image:
    """A scan as it was read, made as `align` makes it, for an affine that is known already."""
    scan = prepare_scan(scan, template.spacing)
    if invert_contrast and is_reversed(template, scan, affine):
        scan = reversed_contrast(template, scan, affine)
    return _without_bias(template, scan, affine, template.usable_spacing(_SURVEY_MM))


def brain_within(template: Template, head: Image, warp: Warp) -> Image:
    """A registered head, blanked outside the template's brain."""
    spacing = template.usable_spacing(_MASK_MM)
    brain, coarse = Image(template.at(spacing).grid, template.brain(spacing)), head.grid.with_spacing(_SURVEY_MM)
    inside = Warp(Affine(), warp.field(coarse, inverse=True)).resample(brain, head.grid)
    return Image(head.grid, head.values * inside.values)


def _has_scalp(template: Template, scan: Image, fit: AffineFit) -> bool:
    spacing = template.usable_spacing(_SURVEY_MM)
    scalp = template.brain(spacing, _SCALP_MM[1]) - template.brain(spacing, _SCALP_MM[0])
    around = scan.resampled(template.at(spacing).grid, fit.template_to_subject).values
    scalp *= fit.view.through(fit.template_to_subject).weights(template.at(spacing).grid)
    return bool((around * scalp).sum() > _SCALP_BRIGHTNESS * scalp.sum() + 1)


def align(template: Template, scan: Image, *, invert_contrast: bool = True) -> Alignment:
    """Without `invert_contrast`, a contrast that is the template's reversed is left so."""
    as_read, scan = scan.grid, prepare_scan(scan, template.spacing)
    prepared = PreparedScan(scan, find_field_of_view(scan, as_read))
    fit = fit_affine(template, scan, prepared.view)
    if reverse := invert_contrast and is_reversed(template, scan, fit.template_to_subject, fit.view):
        scan = reversed_contrast(template, scan, fit.template_to_subject, fit.view)
        fit = fit_affine(template, scan, prepared.view)
    scan = _without_bias(template, scan, fit.template_to_subject, template.usable_spacing(_SURVEY_MM))
    head = _has_scalp(template, scan, fit)
    return Alignment(scan, fit.template_to_subject, fit.similarity, head, reverse, view=fit.view, prepared=prepared)


def realigned(template: Template, prepared: PreparedScan, brain: Image, start: Affine) -> Alignment:
    """`align`, for a brain that was taken from the scan and has no bias, from an affine that is about right."""
    fit = refit_affine(template, brain, prepared.view, start)
    found = fit.template_to_subject, fit.similarity, _has_scalp(template, prepared.scan, fit)
    return Alignment(brain, *found, reversed_contrast=False, view=fit.view, prepared=prepared)


def align_for_training(template: Template, scan: Image, least: float, *, invert_contrast: bool = True) -> Alignment:
    """`align`, which must reach a similarity: a scan that is misplaced would teach nothing true."""
    alignment = align(template, scan, invert_contrast=invert_contrast)
    if alignment.similarity < least:
        raise ScanError("could not be aligned with the template")
    require_upright(alignment.affine)
    return alignment
