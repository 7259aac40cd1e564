"""What the networks learn from one scan or one pair.

Either they copy the momentum that the LDDMM optimiser found (the thesis's way), or their output is
shot and scored, and the score's derivative comes back through the shooting. Every pair costs the
same sequence of updates, which keeps data-parallel workers in step.
"""

from itertools import groupby, islice

import numpy as np
from numpy.random import Generator

from ... import kernels
from ...geometry import Affine, Displacement, Grid, Image, Warp
from ...geometry.overlap import mean_dice
from ...optimisers.features import FeaturePair
from ...optimisers.matching import Match, Roughness
from ...optimisers.shooting import Geodesic
from ..anatomy import embedding
from ..anatomy.embedding import ANATOMY
from ..anatomy.own_network import recognise
from ..learning.augmentation import TrainingPair, TrainingScan, varied_crops
from ..learning.networks import TorchNetworks
from ..learning.train_state import TrainState
from .config import MomentumConfig, Step
from .prediction import Estimate, make_inputs, update_with_geodesic

_ROUGHNESS = Roughness(shear=0.055, volume=0.06)
_BOX_PATCHES = 2  # along each axis: finer scales learn on boxes, for more updates in the same time
_BOXES = 3
_CROPS, _VOXELS_SCORED = 2, 12_000
_RARITY_POWER = 0.4  # a small region's voxels are scored more often


def learn_anatomy(state: TrainState, scan: TrainingScan, regions: np.ndarray, random: Generator) -> float:
    """Train the anatomy network on one scan's labels. Returns the last cross entropy."""
    for image, labels, frame in islice(varied_crops(scan, random), _CROPS):
        inputs, voxels = embedding.anatomy_inputs(image, frame)
        voxels = voxels if len(voxels) else np.zeros(1, np.int64)
        classes = embedding.classes_of(labels.labels.ravel()[voxels], regions)
        odds = np.cumsum(((np.bincount(classes) + 100.0) ** -_RARITY_POWER)[classes])
        drawn = np.searchsorted(odds, np.sort(random.uniform(0, odds[-1], _VOXELS_SCORED)))
        outputs = state.forward(ANATOMY, inputs[None], voxels[drawn], learning=True)
        probabilities, true = kernels.to_numpy(outputs.detach().softmax(1)), (np.arange(len(drawn)), classes[drawn])
        loss = -float(np.log(probabilities[true] + 1e-9).mean())
        probabilities[true] -= 1
        state.backward(ANATOMY, outputs, probabilities / np.float32(len(drawn)))
    return loss


def _anatomy_term(state: TrainState, config: MomentumConfig, pair: TrainingPair) -> FeaturePair | None:
    grid = pair.fixed.image.grid.with_spacing(embedding.SPACING_MM)
    if pair.fixed.embedding and pair.moving.embedding:
        return FeaturePair((pair.fixed.embedding,), (pair.moving.embedding.resampled(grid, pair.affine),))
    if not config.regions:
        return None
    fixed, moving = pair.shown(grid)
    infer, frame = TorchNetworks(state.networks), embedding.Frame.of(fixed)
    return FeaturePair(*(recognise(infer, each, frame) for each in (fixed, moving.resampled(grid, pair.affine))))


def _walk(
    state: TrainState,
    config: MomentumConfig,
    steps: list[Step],
    pair: TrainingPair,
    anatomy: FeaturePair | None,
    grid: Grid,
    estimate: Estimate,
    learn: bool,
) -> tuple[Estimate, float]:
    """Take the steps of one scale. If learning, also returns the loss after the last."""
    (fixed, moving), loss = pair.shown(grid), 0.0
    match, term = pair.match(grid) if learn else None, anatomy.match(grid) if anatomy else None
    for step in steps:
        shown = make_inputs(config, step, fixed, moving, pair.affine, estimate, term)
        outputs = state.forward(step.network, shown.patches.cut(shown.inputs, shown.kept), learning=learn)
        blended = shown.patches.blend(kernels.to_numpy(outputs), shown.kept)
        estimate, geodesic = update_with_geodesic(config, step, fixed, estimate, blended)
        if match and geodesic:
            loss, by_momentum = score_gradient(match, estimate, geodesic)
            state.backward(step.network, outputs, shown.patches.blend_adjoint(by_momentum, shown.kept))
    return estimate, loss


def score_gradient(match: Match, estimate: Estimate, geodesic: Geodesic) -> tuple[float, np.ndarray]:
    """The cost per voxel of an estimate, and its derivative by the momentum of its last geodesic."""
    offsets = estimate.total.in_voxels()
    (mismatch, gradient), (roughness, by_roughness) = match.gradient(offsets), _ROUGHNESS.gradient(offsets)
    gradient += by_roughness
    gradient += kernels.sample_gradient(
        estimate.settled.in_voxels(), kernels.Positions.shifted(geodesic.offsets), gradient
    )
    return (mismatch + roughness) / offsets[0].size, geodesic.adjoint(gradient) / np.float32(offsets[0].size)


def _by_scale(config: MomentumConfig) -> list[list[Step]]:
    return [list(steps) for _, steps in groupby(config.steps(), key=lambda step: step.scale)]


def _random_box(grid: Grid, step: Step, random: Generator) -> Grid:
    size = np.minimum(grid.shape, step.scale.patch + (_BOX_PATCHES - 1) * step.scale.stride)
    return grid.box(random.integers(-2, np.array(grid.shape) - size + 3), size)


def learn_from_deformation(
    state: TrainState, config: MomentumConfig, pair: TrainingPair, random: Generator, *, first_scale: bool = True
) -> float:
    """Train every scale on the score of its own outputs, or all but the first. Returns the last loss."""
    scales, whole, anatomy = _by_scale(config), pair.fixed.image.grid, _anatomy_term(state, config, pair)
    estimate = Estimate.at(Displacement.identity(whole))
    for number, steps in enumerate(scales):
        grid = whole.with_spacing(steps[0].scale.spacing_mm)
        if number == 0:
            estimate, loss = _walk(state, config, steps, pair, anatomy, grid, estimate, learn=first_scale)
            continue
        for _ in range(_BOXES):
            loss = _walk(
                state, config, steps, pair, anatomy, _random_box(grid, steps[0], random), estimate, learn=True
            )[1]
        if number + 1 < len(scales):
            estimate = _walk(state, config, steps, pair, anatomy, grid, estimate, learn=False)[0]
    return loss


def learn_from_target(
    state: TrainState, config: MomentumConfig, fixed: Image, moving: Image, momentum: np.ndarray, learn: bool = True
) -> float:
    """Train the first scale on an aligned pair and its LDDMM momentum. Returns the last pass's L1 loss.

    A correction pass sees the subject warped back by the passes before it, and its target is what
    they left over (Yang, sec. 5.3).
    """
    scale = config.scales[0]
    target = momentum
    if config.output != "momentum":
        velocity = config.output == "velocity"
        target = scale.kernel(momentum) if velocity else Geodesic(momentum, scale.kernel, scale.time_steps).offsets
    estimate, loss = Estimate.at(Displacement.identity(fixed.grid)), 0.0
    for step in config.steps()[: scale.passes]:
        shown = make_inputs(config, step, fixed, moving, Affine(), estimate)
        outputs = state.forward(step.network, shown.patches.cut(shown.inputs, shown.kept), learning=learn)
        remaining = target - estimate.output if step.corrects else target
        error = kernels.to_numpy(outputs) - shown.patches.cut(remaining, shown.kept)
        loss = float(np.abs(error).mean())
        blended = shown.patches.blend(kernels.to_numpy(outputs), shown.kept)
        if learn:
            state.backward(step.network, outputs, np.sign(error) / np.float32(error.size))
        estimate = update_with_geodesic(config, step, fixed, estimate, blended)[0]
    return loss


def validate(state: TrainState, config: MomentumConfig, pair: TrainingPair) -> dict[str, float]:
    """Scores of a whole prediction, with the affine's beside them."""
    grid, anatomy = pair.fixed.image.grid, _anatomy_term(state, config, pair)
    start = estimate = Estimate.at(Displacement.identity(grid))
    for steps in _by_scale(config):
        estimate = _walk(
            state, config, steps, pair, anatomy, grid.with_spacing(steps[0].scale.spacing_mm), estimate, learn=False
        )[0]
    scores, match = {}, pair.match(grid)
    for prefix, displacement in (("affine_", start.total), ("", estimate.total.resampled(grid))):
        scores[f"{prefix}loss"] = match.gradient(displacement.in_voxels())[0] / np.prod(grid.shape).item()
        if pair.fixed.labels and pair.moving.labels:
            moved = Warp(pair.affine, displacement).resample(pair.moving.labels, grid)
            scores[f"{prefix}dice"] = mean_dice(pair.fixed.labels, moved)
    return scores
