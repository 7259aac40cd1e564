"""The network that names the region of every voxel of a head, in any contrast.

It is a U-Net on cells of 2 × 2 × 2 voxels, an eighth of the cost of working on voxels. A small head then names the
eight voxels of a cell, and is run only on the cells that are asked for: a sample of them in training, and afterwards
those that the U-Net places inside the skull. Volumes are (X, Y, Z, channels).
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..learning.networks import TorchNetworks
from ..protocols import Model
from .config import SEGMENTER, SegmenterConfig
from .convolution import convolve
from .regions import IDS
from .soap import Soap
from .view import CHANNELS, FIRST_MM, SPACING_MM, STANDARD_SPREAD_MM

_ATLAS_SHAPE, _ATLAS_REACH = (16, 18, 20, 18), 2.8  # channels and knots; in spreads from the centre
_BYPASS = 32  # channels that go from the 8 mm level straight to the head
_RATE, _DECAY_PER_STEP = 7e-3, 1.4e-4
_SURELY_OUTSIDE = -4.0  # log odds
_CELLS_AT_ONCE = {"cpu": 512, "cuda": 2**17}  # on a CPU, the scores of more fall out of the cache


def to_cells(volume: Tensor) -> Tensor:
    """Join the channels of each 2 × 2 × 2 voxels."""
    x, y, z = (size // 2 for size in volume.shape[:3])
    return volume.reshape(x, 2, y, 2, z, -1).permute(0, 2, 4, 1, 3, 5).reshape(x, y, z, -1)


def to_voxels(cells: Tensor) -> Tensor:
    """The inverse of `to_cells`."""
    x, y, z, _ = cells.shape
    return cells.reshape(x, y, z, 2, 2, -1).permute(0, 3, 1, 4, 2, 5).reshape(2 * x, 2 * y, 2 * z, -1)


def _normalised(features: Tensor) -> Tensor:
    return functional.layer_norm(features, features.shape[-1:])


class _Block(nn.Module):
    """It starts as the identity. Each cell is normalised alone, so a part of a head is treated as the whole is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(width, 27, width) / (27 * width) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(width))
        self.mix = nn.Linear(width, width, bias=False)
        nn.init.zeros_(self.mix.weight)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.mix(functional.silu(convolve(_normalised(features), self.kernel, self.bias)))


class Segmenter(nn.Module):
    def __init__(self, config: SegmenterConfig, rate_boost: float = 1.0) -> None:
        super().__init__()
        self.rate_boost = rate_boost
        top, middle, bottom, head = (config.width * times for times in (1, 2, 3, 2))
        self.top_down, self.middle_down, self.bottom, self.middle_up, self.top_up = (
            nn.Sequential(*(_Block(width) for _ in range(depth)))
            for width, depth in zip((top, middle, bottom, middle, top), config.depths, strict=True)
        )
        self.enter = nn.Linear(4**3 * CHANNELS, top)
        self.to_middle, self.to_bottom = nn.Linear(8 * top, middle), nn.Linear(8 * middle, bottom)
        self.from_bottom, self.from_middle = nn.Linear(bottom, 8 * middle), nn.Linear(middle, 8 * top)
        self.bypass = nn.Linear(middle, _BYPASS)
        self.atlas = nn.Parameter(0.1 * torch.randn(_ATLAS_SHAPE))
        """Features of each place in standard space: what is to be expected there."""
        self.place = nn.Linear(_ATLAS_SHAPE[0] + 3, middle)
        self.inside = nn.Linear(top, 1)
        self.split = nn.Linear(top + _BYPASS + 8 * CHANNELS, 8 * head)
        self.name = nn.Linear(head, len(IDS))

    def optimisers(self) -> list[Soap]:
        """At the rates for training from nothing. `rate_boost` scales them."""
        vectors, matrices, kernels = ([each for each in self.parameters() if each.ndim == n] for n in (1, 2, 3))
        return [
            Soap(matrices, _RATE, _DECAY_PER_STEP / _RATE),
            Soap(kernels, 0.3 * _RATE, _DECAY_PER_STEP / (0.3 * _RATE)),  # they have 27 times as many inputs
            Soap(vectors, _RATE, rotate=False),
            Soap([self.atlas], 10 * _RATE, rotate=False),
        ]

    def _places(self, shape: Sequence[int], first_mm: Sequence[float]) -> Tensor:
        """Features of the position of each cell of 4 × 4 × 4 voxels."""
        features: Tensor = self.atlas
        axes = []
        for size, first, spread in zip(shape, first_mm, STANDARD_SPREAD_MM.tolist(), strict=True):
            axes.append((first + SPACING_MM * torch.arange(1.5, size, 4).to(self.atlas)) / spread)
            knots = torch.arange(features.shape[1]).to(self.atlas)
            at = (axes[-1] / _ATLAS_REACH + 1).clamp(0, 2) * knots[-1] / 2
            weights = (1 - (knots[:, None] - at).abs()).relu()
            features = torch.tensordot(features, weights, ([1], [0]))  # takes the first spatial axis, and puts it last
        return torch.cat([features, torch.stack(torch.meshgrid(axes, indexing="ij"))]).permute(1, 2, 3, 0)

    def _describe(self, batch: Tensor, first_mm: Sequence[float]) -> tuple[Tensor, Tensor, Tensor]:
        """Features of the cells, and of the cells of cells, beside the cells' own inputs."""
        inputs = batch[0].permute(1, 2, 3, 0)
        patches = functional.pad(inputs, (0, 0, 1, 1, 1, 1, 1, 1)).flatten(2)
        patches = patches.unfold(0, 4, 2).unfold(1, 4, 2).unfold(2, 4 * CHANNELS, 2 * CHANNELS)
        top = self.top_down(self.enter(patches.flatten(3)))
        middle = self.middle_down(self.to_middle(to_cells(top)) + self.place(self._places(inputs.shape[:3], first_mm)))
        bottom = self.bottom(self.to_bottom(to_cells(middle)))
        middle = _normalised(self.middle_up(middle + to_voxels(self.from_bottom(_normalised(bottom)))))
        top = _normalised(self.top_up(top + to_voxels(self.from_middle(middle))))
        return to_cells(inputs), top, self.bypass(middle)

    def _score(self, described: tuple[Tensor, Tensor, Tensor], cells: Tensor) -> Tensor:
        inputs, top, bypass = described
        _, y, z, _ = top.shape
        parents = (cells // (y * z) // 2 * (y // 2) + cells // z % y // 2) * (z // 2) + cells % z // 2
        rows = [
            each.flatten(0, 2).index_select(0, at) for each, at in ((inputs, cells), (top, cells), (bypass, parents))
        ]
        return self.name(functional.silu(self.split(torch.cat(rows, 1))).unflatten(1, (8, -1)))

    def forward(self, inputs: Tensor, first_mm: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """For a box of standard space that starts at `first_mm`, and whose sizes are multiples of 8.

        Gives logits of shape (N, 8, classes) for N cells, which are given by flat index, and for every cell the log
        odds that it reaches inside the skull.
        """
        described = self._describe(inputs, first_mm.tolist())
        return self._score(described, cells), self.inside(described[1]).flatten()

    def infer(self, inputs: Tensor) -> Tensor:
        """For a whole view: each voxel's two likeliest classes, and their probabilities."""
        described = self._describe(inputs, FIRST_MM)
        inside = self.inside(described[1]).flatten() > _SURELY_OUTSIDE
        values = self.atlas.new_tensor([0, 0, 1, 0]).repeat(len(inside), 8, 1)
        for cells in inside.nonzero()[:, 0].split(_CELLS_AT_ONCE[inputs.device.type]):
            values[cells] = torch.cat(_two_likeliest(self._score(described, cells).softmax(2)), 2)
        return to_voxels(values.flatten(1).unflatten(0, described[1].shape[:3])).permute(3, 0, 1, 2)[None]


def _two_likeliest(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """As `topk`, several times as fast, and it overwrites its input.

    Positive floats sort as their bits do, so each class's number can ride in its probability's lowest byte.
    """
    bits = probabilities.view(torch.int32).bitwise_and_(~255)
    bits |= torch.arange(bits.shape[-1]).to(bits)
    first = bits.amax(-1, keepdim=True)
    both = torch.cat([first, bits.scatter_(-1, (first & 255).long(), 0).amax(-1, keepdim=True)], -1)
    return (both & 255).float(), (both & ~255).view(torch.float32)


def build_networks(config: SegmenterConfig, rate_boost: float = 1.0) -> nn.ModuleDict:
    return nn.ModuleDict({SEGMENTER: Segmenter(config, rate_boost)})


def network_weights(model: Model) -> dict[str, np.ndarray]:
    """The file holds the region atlas too."""
    return {name: array for name, array in model.weights.items() if name.startswith(SEGMENTER)}


def load(model: Model, device: str) -> TorchNetworks:
    return TorchNetworks.load(build_networks(model.config), network_weights(model), device)
