"""The networks that map patches of `inputs` to patches of vectors."""

import torch
from torch import Tensor, nn

from ..anatomy.embedding import ANATOMY
from ..anatomy.network import AnatomyNetwork
from ..learning.networks import TorchNetworks
from ..learning.unet import LAYOUT, UNet
from ..protocols import Model
from .config import MomentumConfig
from .inputs import ANATOMY_FORCE, CHANNELS, CHANNELS_WITH_ANATOMY, FORCE


class CompactNetwork(UNet):
    """Its output is a vector plus a multiple of each force that it is shown, all per voxel."""

    def __init__(self, width: int, dropout: float, with_anatomy: bool) -> None:
        self.forces = (FORCE, ANATOMY_FORCE) if with_anatomy else (FORCE,)
        inputs = CHANNELS_WITH_ANATOMY if with_anatomy else CHANNELS
        super().__init__(inputs, (width, 2 * width, 2 * width), (1, 1, 2, 1, 1), 3 + len(self.forces), dropout)
        for parameter in self.out.parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        out = self.per_voxel(inputs).to(torch.float32, memory_format=torch.contiguous_format)
        vectors = out[:, :3]
        for number, force in enumerate(self.forces, 3):
            vectors = vectors + out[:, number, None] * inputs[:, force].contiguous()
        return vectors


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


def build_networks(config: MomentumConfig) -> nn.ModuleDict:
    """Every network that the config names, with random weights."""
    networks = nn.ModuleDict()
    for name in dict.fromkeys(step.network for step in config.steps()):
        if config.architecture == "compact":
            networks[name] = CompactNetwork(config.width, config.dropout, with_anatomy=config.sees_anatomy)
        else:
            networks[name] = ThesisNetwork(config.width, config.dropout)
    if config.regions:
        networks[ANATOMY] = AnatomyNetwork(config.width, config.regions)
    return networks.to(memory_format=LAYOUT)  # type: ignore[call-overload]


def load(model: Model, device: str) -> TorchNetworks:
    return TorchNetworks.load(build_networks(model.config), model.weights, device)
