"""Starts for a fit: for each rotation, the best of all shifts, found at once by FFT.

What is correlated is the direction of edges without its sign, which every contrast shares.
"""

from collections.abc import Iterable
from itertools import permutations, product

import numpy as np
import scipy

from .. import kernels
from ..geometry import Affine, Grid, Image
from .pyramid import Pyramid

_FAINT_EDGE = 0.03  # in bright tissue's intensity, from one voxel to the next
_ROOM = 1.25  # the correlation wraps round, so its grid is larger than either scan


def _traceless_basis() -> np.ndarray:
    """Five orthonormal matrices that span the symmetric ones without trace."""
    units = np.eye(9).reshape(9, 3, 3)
    basis = np.array([*(units + units.transpose(0, 2, 1))[[1, 2, 5]], np.diag([1, -1, 0]), np.diag([1, 1, -2])])
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


_BASIS = _traceless_basis()


def tilts(*degrees: float) -> list[np.ndarray]:
    """Rotations by each of these angles, about 14 axes."""
    axes = np.array([each for each in product((-1, 0, 1), repeat=3) if np.count_nonzero(each) in (1, 3)])
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return [scipy.linalg.expm(np.cross(np.eye(3), np.radians(angle) * axis)) for angle in degrees for axis in axes]


def right_angles() -> list[np.ndarray]:
    """The 23 other poses that a header with wrong axes can give, mirror images aside."""
    every = (np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3))
    return [each for each in every if np.linalg.det(each) > 0 and np.trace(each) < 3]


def _edges(scan: Pyramid, spacing_mm: float) -> Image:
    """The outer product of the unit gradient with itself, in `_BASIS`. It is found on a finer level, and blurred."""
    level = scan.at(spacing_mm / 2)
    by_voxel = kernels.weighted_gradient(level.values[:1], np.ones_like(level.values[:1]))
    gradient = np.tensordot(level.grid.to_world.inverse().linear.T * spacing_mm / 2, by_voxel, 1).astype(np.float32)
    gradient /= np.sqrt((gradient**2).sum(0) + _FAINT_EDGE**2)
    products = np.tensordot(_BASIS.astype(np.float32), gradient[:, None] * gradient, 2)
    return Image(level.grid, products).blurred_for(spacing_mm)


class Search:
    def __init__(self, anchor: Pyramid, target: Pyramid, spacing_mm: float) -> None:
        self._edges, self._centre = _edges(anchor, spacing_mm), anchor.grid.corners().mean(1)
        corners, longest = target.grid.corners(), (anchor.grid.spacing * anchor.grid.shape).max()
        extent = _ROOM * np.maximum(np.ptp(corners, axis=1), longest)
        shape = 8 * np.ceil(extent / spacing_mm / 8).astype(int)
        self._middle = corners.mean(1)
        self._grid = Grid.upright(tuple(shape), spacing_mm, self._middle - spacing_mm * (shape - 1) / 2)
        self._spectrum = scipy.fft.rfftn(_edges(target, spacing_mm).resampled(self._grid).values, axes=(1, 2, 3))

    def _shifted(self, linear: np.ndarray) -> tuple[float, Affine]:
        centred, scale = Affine.taking(self._centre, self._middle, linear), abs(np.linalg.det(linear)) ** (1 / 3)
        turn = np.einsum("kab,ac,lcd,bd->kl", _BASIS, linear / scale, _BASIS, linear / scale).astype(np.float32)
        edges = np.tensordot(turn, self._edges.resampled(self._grid, centred.inverse()).values, 1)
        scores = scipy.fft.irfftn((self._spectrum * scipy.fft.rfftn(edges, axes=(1, 2, 3)).conj()).sum(0))
        shape = np.array(scores.shape)
        steps = (np.array(np.unravel_index(scores.argmax(), scores.shape)) + shape // 2) % shape - shape // 2
        start = Affine.taking(self._centre, self._middle + self._grid.spacing * steps, linear)
        return float(scores.max()) / scale**1.5, start

    def starts(self, linears: Iterable[np.ndarray], count: int) -> list[Affine]:
        """From the anchor to the target: the best few of these rotations, which may scale too, each with its shift."""
        return [start for _, start in sorted(map(self._shifted, linears), key=lambda each: -each[0])[:count]]
