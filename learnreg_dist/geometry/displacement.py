"""Dense deformations."""

from dataclasses import dataclass

import numpy as np

from .. import kernels
from .grid import Grid

STEP_MM = 1 / 256
"""Results are rounded to this."""

_INVERSE_TOLERANCE_MM = 1e-3
_LAST_STEP_FROM_MM = 3e-3  # one more step of Newton's method leaves far less than the tolerance
_INVERSE_ROUNDS = 60


def to_steps(lengths: np.ndarray, step_mm: float) -> np.ndarray:
    """Round float32 lengths in place to a step that is a power of two. Their last bits become 0, and pack well."""
    large = np.float32(1.5 * 2**23 * step_mm)  # beside it, float32 holds whole steps alone; nor does it leave a -0
    lengths += large
    lengths -= large
    return lengths


@dataclass(frozen=True, eq=False)
class Displacement:
    """The map x -> x + vectors(x). Vectors are in mm, of shape (3, X, Y, Z).

    They are trilinear between voxels, and beyond the grid they repeat the nearest voxel.
    """

    grid: Grid
    vectors: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "vectors", np.ascontiguousarray(self.vectors, np.float32))
        if self.vectors.shape != (3, *self.grid.shape):
            raise ValueError(f"vectors of shape {self.vectors.shape} do not fit a grid of shape {self.grid.shape}")

    @classmethod
    def identity(cls, grid: Grid) -> "Displacement":
        return cls(grid, np.zeros((3, *grid.shape), np.float32))

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The vectors at some world points."""
        return kernels.sample(self.vectors, self.grid.locate_points(points)).reshape(np.shape(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points + self.sample(points)

    def resampled(self, grid: Grid) -> "Displacement":
        if grid.matches(self.grid):
            return self
        return Displacement(grid, kernels.sample(self.vectors, self.grid.locate(grid)))

    def in_steps(self) -> np.ndarray:
        return np.rint(self.vectors * np.float32(1 / STEP_MM))

    def rounded(self) -> "Displacement":
        return Displacement(self.grid, self.in_steps() * np.float32(STEP_MM))

    def in_voxels(self) -> np.ndarray:
        """The vectors along the grid's own axes, in voxels."""
        return _turned(self.grid.to_world.inverse().linear, self.vectors)

    @classmethod
    def from_voxels(cls, grid: Grid, offsets: np.ndarray) -> "Displacement":
        return cls(grid, _turned(grid.to_world.linear, offsets))

    def jacobian_determinant(self) -> np.ndarray:
        """Local change of volume, by central differences, of shape (X, Y, Z)."""
        return kernels.jacobian_determinant(self.in_voxels())

    def inverse(self, grid: Grid | None = None) -> "Displacement":
        """The map that undoes this one, on `grid` or on this one's own."""
        grid = grid or self.grid
        vectors = kernels.invert(self.vectors, self.grid.locate(grid), _LAST_STEP_FROM_MM)
        if (voxels := np.flatnonzero(np.isnan(vectors[0]))).size:
            points = grid.to_world(np.stack(np.unravel_index(voxels, grid.shape)))
            vectors.reshape(3, -1)[:, voxels] = self.inverse_map(points) - points
        return Displacement(grid, vectors)

    def image_grid(self) -> Grid:
        """The part of this lattice, or beyond it, that holds the grid and all that the map takes it to."""
        to_voxels = self.grid.to_world.inverse().linear

        def outward(axis: int, end: int) -> int:
            moved = np.tensordot(to_voxels[axis], self.vectors[(slice(None),) * (axis + 1) + (end,)], 1)
            return int(np.ceil(max(moved.max() if end else -moved.min(), 0)))

        before, after = (np.array([outward(axis, end) for axis in range(3)]) for end in (0, -1))
        return self.grid.box(-before, before + self.grid.shape + after)

    def inverse_map(self, points: np.ndarray) -> np.ndarray:
        """The points that this map takes to the given ones, by Newton's method with a step that halves on failure."""
        wanted = np.reshape(points, (3, -1))
        found = wanted - self.sample(wanted)
        error = self(found) - wanted
        active, step = np.arange(wanted.shape[1]), np.ones(wanted.shape[1])
        for _ in range(_INVERSE_ROUNDS):
            distance = np.linalg.norm(error, axis=0)
            unsolved = distance > _INVERSE_TOLERANCE_MM
            active, error, step, distance = active[unsolved], error[:, unsolved], step[unsolved], distance[unsolved]
            if not active.size:
                break
            trial = found[:, active] - step * self._newton_step(found[:, active], error)
            trial_error = self(trial) - wanted[:, active]
            # A point that is stuck at a kink between two cells is let through, to try from the other side.
            accepted = (np.linalg.norm(trial_error, axis=0) < distance) | (step < 0.1)
            found[:, active[accepted]] = trial[:, accepted]
            error, step = np.where(accepted, trial_error, error), np.where(accepted, 1.0, step / 2)
        return found.reshape(np.shape(points))

    def _newton_step(self, points: np.ndarray, error: np.ndarray) -> np.ndarray:
        at = self.grid.locate_points(points)
        ones, to_world = np.ones((1, *at.shape), np.float32), self.grid.to_world.inverse().linear.T
        a, b, c = (
            to_world @ kernels.sample_gradient(component[None], at, ones).reshape(3, -1) + unit[:, None]
            for component, unit in zip(self.vectors, np.eye(3), strict=True)
        )
        columns = np.cross(b, c, axis=0), np.cross(c, a, axis=0), np.cross(a, b, axis=0)
        determinant = (a * columns[0]).sum(0)
        solved = sum(column * part for column, part in zip(columns, error, strict=True))
        return np.where(determinant > 0.02, solved / np.maximum(determinant, 0.02), error)


def _turned(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    matrix = matrix.astype(np.float32)
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return vectors * matrix.diagonal().reshape(3, 1, 1, 1)
    return np.tensordot(matrix, vectors, 1)


def compose(outer: Displacement, inner: Displacement) -> Displacement:
    """The map x -> outer(inner(x)), on inner's grid."""
    return Displacement(
        inner.grid, kernels.compose(outer.vectors, outer.grid.locate(inner.grid, offsets=inner.vectors))
    )
