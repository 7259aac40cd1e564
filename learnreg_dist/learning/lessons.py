"""What the networks learn from one scan or one pair.

Either they copy the momentum that the LDDMM optimiser found (the thesis's way), or their answer is
shot and scored, and the score's derivative comes back through the shooting. Every pair costs the
same sequence of updates, which keeps data-parallel workers in step.
"""

from itertools import groupby, islice

import numpy as np
from numpy.random import Generator

from .. import kernels
from ..geometry import Affine, Displacement, Grid, Image, Warp
from ..registration.guidance import Guide
from ..registration.matching import Match, Roughness
from ..registration.quality import mean_dice
from ..registration.shooting import Geodesic
from . import anatomy
from .augmentation import Pair, TrainingScan, varied_crops
from .design import ANATOMY, Design, Step
from .networks import recognise
from .prediction import Estimate, advance_along, pose
from .trainer import Trainer

_ROUGHNESS = Roughness(shear=0.055, volume=0.06)
_BOX_PATCHES = 2  # along each axis: finer scales learn on boxes, for more updates in the same time
_BOXES = 3
_CROPS, _VOXELS_SCORED = 2, 12_000
_RARITY_POWER = 0.4  # a small region's voxels are scored more often


def learn_anatomy(trainer: Trainer[Design], scan: TrainingScan, regions: np.ndarray, random: Generator) -> float:
    """Teach the anatomy network one scan's labels. Returns the last cross entropy."""
    for image, labels, frame in islice(varied_crops(scan, random), _CROPS):
        inputs, voxels = anatomy.anatomy_inputs(image, frame)
        voxels = voxels if len(voxels) else np.zeros(1, np.int64)
        classes = anatomy.classes_of(labels.labels.ravel()[voxels], regions)
        odds = np.cumsum(((np.bincount(classes) + 100.0) ** -_RARITY_POWER)[classes])
        drawn = np.searchsorted(odds, np.sort(random.uniform(0, odds[-1], _VOXELS_SCORED)))
        answer = trainer.answer(ANATOMY, inputs[None], voxels[drawn], learning=True)
        probabilities, true = kernels.to_numpy(answer.detach().softmax(1)), (np.arange(len(drawn)), classes[drawn])
        loss = -float(np.log(probabilities[true] + 1e-9).mean())
        probabilities[true] -= 1
        trainer.learn(ANATOMY, answer, probabilities / np.float32(len(drawn)))
    return loss


def _guide(trainer: Trainer[Design], pair: Pair) -> Guide | None:
    if not trainer.design.regions:
        return None
    grid = pair.fixed.image.grid.with_spacing(anatomy.SPACING_MM)
    fixed, moving = pair.shown(grid)
    frame = anatomy.Frame.of(fixed)
    return Guide(*(recognise(trainer.networks, each, frame) for each in (fixed, moving.resampled(grid, pair.affine))))


def _walk(
    trainer: Trainer[Design],
    steps: list[Step],
    pair: Pair,
    guide: Guide | None,
    grid: Grid,
    estimate: Estimate,
    learn: bool,
) -> tuple[Estimate, float]:
    """Take the steps of one scale. If learning, also returns the loss after the last."""
    (fixed, moving), loss = pair.shown(grid), 0.0
    match, codes = pair.match(grid) if learn else None, guide.match(grid) if guide else None
    for step in steps:
        question = pose(trainer.design, step, fixed, moving, pair.affine, estimate, codes)
        answer = trainer.answer(step.network, question.patches.cut(question.inputs, question.kept), learning=learn)
        blended = question.patches.blend(kernels.to_numpy(answer), question.kept)
        estimate, geodesic = advance_along(trainer.design, step, fixed, estimate, blended)
        if match and geodesic:
            loss, by_momentum = score_gradient(match, estimate, geodesic)
            trainer.learn(step.network, answer, question.patches.blend_adjoint(by_momentum, question.kept))
    return estimate, loss


def score_gradient(match: Match, estimate: Estimate, geodesic: Geodesic) -> tuple[float, np.ndarray]:
    """The cost per voxel of an estimate, and its derivative by the momentum of its last geodesic."""
    offsets = estimate.total.in_voxels()
    (mismatch, gradient), (roughness, by_roughness) = match.gradient(offsets), _ROUGHNESS.gradient(offsets)
    gradient += by_roughness
    gradient += kernels.sample_slope(
        estimate.settled.in_voxels(), kernels.Positions.shifted(geodesic.offsets), gradient
    )
    return (mismatch + roughness) / offsets[0].size, geodesic.adjoint(gradient) / np.float32(offsets[0].size)


def _by_scale(trainer: Trainer[Design]) -> list[list[Step]]:
    return [list(steps) for _, steps in groupby(trainer.design.steps(), key=lambda step: step.scale)]


def _random_box(grid: Grid, step: Step, random: Generator) -> Grid:
    size = np.minimum(grid.shape, step.scale.patch + (_BOX_PATCHES - 1) * step.scale.stride)
    return grid.box(random.integers(-2, np.array(grid.shape) - size + 3), size)


def learn_from_deformation(
    trainer: Trainer[Design], pair: Pair, random: Generator, *, first_scale: bool = True
) -> float:
    """Train every scale on the score of its own answers, or all but the first. Returns the last loss."""
    scales, whole, guide = _by_scale(trainer), pair.fixed.image.grid, _guide(trainer, pair)
    estimate = Estimate.at(Displacement.identity(whole))
    for number, steps in enumerate(scales):
        grid = whole.with_spacing(steps[0].scale.spacing_mm)
        if number == 0:
            estimate, loss = _walk(trainer, steps, pair, guide, grid, estimate, learn=first_scale)
            continue
        for _ in range(_BOXES):
            loss = _walk(trainer, steps, pair, guide, _random_box(grid, steps[0], random), estimate, learn=True)[1]
        if number + 1 < len(scales):
            estimate = _walk(trainer, steps, pair, guide, grid, estimate, learn=False)[0]
    return loss


def learn_from_target(
    trainer: Trainer[Design], fixed: Image, moving: Image, momentum: np.ndarray, learn: bool = True
) -> float:
    """Train the first scale on an aligned pair and its LDDMM momentum. Returns the last pass's L1 loss.

    A correction pass sees the subject warped back by the passes before it, and its target is what
    they left over (Yang, sec. 5.3).
    """
    design = trainer.design
    scale = design.scales[0]
    target = momentum
    if design.output != "momentum":
        velocity = design.output == "velocity"
        target = scale.kernel(momentum) if velocity else Geodesic(momentum, scale.kernel, scale.time_steps).offsets
    estimate, loss = Estimate.at(Displacement.identity(fixed.grid)), 0.0
    for step in design.steps()[: scale.passes]:
        question = pose(design, step, fixed, moving, Affine(), estimate)
        answer = trainer.answer(step.network, question.patches.cut(question.inputs, question.kept), learning=learn)
        remaining = target - estimate.output if step.corrects else target
        error = kernels.to_numpy(answer) - question.patches.cut(remaining, question.kept)
        loss = float(np.abs(error).mean())
        blended = question.patches.blend(kernels.to_numpy(answer), question.kept)
        if learn:
            trainer.learn(step.network, answer, np.sign(error) / np.float32(error.size))
        estimate = advance_along(design, step, fixed, estimate, blended)[0]
    return loss


def examine(trainer: Trainer[Design], pair: Pair) -> dict[str, float]:
    """Scores of a whole prediction, with the affine's beside them."""
    grid, guide = pair.fixed.image.grid, _guide(trainer, pair)
    start = estimate = Estimate.at(Displacement.identity(grid))
    for steps in _by_scale(trainer):
        estimate = _walk(
            trainer, steps, pair, guide, grid.with_spacing(steps[0].scale.spacing_mm), estimate, learn=False
        )[0]
    scores, match = {}, pair.match(grid)
    for prefix, displacement in (("affine_", start.total), ("", estimate.total.resampled(grid))):
        scores[f"{prefix}loss"] = match.gradient(displacement.in_voxels())[0] / np.prod(grid.shape).item()
        if pair.fixed.labels and pair.moving.labels:
            moved = Warp(pair.affine, displacement).pull(pair.moving.labels, grid)
            scores[f"{prefix}dice"] = mean_dice(pair.fixed.labels, moved)
    return scores
