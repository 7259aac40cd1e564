"""Prediction, one step at a time: make a network's inputs, run it, and update the estimate with its outputs."""

from dataclasses import dataclass, replace

import numpy as np

from ... import kernels
from ...geometry import Affine, Displacement, Image, Warp, compose
from ...kernels import Shape
from ...optimisers.matching import ImageMatch
from ...optimisers.shooting import Geodesic
from ..inference import infer_volume
from ..learning.patches import PatchGrid
from ..protocols import Infer, Model, Pair, Parameters
from .config import MomentumConfig, Step
from .inputs import CHANNELS, CHANNELS_WITH_ANATOMY, foreground, network_inputs

_LARGEST_OUTPUT = 50.0  # voxels; far beyond any brain, and it keeps shooting finite
_LARGEST_PATCH = 56
_UNPREDICTED_MM = 4.0  # of the empty margin around a template


@dataclass(frozen=True, eq=False)
class Estimate:
    """The deformation predicted so far."""

    total: Displacement
    settled: Displacement
    """`total` without the geodesic that is still being corrected."""
    output: np.ndarray | None = None
    """That geodesic's momentum; or its velocity or displacement, if the model predicts those."""

    @classmethod
    def at(cls, displacement: Displacement) -> "Estimate":
        return cls(displacement, displacement)


@dataclass(frozen=True, eq=False)
class PatchInputs:
    inputs: np.ndarray
    patches: PatchGrid
    kept: list[int]


def patch_grid(config: MomentumConfig, step: Step, shape: Shape) -> PatchGrid:
    """The compact network takes boxes of any size, so its patches are fitted to the brain."""
    scale = step.scale
    if config.architecture != "compact":
        return PatchGrid(shape, scale.patch, scale.stride)
    slack = int(_UNPREDICTED_MM / scale.spacing_mm) if config.prune else 0
    return PatchGrid.fitted(shape, max(scale.patch, _LARGEST_PATCH), scale.patch - scale.stride, 8, slack)


def make_inputs(
    config: MomentumConfig,
    step: Step,
    fixed: Image,
    moving: Image,
    affine: Affine,
    estimate: Estimate,
    anatomy: ImageMatch | None = None,
) -> PatchInputs:
    """Warp the subject back to the template, whose grid is that of the step, and choose the patches."""
    total = estimate.total.resampled(fixed.grid)
    warped = Warp(affine, total).resample(moving, fixed.grid)
    channels = CHANNELS_WITH_ANATOMY if config.sees_anatomy else CHANNELS
    inputs = network_inputs(fixed.values, warped.values, total.in_voxels(), anatomy, channels)
    patches = patch_grid(config, step, fixed.grid.shape)
    kept = patches.occupied(foreground(inputs)) if config.prune else []
    return PatchInputs(inputs, patches, kept or list(range(len(patches.corners))))


def update(
    config: MomentumConfig, step: Step, fixed: Image, estimate: Estimate, outputs: np.ndarray, device: str | None = None
) -> Estimate:
    """Take in the blended output of the step's network."""
    return update_with_geodesic(config, step, fixed, estimate, outputs, device)[0]


def update_with_geodesic(
    config: MomentumConfig, step: Step, fixed: Image, estimate: Estimate, outputs: np.ndarray, device: str | None = None
) -> tuple[Estimate, Geodesic | None]:
    """`update`, and the geodesic that it shot."""
    output = np.nan_to_num(outputs).clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)
    if step.corrects:
        settled, output = estimate.settled, output + estimate.output
    else:
        settled = estimate.total.resampled(fixed.grid)
    geodesic, kernel = None, step.scale.kernel
    if config.output != "displacement":
        placed = kernels.to_device(output, device)
        momentum = placed if config.output == "momentum" else kernel.momentum_of(placed)
        geodesic = Geodesic(momentum, kernel, step.scale.time_steps)
    latest = Displacement.from_voxels(fixed.grid, output if geodesic is None else kernels.to_numpy(geodesic.offsets))
    return Estimate(compose(settled, latest), settled, output), geodesic


class MomentumInitialiser:
    def __init__(self, model: Model, parameters: Parameters) -> None:
        coarse, *finer = model.config.scales
        coarse = replace(coarse, geodesics=parameters.coarse_geodesics or coarse.geodesics)
        if (geodesics := parameters.fine_geodesics) is not None:
            finer = [replace(each, geodesics=geodesics) for each in finer if geodesics]
        self._config = replace(model.config, scales=(coarse, *finer))

    def predict(self, pair: Pair, infer: Infer, seed: int | None) -> Displacement:
        config, alignment, steps = self._config, pair.alignment, self._config.steps()
        spacings, mask = [scale.spacing_mm for scale in config.scales], alignment.weight_mask
        blurred = {spacing: alignment.scan.coarsened(spacing / 2).blurred_for(spacing) for spacing in spacings}
        estimate = Estimate.at(Displacement.identity(pair.template.at(spacings[0]).grid))
        for number, step in enumerate(steps, 1):
            spacing = step.scale.spacing_mm
            fixed = pair.template.at(spacing)
            anatomy = pair.anatomy.match(fixed.grid, weight_mask=mask) if pair.anatomy else None
            shown = make_inputs(config, step, fixed, blurred[spacing], alignment.affine, estimate, anatomy)
            sample = None if seed is None else seed * len(steps) + number
            outputs = infer_volume(infer, step.network, shown.inputs, shown.patches, shown.kept, seed=sample)
            if mask:  # at LDDMM's optimum, what is not matched has no momentum
                outputs *= mask.blurred_for(spacing).weights(estimate.total, fixed.grid)
            estimate = update(config, step, fixed, estimate, outputs, pair.device)
        return estimate.total
