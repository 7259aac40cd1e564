"""Where a kernel reads or writes a volume."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A float32 NumPy array or torch tensor. Volumes have the shape (channels, X, Y, Z)."""

Shape: TypeAlias = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Positions:
    """A lattice of points, in the voxel coordinates of some volume.

    Point (i, j, k) lies at ``index_matrix @ (i, j, k, 1) + offset_matrix @ offsets[:, i, j, k]``.
    The points are never built as an array, which is what keeps sampling free of temporaries.
    """

    shape: Shape
    index_matrix: np.ndarray = field(default_factory=lambda: np.eye(3, 4))
    offsets: Array | None = None
    offset_matrix: np.ndarray = field(default_factory=lambda: np.eye(3))

    def __post_init__(self) -> None:
        if self.offsets is not None and tuple(self.offsets.shape) != (3, *self.shape):
            raise ValueError(f"offsets of shape {tuple(self.offsets.shape)} do not fit a lattice of {self.shape}")

    @classmethod
    def shifted(cls, offsets: Array, scale: float = 1.0) -> "Positions":
        """Every voxel, moved by ``scale * offsets`` voxels."""
        return cls(tuple(offsets.shape[1:]), offsets=offsets, offset_matrix=scale * np.eye(3))

    @property
    def matrix(self) -> np.ndarray:
        """Both matrices side by side, 3 × 7."""
        with np.errstate(over="ignore"):
            return np.hstack([self.index_matrix[:3], self.offset_matrix]).astype(np.float32)
