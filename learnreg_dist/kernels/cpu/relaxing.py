"""Easing folded cells one at a time, which leaves all around them as it is."""

import numpy as np
from numba import types

from .compiling import FLOAT, INT, inlined, kernel, reads, writes


@inlined
def _edge(offsets: np.ndarray, i: int, j: int, k: int, a: int, b: int, c: int) -> tuple[float, float, float]:
    """The image of the edge from a voxel to the next along (a, b, c)."""
    return (
        a + offsets[0, i + a, j + b, k + c] - offsets[0, i, j, k],
        b + offsets[1, i + a, j + b, k + c] - offsets[1, i, j, k],
        c + offsets[2, i + a, j + b, k + c] - offsets[2, i, j, k],
    )


@inlined
def _is_folded(offsets: np.ndarray, i: int, j: int, k: int, floor: float) -> bool:
    for corner in range(8):
        a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
        u = _edge(offsets, i, j + b, k + c, 1, 0, 0)
        v = _edge(offsets, i + a, j, k + c, 0, 1, 0)
        w = _edge(offsets, i + a, j + b, k, 0, 0, 1)
        normal = v[1] * w[2] - v[2] * w[1], v[2] * w[0] - v[0] * w[2], v[0] * w[1] - v[1] * w[0]
        if u[0] * normal[0] + u[1] * normal[1] + u[2] * normal[2] < floor:
            return True
    return False


@inlined
def _ease_corners(offsets: np.ndarray, i: int, j: int, k: int) -> None:
    """Each goes a quarter of the way to the mean of its six neighbours."""
    for corner in range(8):
        x, y, z = i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1)
        for axis in range(3):
            around = offsets[axis, x - 1, y, z] + offsets[axis, x, y - 1, z] + offsets[axis, x, y, z - 1]
            around += offsets[axis, x + 1, y, z] + offsets[axis, x, y + 1, z] + offsets[axis, x, y, z + 1]
            offsets[axis, x, y, z] += (around / 6 - offsets[axis, x, y, z]) / 4


@kernel(writes(4), reads(2, types.int64), FLOAT, INT)
def ease_folds(offsets: np.ndarray, folded: np.ndarray, floor: float, rounds: int) -> None:
    _, size_x, size_y, size_z = offsets.shape
    queued = np.zeros((size_x, size_y, size_z), np.bool_)
    cells = [(each[0], each[1], each[2]) for each in folded]
    for _ in range(rounds):
        suspects, cells = cells, cells[:0]
        for i, j, k in suspects:
            queued[i, j, k] = False
            inner = 0 < i < size_x - 2 and 0 < j < size_y - 2 and 0 < k < size_z - 2
            if inner and _is_folded(offsets, i, j, k, floor):
                _ease_corners(offsets, i, j, k)
                for near in range(27):
                    cell = i + near // 9 - 1, j + near // 3 % 3 - 1, k + near % 3 - 1
                    if not queued[cell]:
                        queued[cell] = True
                        cells.append(cell)
