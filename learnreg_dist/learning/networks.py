"""The networks that map patches of `inputs` to patches of vectors."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .design import Design
from .inputs import CHANNELS, FORCE

_LAYOUT = torch.channels_last_3d


def _unfold(cells: Tensor) -> Tensor:
    """Spread each cell's channels over its 2 × 2 × 2 voxels."""
    count, channels, x, y, z = cells.shape
    voxels = cells.permute(0, 2, 3, 4, 1).reshape(count, x, y, z, 2, 2, 2, channels // 8)
    return voxels.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(count, 2 * x, 2 * y, 2 * z, -1).permute(0, 4, 1, 2, 3)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, features: Tensor) -> Tensor:
        return features + functional.silu(self.convolution(features))


class CompactNetwork(nn.Module):
    """A U-Net of three levels that works on cells of 2 × 2 × 2 voxels, an eighth of the cost of working on voxels.

    Its output is a vector plus a multiple of the local correlation force, both per voxel.
    """

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        wide = 2 * width
        self.enter = nn.Sequential(nn.Conv3d(CHANNELS, width, 2, stride=2), nn.SiLU(), _Residual(width))
        self.down = nn.Sequential(nn.Conv3d(width, wide, 2, stride=2), _Residual(wide))
        self.bottom = nn.Sequential(
            nn.Conv3d(wide, wide, 2, stride=2), _Residual(wide), _Residual(wide), nn.Dropout3d(dropout)
        )
        self.lift_bottom = nn.Conv3d(wide, 8 * wide, 1)
        self.up = nn.Sequential(_Residual(wide), _Residual(wide), nn.Dropout3d(dropout))
        self.lift = nn.Conv3d(wide, 8 * width, 1)
        self.leave = nn.Sequential(_Residual(width), _Residual(width))
        self.head = nn.Conv3d(width, 8 * 4, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        top = self.enter(inputs)
        middle = self.down(top)
        middle = self.up(middle + _unfold(self.lift_bottom(self.bottom(middle))))
        out = _unfold(self.head(self.leave(top + _unfold(self.lift(middle))))).float()
        return out[:, :3] + out[:, 3:] * inputs[:, FORCE]


class ThesisNetwork(nn.Module):
    """Yang's table 5.1: an encoder for each image, and a decoder for each axis. The thesis has a width of 64."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()

        def block(*widths: int) -> list[nn.Module]:
            layers: list[nn.Module] = []
            for before, after in zip(widths, widths[1:], strict=False):  # noqa: RUF007
                layers += [nn.Conv3d(before, after, 3, padding=1), nn.PReLU(), nn.Dropout(dropout)]
            return layers

        def resize(kind: type[nn.Conv3d] | type[nn.ConvTranspose3d], channels: int, size: int) -> list[nn.Module]:
            return [kind(channels, channels, size, stride=2, padding=1), nn.PReLU()]

        one, two, four = width, 2 * width, 4 * width
        self.encoders = nn.ModuleList(
            nn.Sequential(
                *block(1, one, one, one),
                *resize(nn.Conv3d, one, 2),
                *block(one, two, two, two),
                *resize(nn.Conv3d, two, 2),
            )
            for _ in range(2)
        )
        self.decoders = nn.ModuleList(
            nn.Sequential(
                *resize(nn.ConvTranspose3d, four, 2),
                *block(four, four, four, two),
                *resize(nn.ConvTranspose3d, two, 3),
                *block(two, two, two),
                nn.Conv3d(two, 1, 3, padding=1),
            )
            for _ in range(3)
        )
        for layer in self.modules():  # with no skip connections, torch's default start lets the signal die out
            if isinstance(layer, nn.Conv3d | nn.ConvTranspose3d) and layer.out_channels > 1:
                nn.init.kaiming_normal_(layer.weight, a=0.25)

    def forward(self, inputs: Tensor) -> Tensor:
        code = torch.cat([encoder(inputs[:, image : image + 1]) for image, encoder in enumerate(self.encoders)], 1)
        return torch.cat([decoder(code) for decoder in self.decoders], 1).float()


def build_networks(design: Design, device: str = "cpu") -> nn.ModuleDict:
    """Every network that the design names, with random weights."""
    kind = CompactNetwork if design.architecture == "compact" else ThesisNetwork
    names = dict.fromkeys(step.network for step in design.steps())
    networks = nn.ModuleDict({name: kind(design.width, design.dropout) for name in names})
    return networks.to(device=device, memory_format=_LAYOUT)  # type: ignore[call-overload]


def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def run_network(network: nn.Module, patches: np.ndarray) -> Tensor:
    """The network on a batch of patches, in bfloat16 where the hardware has it."""
    device = next(network.parameters()).device
    halved = _has_fast_bfloat16(device)
    inputs = torch.from_numpy(patches).to(device, torch.bfloat16 if halved else torch.float32, memory_format=_LAYOUT)
    with torch.autocast(device.type, torch.bfloat16, enabled=halved):
        return network(inputs)


class Predictor:
    """Trained networks, ready to answer."""

    def __init__(self, design: Design, weights: Mapping[str, np.ndarray], device: str = "cpu") -> None:
        self.networks = build_networks(design, device)
        self.networks.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})

    def __call__(self, network: str, patches: np.ndarray, dropout_seed: int | None = None) -> np.ndarray:
        """With a seed, dropout stays on and the result is one sample of the network (Yang, sec. 5.2.2)."""
        self.networks.train(dropout_seed is not None)
        if dropout_seed is not None:
            torch.manual_seed(dropout_seed)
        with torch.inference_mode():
            return run_network(self.networks[network], patches).contiguous().cpu().numpy()
