"""Training pairs, varied in shape and appearance so that a model does not depend on its scanner or template."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from ... import kernels
from ...geometry import Affine, Displacement, Grid, Image, LabelMap, Warp
from ...kernels.metrics import LocalCorrelation
from ...optimisers.matching import ImageMatch, LabelMatch, Match
from ...preprocessing.preparation import bright_level
from ...simulation.deformations import inflation
from ..anatomy.embedding import SPACING_MM, Frame, tissue_points

_WHOLE_HEAD_TEMPLATES, _WHOLE_HEAD_SUBJECTS = 0.04, 0.3
_ENLARGED_VENTRICLES, _UNEVEN_REGIONS, _BLURRED_TEMPLATES, _RESAMPLED_TEMPLATES = 0.3, 0.15, 0.15, 0.5
_CROP_VOXELS = 56


@dataclass(frozen=True, eq=False)
class TrainingScan:
    """One scan on its own upright-ordered grid. All its volumes share that grid."""

    image: Image
    template_to_scan: Affine
    labels: LabelMap | None = None
    shown: Image | None = None
    """Another contrast of the same anatomy, which the network sees in place of `image` (Yang, sec. 6.1)."""
    embedding: Image | None = None
    """Of a segmenter's labels."""

    def changed(self, change: Callable[[Any], Any], template_to_scan: Affine) -> "TrainingScan":
        """The scan with the same thing done to each of its volumes."""
        others = (change(each) if each else None for each in (self.labels, self.shown, self.embedding))
        return TrainingScan(change(self.image), template_to_scan, *others)

    def warped(self, warp: Warp, grid: Grid) -> "TrainingScan":
        return self.changed(lambda each: warp.resample(each, grid), warp.affine.inverse() @ self.template_to_scan)


@dataclass(frozen=True, eq=False)
class TrainingPair:
    """`image` is what the loss compares, and `shown`, which is never None here, is what the network sees."""

    fixed: TrainingScan
    moving: TrainingScan

    @property
    def affine(self) -> Affine:
        return self.moving.template_to_scan @ self.fixed.template_to_scan.inverse()

    def shown(self, grid: Grid) -> tuple[Image, Image]:
        """What the network sees at a grid's resolution: the fixed scan on that grid, the moving one on its own."""
        assert self.fixed.shown and self.moving.shown
        spacing = float(grid.spacing[0])
        return self.fixed.shown.blurred_for(spacing).resampled(grid), self.moving.shown.blurred_for(spacing)

    def match(self, grid: Grid) -> Match:
        """The cost of a deformation on a grid in the fixed scan's space."""
        fixed, moving = (scan.image.blurred_for(float(grid.spacing[0])) for scan in (self.fixed, self.moving))
        images = ImageMatch(fixed.resampled(grid), moving, self.affine, LocalCorrelation())
        if self.fixed.labels is None or self.moving.labels is None:
            return Match(images)
        return Match(images, LabelMatch(self.fixed.labels.resampled(grid), self.moving.labels, self.affine))


def _moved(scan: TrainingScan, old_to_new: Affine) -> TrainingScan:
    """The same voxels, put elsewhere in space."""
    grid = scan.image.grid.moved(old_to_new)
    return scan.changed(lambda each: replace(each, grid=grid), old_to_new @ scan.template_to_scan)


def _brain(scan: TrainingScan, tight: bool) -> np.ndarray:
    """The labelled voxels; if `tight`, less the fluid around the brain, as some skull strippers leave it."""
    if scan.labels is None:
        return scan.image.values > 0
    inside = scan.labels.labels > 0
    if not tight:
        return inside
    tissue = inside & (scan.image.values > 0.4 * bright_level(scan.image.values[inside]))
    near_tissue = Image(scan.image.grid, tissue).smoothed(1.6).values > 0.4
    return inside & (near_tissue | (Image(scan.image.grid, inside).smoothed(5.0).values > 0.96))


def stripped(scan: TrainingScan, tight: bool, *, keep_head: bool = False) -> TrainingScan:
    """The brain alone, as bright as a prepared scan. With `keep_head` the network still sees the whole head."""
    brain = _brain(scan, tight)

    def scaled(image: Image, mask: np.ndarray | bool) -> Image:
        return Image(image.grid, np.minimum(image.values * mask / max(bright_level(image.values[brain]), 1e-6), 1.5))

    return replace(scan, image=scaled(scan.image, brain), shown=scaled(scan.shown or scan.image, keep_head or brain))


def upright(scan: TrainingScan, spacing_mm: float, random: Generator | None = None) -> TrainingScan:
    """The scan cropped to its brain on an upright grid, as a template is. Voxels are kept if their size is right."""
    grid = scan.image.grid
    scan = _moved(scan, Affine(np.diag([*grid.spacing, 1])) @ grid.to_world.inverse())
    linear = np.eye(3)
    if random is not None and random.random() < _RESAMPLED_TEMPLATES:
        size = random.uniform(0.97, 1.16) * np.exp(random.normal(0, 0.03, 3))
        linear = Rotation.from_rotvec(random.normal(0, 0.09, 3)).as_matrix() * size
    scan = _moved(scan, Affine.taking(np.zeros(3), np.zeros(3), linear))
    points = scan.image.grid.to_world(np.array(np.nonzero(scan.image.values > 0.1)))
    first = np.floor(points.min(1) / spacing_mm + 1e-3) - 3
    shape = np.ceil(points.max(1) / spacing_mm - 1e-3) + 4 - first
    grid = Grid.upright(tuple(shape), spacing_mm, first * spacing_mm)
    return scan.warped(Warp(Affine(), Displacement.identity(grid)), grid)


def with_larger_ventricles(scan: TrainingScan, brain: np.ndarray, random: Generator) -> TrainingScan:
    """Inflate the dark spaces deep in the brain, as age and disease do."""
    grid = scan.image.grid
    dark = Image(grid, brain & (scan.image.values < 0.38 * bright_level(scan.image.values[brain]))).coarsened(4.0)
    deep = Image(dark.grid, dark.values * (Image(grid, brain).coarsened(4.0).smoothed(11.0).values > 0.985))
    growth = inflation(deep.smoothed(random.uniform(4, 8)), 16 * random.uniform(0.15, 0.5))
    return scan.warped(Warp(Affine(), growth), grid)


def restyled(image: Image, random: Generator, labels: LabelMap | None = None, *, blur: bool = False) -> Image:
    """The image with another contrast curve, sharpness, bias field and noise level."""
    knots = np.array([0, 0.04, 0.25, 0.5, 0.75, 1.0, 1.5])
    if labels and random.random() < _UNEVEN_REGIONS:  # as other sequences, and lesions, light them
        gains = np.exp(random.normal(0, 0.08, 1009))[labels.labels % np.int64(1009)]
        image = Image(image.grid, image.values * Image(image.grid, gains).smoothed(2.0).values)
    levels = np.cumsum([0, *np.diff(knots ** np.exp(random.normal(-0.1, 0.25))) * np.exp(random.normal(0, 0.2, 6))])
    levels /= levels[-2]
    image = Image(image.grid, np.interp(image.values, knots, levels))
    if blur:
        values = image.smoothed(random.uniform(1.0, 2.5)).values
    else:
        values = image.values + random.uniform(-0.6, 0.8) * (image.values - image.smoothed(1.5).values)
    knots_to_voxels = np.diag([*(3 / np.array(values.shape)), 0])[:3]
    bias = np.exp(random.normal(0, random.uniform(0, 0.2), (1, 4, 4, 4)))
    values = values * kernels.sample(bias, kernels.Positions(image.grid.shape, knots_to_voxels))[0]
    values += random.uniform(0, 0.025) * (image.values > 0) * random.standard_normal(values.shape, np.float32)
    return Image(image.grid, np.clip(values / max(bright_level(values[::3, ::3, ::3]), 1e-6), 0, 1.5))


def plain_pair(fixed: TrainingScan, moving: TrainingScan, spacing_mm: float) -> TrainingPair:
    """The pair as it is, for validation and for LDDMM targets."""
    return TrainingPair(upright(stripped(replace(fixed, shown=None), False), spacing_mm), stripped(moving, False))


def varied_pair(fixed: TrainingScan, moving: TrainingScan, spacing_mm: float, random: Generator) -> TrainingPair:
    if random.random() < _ENLARGED_VENTRICLES:
        moving = with_larger_ventricles(moving, _brain(moving, tight=False), random)
    tight = random.random(2) < 0.6
    whole_template = random.random() < _WHOLE_HEAD_TEMPLATES
    whole_subject = whole_template or random.random() < _WHOLE_HEAD_SUBJECTS
    fixed = stripped(replace(fixed, shown=None), tight[0], keep_head=whole_template)
    moving = stripped(moving, tight[1], keep_head=whole_subject)
    if random.random() < 0.5:
        fixed, moving = _mirrored(fixed), _mirrored(moving)
    fixed = upright(fixed, spacing_mm, random)
    centre = moving.image.grid.corners().mean(1)
    slip = Affine.taking(centre, centre + random.normal(0, 0.7, 3), np.eye(3) + random.normal(0, 0.008, (3, 3)))
    assert fixed.shown and moving.shown
    return TrainingPair(
        replace(fixed, shown=restyled(fixed.shown, random, fixed.labels, blur=random.random() < _BLURRED_TEMPLATES)),
        replace(
            moving, shown=restyled(moving.shown, random, moving.labels), template_to_scan=slip @ moving.template_to_scan
        ),
    )


def varied_crops(scan: TrainingScan, random: Generator) -> Iterator[tuple[Image, LabelMap, Frame]]:
    """Parts of a labelled scan, each as it might lie in another template, with that template's frame."""
    if random.random() < _ENLARGED_VENTRICLES:
        scan = with_larger_ventricles(scan, _brain(scan, tight=False), random)
    scan = stripped(scan, random.random() < 0.6, keep_head=random.random() < _WHOLE_HEAD_SUBJECTS)
    brain = tissue_points(scan.image)
    while True:
        size = random.uniform(0.94, 1.18) * np.exp(random.normal(0, 0.04, 3))
        linear = Rotation.from_rotvec(random.normal(0, [0.14, 0.06, 0.06])).as_matrix() * size
        affine = scan.template_to_scan @ Affine.taking(np.zeros(3), np.zeros(3), linear)
        own = Frame.around(affine.inverse()(brain))
        frame = Frame(own.centre + random.normal(0, 1.5, 3), own.spread * np.exp(random.normal(0, 0.02, 3)))
        first = own.centre + random.uniform(-1.2, 1.2, 3) * own.spread - SPACING_MM * _CROP_VOXELS / 2
        grid = Grid.upright((_CROP_VOXELS,) * 3, SPACING_MM, first)
        assert scan.shown and scan.labels
        shown, labels = scan.shown.resampled(grid, affine), scan.labels.resampled(grid, affine)
        yield restyled(shown, random, labels, blur=random.random() < _BLURRED_TEMPLATES / 2), labels, frame


def _mirrored(scan: TrainingScan) -> TrainingScan:
    scan = _moved(scan, Affine(np.diag([-1, 1, 1, 1])))
    return scan.changed(lambda each: each.to_ras(), scan.template_to_scan)
