"""Where a volume's voxels lie in space."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ..kernels import Array, Positions, Shape
from .affine import Affine


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxel centres. `voxel_to_world` is the 4 × 4 matrix of a NIfTI header."""

    shape: Shape
    voxel_to_world: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        object.__setattr__(self, "voxel_to_world", Affine(self.voxel_to_world).matrix)
        if len(self.shape) != 3 or min(self.shape) < 1:
            raise ValueError(f"a grid needs three sizes above 0, not {self.shape}")
        if not np.isfinite(self.voxel_to_world).all() or np.linalg.matrix_rank(self.voxel_to_world[:3, :3]) < 3:
            raise ValueError("the voxel-to-world matrix is singular or not finite")

    @classmethod
    def upright(cls, shape: Shape, spacing_mm: float, origin: np.ndarray | tuple[float, ...] = (0, 0, 0)) -> "Grid":
        """Cubic voxels whose axes point right, forward and up."""
        return cls(shape, Affine.taking(np.zeros(3), np.asarray(origin), spacing_mm * np.eye(3)).matrix)

    @property
    def to_world(self) -> Affine:
        return Affine(self.voxel_to_world)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.voxel_to_world[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.voxel_to_world, other.voxel_to_world, rtol=0, atol=1e-5)

    def points(self) -> np.ndarray:
        """World position of every voxel, of shape (3, X, Y, Z)."""
        return self.to_world(np.indices(self.shape))

    def corners(self) -> np.ndarray:
        """World positions of the eight corner voxels, of shape (3, 8)."""
        return self.to_world(np.indices((2, 2, 2)).reshape(3, 8) * (np.array(self.shape)[:, None] - 1))

    def box(self, start: np.ndarray | Shape, shape: np.ndarray | Shape) -> "Grid":
        """The same lattice, from voxel `start` on. It may reach beyond this grid."""
        shift = Affine.taking(np.zeros(3), np.asarray(start), np.eye(3))
        return Grid((shape[0], shape[1], shape[2]), (self.to_world @ shift).matrix)

    def moved(self, old_to_new: Affine) -> "Grid":
        """The same voxels, put elsewhere in space."""
        return Grid(self.shape, (old_to_new @ self.to_world).matrix)

    def with_spacing(self, spacing_mm: float | np.ndarray) -> "Grid":
        """A grid with the same first voxel and axes that covers this one."""
        factor = spacing_mm / self.spacing
        shape = np.ceil((np.array(self.shape) - 1) / factor - 1e-4) + 1
        return Grid(tuple(shape), self.voxel_to_world @ np.diag([*factor, 1]))

    def ras_axes(self) -> tuple[tuple[int, ...], tuple[bool, ...]]:
        """The voxel axes nearest to right, forward and up, and whether each points the other way."""
        cosines = self.voxel_to_world[:3, :3] / self.spacing
        order = max(permutations(range(3)), key=lambda axes: np.abs(cosines[range(3), axes]).sum())
        return order, tuple(bool(cosine < 0) for cosine in cosines[range(3), order])

    def locate(self, lattice: "Grid", affine: Affine | None = None, offsets: Array | None = None) -> Positions:
        """Where in this grid ``affine(x + offsets(x))`` lies, for the voxels x of `lattice`. Offsets are in mm."""
        to_voxel = self.to_world.inverse() @ (affine or Affine())
        return Positions(lattice.shape, (to_voxel @ lattice.to_world).matrix[:3], offsets, to_voxel.linear)

    def locate_points(self, points: np.ndarray) -> Positions:
        """Where in this grid some world points lie, as a lattice of shape (1, 1, N)."""
        voxels = self.to_world.inverse()(points).reshape(3, 1, 1, -1).astype(np.float32)
        return Positions(voxels.shape[1:], np.zeros((3, 4)), voxels)
