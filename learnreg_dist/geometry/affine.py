"""Affine maps of space."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Affine:
    """The map x -> matrix @ (x, 1), with a 4 × 4 matrix. With no argument, the identity."""

    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", np.array(self.matrix, np.float64))
        if self.matrix.shape != (4, 4):
            raise ValueError(f"an affine needs a 4 × 4 matrix, not one of shape {self.matrix.shape}")

    @classmethod
    def taking(cls, source: np.ndarray, target: np.ndarray, linear: np.ndarray) -> "Affine":
        """The map with this 3 × 3 linear part that takes the point `source` to the point `target`."""
        matrix = np.eye(4)
        matrix[:3, :3] = linear
        matrix[:3, 3] = target - linear @ source
        return cls(matrix)

    @property
    def linear(self) -> np.ndarray:
        return self.matrix[:3, :3]

    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix))

    def __matmul__(self, inner: "Affine") -> "Affine":
        return Affine(self.matrix @ inner.matrix)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        flat = np.reshape(points, (3, -1))
        return (self.linear @ flat + self.matrix[:3, 3:]).reshape(np.shape(points))
