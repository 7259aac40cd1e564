"""What the momentum networks learn from: aligned scans, and the momenta that LDDMM finds between them."""

from dataclasses import replace

import numpy as np

from ...errors import ScanError
from ...geometry import Affine, Image
from ...optimisers.lddmm import Energy, Stage, minimise
from ...preprocessing.affine import LEAST_AFFINE_SIMILARITY, require_upright
from ...preprocessing.contrast import is_reversed, reversed_contrast
from ...preprocessing.pose_search import fit_affine
from ...preprocessing.preparation import Template, foreground_box, normalised, prepare_scan
from ..anatomy.embedding import Frame
from ..anatomy.recognition import recognise
from ..anatomy.region_atlas import RegionAtlas
from ..anatomy.segmenter import load as load_segmenter
from ..anatomy.sharpening import sharpened
from ..anatomy.view import standard_to_template
from ..learning.augmentation import TrainingScan, plain_pair
from ..protocols import Model
from ..trainers import Entries, TrainingSubject
from . import TrainingSettings
from .config import MomentumConfig

IMAGE_MM = 2.0
"""Scans are kept for training with voxels of this size, or their own if those are larger."""
TARGET_ITERATIONS = 15, 25  # with images at the momentum's spacing, then at IMAGE_MM

_HEAD_MARGIN_MM = 20.0


def _embedding(segmenter: Model, scan: Image, affine: Affine, template: Template, kept: Image) -> Image:
    atlas, start = RegionAtlas.in_model(segmenter), affine @ standard_to_template(Frame.of(template.image))
    seen = recognise(load_segmenter(segmenter, "cpu"), atlas, scan, [start])
    return Image(kept.grid, sharpened(seen, kept, atlas.embedding).expected * np.float32(seen.trust**0.5))


def store_scan(
    store: Entries,
    name: str,
    subject: TrainingSubject,
    template: Template,
    settings: TrainingSettings,
    segmenter: Model | None,
) -> None:
    """Align a scan and keep it."""
    image, labels = subject.image(), subject.labels() if settings.labels else None
    brain = image.values > 0 if labels is None else labels.resampled(image.grid).labels > 0
    if labels and not brain.any():
        raise ScanError("none of its labels lies on it")
    masked = image if labels is None else Image(image.grid, np.where(brain, image.values, min(image.values.min(), 0)))
    fit = fit_affine(template, prepare_scan(masked, IMAGE_MM))
    if fit.similarity < LEAST_AFFINE_SIMILARITY:
        raise ScanError("could not be aligned with the template")
    require_upright(fit.template_to_subject)
    fine, affine = normalised(image.to_ras()), fit.template_to_subject
    image = fine.coarsened(IMAGE_MM)
    grid = foreground_box(template.image.resampled(image.grid, affine.inverse()), _HEAD_MARGIN_MM)
    scan = TrainingScan(image.resampled(grid), affine, labels and labels.resampled(grid))
    if settings.cross_contrast and (t2 := subject.t2()):
        shown = normalised(t2.to_ras())
        if is_reversed(template, shown, affine):  # as registration will do before the network sees it
            shown = reversed_contrast(template, shown, affine)
        scan = replace(scan, shown=shown.blurred_for(IMAGE_MM).resampled(grid))
    if segmenter:
        scan = replace(scan, embedding=_embedding(segmenter, fine, affine, template, scan.image))
    store.write(name, **vars(scan))


def store_target(store: Entries, name: str, fixed: str, moving: str, config: MomentumConfig) -> None:
    """Register two stored scans by their images and labels, and keep what the network sees with the momentum."""
    scale = config.scales[0]
    pair = plain_pair(TrainingScan(**store.read(fixed)), TrainingScan(**store.read(moving)), IMAGE_MM)
    images = pair.fixed.image.grid
    grid = images.with_spacing(scale.spacing_mm)
    stage = Stage(scale.spacing_mm, scale.kernel_mm, scale.time_steps * scale.geodesics, ())
    momentum = np.zeros((3, *grid.shape), np.float32)
    for level, iterations in zip((grid, images), TARGET_ITERATIONS, strict=True):
        momentum = minimise(Energy(stage, grid, pair.match(level).gradient, level), momentum, iterations)
    shown_fixed, shown_moving = pair.shown(grid)
    store.write(name, fixed=shown_fixed, moving=shown_moving.resampled(grid, pair.affine), momentum=momentum)
