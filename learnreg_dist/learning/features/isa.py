"""Two stacked convolutional layers of independent subspace analysis (Wu 2013, sec. 2.2)."""

import torch
from torch import Tensor, nn

from .base import FeatureNetwork, whitening
from .design import FeatureDesign

_SUBSPACE = 2
_FLOOR = 1e-3  # keeps the square root smooth at 0


class Subspaces(nn.Module):
    """PCA whitening, orthonormal filters, and the length of the responses in each pair of filters."""

    mean: Tensor
    white: Tensor

    def __init__(self, inputs: int, subspaces: int) -> None:
        super().__init__()
        size = _SUBSPACE * subspaces
        self.weight = nn.Parameter(nn.init.orthogonal_(torch.empty(size, size)))
        self.weight.register_hook(self._along_constraint)
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("white", torch.zeros(size, inputs))

    def _along_constraint(self, gradient: Tensor) -> Tensor:
        """Most of the gradient would shrink the filters, which the projection undoes; Adam must not see that part."""
        weight = self.weight.detach()
        return (gradient - weight @ gradient.T @ weight) / 2

    def start(self, rows: Tensor) -> None:
        self.mean, self.white = whitening(rows, len(self.weight))

    @torch.no_grad()
    def project(self) -> None:
        """To the nearest matrix with W Wᵀ = I, the constraint of eq. 1."""
        left, _, right = torch.linalg.svd(self.weight)
        self.weight.copy_(left @ right)

    @property
    def matrix(self) -> Tensor:
        return self.weight @ self.white

    @property
    def bias(self) -> Tensor:
        return -self.matrix @ self.mean

    @staticmethod
    def lengths(responses: Tensor) -> Tensor:
        """Channels are on axis 1."""
        squares = responses.square()
        return (sum(squares[:, each::_SUBSPACE] for each in range(_SUBSPACE)) + squares.new_tensor(_FLOOR)).sqrt()

    def forward(self, rows: Tensor) -> Tensor:
        return self.lengths(rows @ self.matrix.T + self.bias)


class StackedSubspaces(FeatureNetwork):
    """The responses are those of the second layer, and those of the first at the middle of the patch."""

    stages = (0.5, 0.5)

    def __init__(self, design: FeatureDesign) -> None:
        super().__init__(design, sum(design.hidden))
        self.first = Subspaces(design.window**3, design.hidden[0])
        self.second = Subspaces(design.hidden[0] * design.places**3, design.hidden[1])

    def _combined(self, patches: Tensor) -> Tensor:
        return self.first(self.windows(patches, self.design.pool).flatten(0, 3)).reshape(len(patches), -1)

    def of_patches(self, patches: Tensor) -> Tensor:
        return torch.cat([self.first(self.middles(patches)), self.second(self._combined(patches))], 1)

    def of_volumes(self, volumes: Tensor) -> Tensor:
        first = Subspaces.lengths(self.slide(volumes, self.first.matrix, self.first.bias))
        second = Subspaces.lengths(self.gather(first, self.second.matrix, self.second.bias))
        start = (self.design.patch - self.design.window) // 2
        return torch.cat([first[:, :, *(slice(start, start + size) for size in second.shape[2:])], second], 1)

    def begin(self, stage: int, sample: Tensor) -> None:
        if stage == 0:  # with each window's mean taken out of the sample, the filters are blind to brightness
            rows = self.middles(sample)
            self.first.start(rows - rows.mean(1, keepdim=True))
        elif stage == 1:
            self.second.start(self._combined(sample))

    def loss(self, stage: int, patches: Tensor) -> Tensor:
        return (self.second(self._combined(patches).detach()) if stage else self.first(self.middles(patches))).mean()

    def constrain(self) -> None:
        self.first.project()
        self.second.project()

    def filters(self) -> Tensor:
        return self.as_cubes(self.first.matrix)

    def reconstruct(self, patches: Tensor) -> Tensor:
        rows, matrix = self.middles(patches), self.first.matrix
        return self.as_cubes(rows.mean(1, keepdim=True) + rows @ matrix.T @ torch.linalg.pinv(matrix).T)
