"""What the segmenter learns from: parts of labelled heads, each in a new pose, shape, contrast and quality."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from ... import kernels
from ...errors import ScanError
from ...geometry import Affine, Displacement, Grid, Image, LabelMap
from ...kernels import Positions, Shape
from ...simulation import acquisition
from ...simulation.contrasts import T1_LEVELS, Contrast, Tissue, looked_up, with_white_matter_lesions
from ...simulation.deformations import inflation
from ...simulation.lesions import with_lesion
from .embedding import Frame
from .regions import HINDBRAIN, IDS, MIRRORED, TISSUES
from .view import SPACING_MM, STANDARD_SPREAD_MM, brain_level, view_grid

# Shares of the examples.
_REAL, _STRIPPED, _CEREBRUM_ALONE = 0.5, 0.55, 0.08
_POOR_AFFINES, _BENT, _LARGE_VENTRICLES = 0.1, 0.7, 0.25
_THICK_REAL, _THICK_DRAWN, _CUT, _SPOTTED, _TUMOURS = 0.1, 0.3, 0.12, 0.55, 0.06

_TILT = np.array([0.11, 0.045, 0.045])  # radians; templates differ most in pitch
_SHARPENING = 0.5  # undoes about as much blur as trilinear interpolation adds
_LOPSIDED = 0.2  # of the volume
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class Head:
    """A labelled T1 scan, with what every example of it needs."""

    t1: Image
    """With fluid, grey and white matter at `T1_LEVELS`."""
    levels: np.ndarray
    """Where those three were in the scan as it came."""
    classes: LabelMap
    standard_to_scan: Affine
    """From a space where the brain is upright, centred on 0 and of the standard size."""
    swelling: Displacement
    """Resampling through it enlarges the ventricles."""
    sample: np.ndarray
    """Some of the brain's values in `t1`."""

    @classmethod
    def of(cls, scan: Image, labels: LabelMap, template_to_scan: Affine) -> "Head":
        """From a bias-corrected scan with bright tissue near 1, and labels on its grid."""
        if len(unknown := np.setdiff1d(np.unique(labels.labels), IDS)):
            raise ScanError(f"its labels have ids that the MUSE protocol lacks, such as {unknown[0]}")
        classes = np.searchsorted(IDS, labels.labels).astype(np.uint8)
        tissues, sizes = TISSUES[classes], np.bincount(classes.ravel(), minlength=len(IDS))
        if np.abs(sizes - sizes[MIRRORED]).sum() > _LOPSIDED * sizes[1:].sum():
            raise ScanError("its labels are lopsided: left and right regions differ too much in size to be right")
        parts = [scan.values[tissues == each] for each in (Tissue.VENTRICLE, Tissue.CORTEX, Tissue.WHITE)]
        if not all(map(len, parts)):
            raise ScanError("its labels lack the ventricles, the cortex or the white matter")
        levels = np.array([np.percentile(part, rank) for part, rank in zip(parts, (25, 50, 60), strict=True)])
        if not levels[0] < levels[1] < levels[2]:
            raise ScanError("it is no T1 scan of these labels: fluid, grey and white matter do not rise in brightness")
        levels[0] = max(levels[0], 0.05 * levels[1])
        t1 = np.interp(scan.values, [0, *levels, 2.5 * levels[2]], [0, *T1_LEVELS, 2.5]).astype(np.float32)
        brain = tissues > Tissue.FLUID
        own = Frame.around(template_to_scan.inverse()(scan.grid.to_world(np.array(np.nonzero(brain)))))
        ventricles = Image(scan.grid, tissues == Tissue.VENTRICLE).coarsened(6.0).smoothed(5.0)
        return cls(
            Image(scan.grid, acquisition.resharpened(t1, _SHARPENING)),
            levels / levels[2],
            LabelMap(scan.grid, classes),
            template_to_scan @ Affine.taking(np.zeros(3), own.centre, np.diag(own.spread / STANDARD_SPREAD_MM)),
            inflation(ventricles, 9.0),
            t1[brain][:: brain.sum() // 2000 + 1],
        )


@dataclass(frozen=True, eq=False)
class Example:
    """An image as the segmenter is shown it, in standard space, and its truth."""

    image: Image
    classes: np.ndarray
    _source: np.ndarray
    _at: Positions
    _renamed: np.ndarray
    _in_view: np.ndarray | None

    def shares(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For N flat indices, the classes of the 8 labelled voxels around each, and their weights, both (N, 8).

        The nearest alone would be wrong by up to half a voxel, which is noise to learn through.
        """
        assert self._at.offsets is not None
        indices = np.array(np.unravel_index(voxels, self.classes.shape), np.float32)
        matrix, offsets = self._at.matrix, self._at.offsets.reshape(3, -1)[:, voxels]
        points = matrix[:, :3] @ indices + matrix[:, 3:4] + matrix[:, 4:] @ offsets
        points = np.clip(points, 0, np.array(self._source.shape, np.float32)[:, None] - np.float32(1.001))
        first = np.floor(points)
        beyond = (points - first) ** 2  # squared weights keep thin regions whole
        beyond /= beyond + (1 + first - points) ** 2
        x, y, z = np.stack([1 - beyond, beyond], 1)
        weights = (x[:, None, None] * y[:, None] * z).reshape(8, -1).T
        corners = np.ravel_multi_index(tuple(first.astype(np.intp)), self._source.shape)[:, None]
        classes = self._renamed[self._source.take(corners + np.ravel_multi_index(_CORNERS.T, self._source.shape))]
        return classes if self._in_view is None else classes * self._in_view.take(voxels)[:, None], weights


def _pose(random: Generator) -> Affine:
    """Where an affine registration, now and then a poor one, might leave the brain."""
    error = 2.5 if random.random() < _POOR_AFFINES else 1.0
    size = np.exp(random.normal(0.01, 0.025 * error) + random.normal(0, 0.02 * error, 3))
    linear = Rotation.from_rotvec(random.normal(0, _TILT * error**0.7)).as_matrix() * size
    return Affine.taking(np.zeros(3), random.normal(0, 1.3 * error**1.7, 3), linear + random.normal(0, 0.012, (3, 3)))


def _box(shape: Shape, random: Generator) -> Grid:
    """A part of the view. Its edges get more than their share, since few boxes would reach them otherwise."""
    whole = view_grid()
    room = np.maximum(np.array(whole.shape) - shape, 0)
    return whole.box(np.clip(random.uniform(-0.05, 1.05, 3), 0.06, 0.94) * room, shape)


def _offsets(head: Head, grid: Grid, to_scan: Affine, random: Generator) -> np.ndarray:
    offsets = np.zeros((3, *grid.shape), np.float32)
    if random.random() < _BENT:
        offsets = acquisition.smooth_noise(grid.shape, random.uniform(8, 16), random, 3)
        offsets *= np.float32(random.uniform(0.5, 2.5))
    if random.random() < _LARGE_VENTRICLES:
        swelling = kernels.sample(head.swelling.vectors, head.swelling.grid.locate(grid, to_scan))
        kernels.accumulate(offsets, swelling, scale=random.uniform(0.2, 1.2))
    return offsets


def _brain_mask(classes: np.ndarray, random: Generator) -> np.ndarray:
    """As some skull stripper might leave it: from the tissue alone to a rim of the skull."""
    if random.random() < 0.4:
        return kernels.smooth((classes > 0)[None], 1.2)[0] > random.uniform(0.08, 0.65)
    tissue = TISSUES.take(classes) > Tissue.FLUID
    return tissue | (kernels.smooth(tissue[None], random.uniform(0.6, 1.6))[0] > random.uniform(0.2, 0.7))


def _withered(t1: np.ndarray, random: Generator) -> np.ndarray:
    """With more or less fluid in the voxels that hold some, as atrophy and a blurred sequence leave the sulci."""
    fluid, grey, _ = T1_LEVELS
    middle = fluid + (grey - fluid) * random.uniform(0.3, 0.8)
    return looked_up(t1, [0, fluid, middle, grey, 2.5], [0, fluid, (fluid + grey) / 2, grey, 2.5])


def _appearance(head: Head, t1: Image, tissues: np.ndarray, contrast: Contrast | None, random: Generator) -> np.ndarray:
    """The head in a contrast, or in its own with another tone curve, scaled as `view.brain_level` would."""
    if contrast:
        values, sample = contrast.draw(_withered(t1.values, random), tissues, random), contrast.of_brain(head.sample)
        lesion = contrast.lesion_level(random)
    else:
        steps = np.diff([0, *head.levels, 2.5]) * np.exp(random.normal([-0.3, 0, 0, 0], [0.4, 0.15, 0.22, 0.3]))
        knots, levels = [0, *T1_LEVELS, 2.5], np.cumsum([0, *steps])
        values, sample = looked_up(t1.values, knots, levels), looked_up(head.sample, knots, levels)
        lesion = levels[2] * random.uniform(0.6, 1.1)
    if random.random() < _SPOTTED * (1 if contrast else 0.3):
        values = with_white_matter_lesions(values, tissues, lesion, random)
    if random.random() < _TUMOURS:
        inside = tissues > Tissue.FLUID
        tumour, share = with_lesion(Image(t1.grid, t1.values * inside), random)
        values += share * (tumour.values * np.float32(1.4 * lesion) - values)
    return values / np.float32(brain_level(sample) * np.exp(random.normal(0, 0.08)))


def _acquired(values: np.ndarray, thick: bool, random: Generator) -> np.ndarray:
    values = acquisition.shaded(values, random.uniform(0, 0.5) ** 2, random)
    values = acquisition.resharpened(values, random.triangular(-0.9, 0.2, 0.7))
    values = acquisition.noisy(values, random.uniform(0.05, 0.25) ** 2, random)
    if thick:
        axis = int(random.choice(3, p=(0.2, 0.2, 0.6)))
        values = acquisition.in_thick_slices(values, axis, random.uniform(3, 7.5) / SPACING_MM, random)
    return values


def _field_of_view(grid: Grid, random: Generator) -> np.ndarray:
    axis = random.choice(3, p=(0.15, 0.15, 0.7))
    normal = np.eye(3)[axis] + random.normal(0, 0.15, 3)
    low, high = random.uniform(0.6, 2.4, 2) * STANDARD_SPREAD_MM[axis] * (-1, 1) - normal @ grid.voxel_to_world[:3, 3]
    return acquisition.slab(grid.shape, SPACING_MM * normal, (low, high))


def random_example(head: Head, shape: Shape, random: Generator) -> Example:
    """A box of this shape, in voxels, from a new variant of the head."""
    grid, to_scan = _box(shape, random), head.standard_to_scan @ _pose(random)
    renamed: np.ndarray = np.arange(len(IDS), dtype=np.uint8)
    if random.random() < 0.5:
        to_scan, renamed = to_scan @ Affine(np.diag([-1, 1, 1, 1])), MIRRORED
    strip = random.random() < _STRIPPED
    if strip and random.random() < _CEREBRUM_ALONE:
        renamed = renamed * ~HINDBRAIN
    source = head.t1.grid
    at = source.locate(grid, to_scan)
    at = Positions(shape, at.index_matrix, _offsets(head, grid, to_scan, random), source.to_world.inverse().linear)
    classes = renamed.take(head.classes.read_at(at, grid).labels)
    contrast = None if random.random() < _REAL else Contrast.random(random)
    values = _appearance(head, head.t1.read_at(at, grid), TISSUES.take(classes), contrast, random)
    values = _acquired(values, random.random() < (_THICK_DRAWN if contrast else _THICK_REAL), random)
    if strip:
        values *= kernels.smooth(_brain_mask(classes, random)[None], random.uniform(0.3, 0.6))[0]
    in_view = _field_of_view(grid, random) if random.random() < _CUT else None
    if in_view is not None:
        values, classes = values * in_view, classes * in_view
    return Example(Image(grid, values), classes, head.classes.labels, at, renamed, in_view)


def plain_example(head: Head, contrast: Contrast | None, random: Generator) -> tuple[Image, np.ndarray]:
    """The whole head as it is, or drawn in a contrast, and its classes. For validation."""
    grid = view_grid()
    t1 = np.maximum(head.t1.resampled(grid, head.standard_to_scan).values, 0)
    classes = head.classes.resampled(grid, head.standard_to_scan).labels
    if contrast:
        values = acquisition.noisy(contrast.draw(t1, TISSUES.take(classes), random), 0.02, random)
    else:
        values = looked_up(t1, [0, *T1_LEVELS, 2.5], [0, *head.levels, 2.5])
    return Image(grid, values), classes
