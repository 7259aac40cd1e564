"""The kernels in torch, on any device. The package's own module says what each one computes."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .positions import Positions, Shape


class _Cells:
    """The cell of a volume in which each point lies, and its place within the cell."""

    def __init__(self, shape: Shape, at: Positions, device: torch.device) -> None:
        matrix = torch.as_tensor(at.matrix, device=device)
        axes = [torch.arange(size, dtype=torch.float32, device=device) for size in at.shape]
        points = matrix[:, 3].view(3, 1, 1, 1)
        for axis, index in enumerate(torch.meshgrid(*axes, indexing="ij")):
            points = points + matrix[:, axis].view(3, 1, 1, 1) * index
        if at.offsets is not None:
            points = points + torch.einsum("ab,bxyz->axyz", matrix[:, 4:], at.offsets)
        last = torch.tensor(shape, dtype=torch.float32, device=device).view(3, 1, 1, 1) - 1
        inside = torch.minimum(points.nan_to_num(0).clamp(min=0), last)
        corner = torch.minimum(inside.floor(), (last - 1).clamp(min=0))
        self.fraction = inside - corner
        self.fade = (1 - (points - inside).abs()).nan_to_num(0).clamp(min=0)
        x, y, z = corner.long()
        self.first = (x * shape[1] + y) * shape[2] + z
        self.strides = [shape[1] * shape[2] * (shape[0] > 1), shape[2] * (shape[1] > 1), int(shape[2] > 1)]

    def corners(self) -> Iterator[tuple[Tensor, tuple[int, ...], list[Tensor]]]:
        """For each of the eight corners: flat index, which side of each axis, and weight per axis."""
        for sides in product((0, 1), repeat=3):
            index = self.first + sum(side * stride for side, stride in zip(sides, self.strides, strict=True))
            yield index, sides, [part if side else 1 - part for side, part in zip(sides, self.fraction, strict=True)]

    def gradient_weights(self, sides: tuple[int, ...], weights: list[Tensor]) -> Tensor:
        x, y, z = weights
        signed = [(2 * side - 1) * rest for side, rest in zip(sides, (y * z, x * z, x * y), strict=True)]
        return torch.stack(signed) * (self.fade == 1)


def sample(volume: Tensor, at: Positions, zero_outside: bool) -> Tensor:
    cells = _Cells(tuple(volume.shape[1:]), at, volume.device)  # type: ignore[arg-type]
    out = volume.new_zeros((len(volume), *at.shape))
    for index, _, (x, y, z) in cells.corners():
        out = out + volume.flatten(1)[:, index] * (x * y * z)
    return out * cells.fade.prod(0) if zero_outside else out


def compose(outer: Tensor, at: Positions) -> Tensor:
    assert at.offsets is not None
    return sample(outer, at, False) + at.offsets


def sample_gradient(volume: Tensor, at: Positions, weights: Tensor) -> Tensor:
    cells = _Cells(tuple(volume.shape[1:]), at, volume.device)  # type: ignore[arg-type]
    out = volume.new_zeros((3, *at.shape))
    for index, sides, parts in cells.corners():
        out = out + (volume.flatten(1)[:, index] * weights).sum(0) * cells.gradient_weights(sides, parts)
    return out


def splat(values: Tensor, at: Positions, shape: Shape) -> Tensor:
    out = values.new_zeros((len(values), int(np.prod(shape))))
    for index, _, (x, y, z) in _Cells(shape, at, values.device).corners():
        out = out.index_add(1, index.flatten(), (values * (x * y * z)).flatten(1))
    return out.view(len(values), *shape)


def nearest_voxels(shape: Shape, at: Positions) -> Tensor:
    assert at.offsets is not None
    cells = _Cells(shape, at, at.offsets.device)
    index = cells.first + sum((part >= 0.5) * step for part, step in zip(cells.fraction, cells.strides, strict=True))
    return torch.where((cells.fade >= 0.5).all(0), index, -1)


def label_match(labels: Tensor, at: Positions, wanted: Tensor) -> tuple[Tensor, Tensor]:
    cells = _Cells(tuple(labels.shape), at, labels.device)  # type: ignore[arg-type]
    share, derivative = torch.zeros_like(cells.fraction[0]), torch.zeros_like(cells.fraction)
    for index, sides, (x, y, z) in cells.corners():
        hit = labels.flatten()[index] == wanted
        share = share + hit * (x * y * z)
        derivative = derivative + hit * cells.gradient_weights(sides, [x, y, z])
    return share, derivative


def _padded(volume: Tensor, axis: int, reach: int, zero_outside: bool) -> Tensor:
    widths = [0] * 6
    widths[4 - 2 * axis] = widths[5 - 2 * axis] = reach
    return functional.pad(volume, widths, mode="constant" if zero_outside else "replicate")


def convolve(volume: Tensor, taps: list[np.ndarray], zero_outside: bool) -> Tensor:
    for axis, half in enumerate(taps):
        size, padded = volume.shape[axis + 1], _padded(volume, axis, len(half) - 1, zero_outside)
        volume = torch.zeros_like(volume)
        for start, weight in enumerate([*half[:0:-1], *half]):
            volume.add_(padded.narrow(axis + 1, start, size), alpha=float(weight))
    return volume


def local_correlation(
    fixed: Tensor, moving: Tensor, radius: int, floor: float, weights: Tensor | None, gain: float
) -> tuple[Tensor, Tensor]:
    def box(volume: Tensor) -> Tensor:
        return convolve(volume, [np.full(radius + 1, 1 / (2 * radius + 1))] * 3, True)

    weight: Tensor | float = 1.0 if weights is None else weights
    mass = 1.0 if weights is None else box(weights[None]).clamp(min=1e-6)
    terms = (fixed, moving, fixed * fixed, moving * moving, fixed * moving)
    f, m, ff, mm, fm = (box(weight * term) / mass for term in terms)
    moving_variance, covariance = (mm - m * m).clamp(min=0) + floor, fm - f * m
    by_fixed = 2 * weight * covariance / (((ff - f * f).clamp(min=0) + floor) * moving_variance)
    squared = by_fixed * covariance / 2
    by_fixed, by_moving = by_fixed / mass, -2 * squared / (moving_variance * mass)
    return squared, gain * weight * (
        box(by_fixed) * fixed + box(by_moving) * moving - box(by_fixed * f + by_moving * m)
    )


def _gradient(volume: Tensor) -> Tensor:
    """(channels, 3, X, Y, Z)"""
    derivatives = []
    for axis, size in enumerate(volume.shape[1:]):
        padded = _padded(volume, axis, 1, False)
        derivatives.append((padded.narrow(axis + 1, 2, size) - padded.narrow(axis + 1, 0, size)) / 2)
    return torch.stack(derivatives, 1)


def weighted_gradient(volume: Tensor, weights: Tensor, scale: float, shift: float, total: Tensor | None) -> Tensor:
    found = (_gradient(volume) * (scale * weights[:, None] + shift)).sum(0)
    return found if total is None else total.add_(found)


def gradient_adjoint(scalars: Tensor, vectors: Tensor) -> Tensor:
    out = torch.zeros_like(scalars)
    for axis, size in enumerate(scalars.shape[1:]):
        flux, index = scalars * vectors[axis] / 2, torch.arange(size, device=scalars.device)
        out = out.index_add(axis + 1, (index + 1).clamp(max=size - 1), flux)
        out = out.index_add(axis + 1, (index - 1).clamp(min=0), -flux)
    return out


def _cofactors(offsets: Tensor) -> tuple[Tensor, Tensor]:
    rows = _gradient(offsets) + torch.eye(3, device=offsets.device).view(3, 3, 1, 1, 1)
    cofactors = torch.linalg.cross(rows[[1, 2, 0]], rows[[2, 0, 1]], dim=1)
    return cofactors, (rows[0] * cofactors[0]).sum(0)


def jacobian_determinant(offsets: Tensor) -> Tensor:
    return _cofactors(offsets)[1]


def log_jacobian(offsets: Tensor, floor: float) -> Tensor:
    return jacobian_determinant(offsets).clamp(min=floor).log()


def least_corner_determinant(offsets: Tensor) -> Tensor:
    least = torch.full_like(offsets[0], np.inf)
    cells, unit = least[:-1, :-1, :-1], torch.eye(3, device=offsets.device).view(3, 3, 1, 1, 1)
    edges = [offsets.diff(dim=axis + 1) + unit[axis] for axis in range(3)]
    for sides in product((0, 1), repeat=3):
        x, y, z = (slice(side, side + size) for side, size in zip(sides, cells.shape, strict=True))
        a, b, c = edges[0][:, :, y, z], edges[1][:, x, :, z], edges[2][:, x, y, :]
        cells.copy_(torch.fmin(cells, (a * torch.linalg.cross(b, c, dim=0)).sum(0)))
    return least


def solve_jacobian(offsets: Tensor, vectors: Tensor, transposed: bool, floor: float) -> Tensor:
    cofactors, determinant = _cofactors(offsets)
    matrix = cofactors if transposed else cofactors.transpose(0, 1)
    return (matrix * vectors).sum(1) / determinant.clamp(min=floor)


def accumulate(total: Tensor, term: Tensor, keep: float, scale: float) -> None:
    total.mul_(keep).add_(term, alpha=scale)


def longest(vectors: Tensor) -> float:
    return float(vectors.square().sum(0).nan_to_num(0, posinf=np.inf).max().sqrt())


def saturate(vectors: Tensor, gain: float, limit: float, total: Tensor, keep: float) -> None:
    term = vectors * (gain * torch.rsqrt(1 + (gain / limit) ** 2 * vectors.square().sum(0)))
    total.mul_(keep).add_(term)


def squared_difference(fixed: Tensor, moving: Tensor, weights: Tensor | None, gain: float) -> tuple[float, Tensor]:
    difference = moving - fixed
    weighted = difference * (gain * (1.0 if weights is None else weights))
    return float((weighted * difference).sum()), 2 * weighted
