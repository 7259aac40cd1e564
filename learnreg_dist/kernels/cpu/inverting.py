"""Inverting a deformation on a lattice, by Newton's method.

A row starts from the two rows before it, so most points need one or two steps. Each step is made for all of the row's
unsolved points in turn, in loops that LLVM can vectorise.
"""

from functools import partial

import numpy as np
from numba import types

from ..positions import Positions, Shape
from ..threads import in_parts
from .cells import interpolate
from .compiling import FLOAT, INT, kernel, reads, writes
from .sampling import _SHAPE, _clamp, _flat, _lookup, _strides

_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)
_LEAST_DETERMINANT = np.float32(0.02)
_ROUNDS, _FULL_STEPS = 24, 6  # half steps follow, which end a point's cycle between two cells


@kernel(reads(2), _SHAPE, reads(2), reads(1), reads(2), INT, writes(1, types.uint32), writes(2), writes(2))
def _read(
    vectors: np.ndarray,
    shape: Shape,
    matrix: np.ndarray,
    start: np.ndarray,
    state: np.ndarray,
    count: int,
    cells: np.ndarray,
    parts: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found` with each component's value and three slopes, and parts[3:] with 0 on an axis that a point left."""
    x, y, z, along = state[0], state[1], state[2], state[3]
    cells[:count] = 0
    for axis in range(3):
        first, step, a, b, c = start[axis], matrix[axis, 2], matrix[axis, 4], matrix[axis, 5], matrix[axis, 6]
        fraction, inside, size = parts[axis], parts[3 + axis], shape[axis]
        for k in range(count):
            fraction[k] = first + step * along[k] + (a * x[k] + b * y[k] + c * z[k])
        for k in range(count):
            corner, part, outside_by = _clamp(fraction[k], size)
            cells[k] = np.uint32(cells[k] * np.uint32(size) + np.uint32(corner))
            fraction[k] = part
            inside[k] = _ONE if outside_by == _ZERO and size > 1 else _ZERO
    fx, fy, fz = parts[0], parts[1], parts[2]
    dx, dy, _ = _strides(shape)
    for channel in range(3):
        v, row = vectors[channel], 4 * channel
        value, sx, sy, sz = found[row], found[row + 1], found[row + 2], found[row + 3]
        for k in range(count):
            value[k], sx[k], sy[k], sz[k] = interpolate(v, cells[k], dx, dy, fx[k], fy[k], fz[k])


@kernel(reads(2), reads(2), reads(2), reads(2), INT, writes(2), writes(2))
def _newton(
    matrix: np.ndarray,
    state: np.ndarray,
    parts: np.ndarray,
    found: np.ndarray,
    count: int,
    rows: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Fill steps[:3] with the Newton step, and steps[3] with the squared error before it. `rows` is scratch."""
    gx, gy, gz = parts[3], parts[4], parts[5]
    for channel in range(3):
        value, sx, sy, sz = found[4 * channel], found[4 * channel + 1], found[4 * channel + 2], found[4 * channel + 3]
        for axis in range(3):
            a, b, c, unit = matrix[0, 4 + axis], matrix[1, 4 + axis], matrix[2, 4 + axis], np.float32(axis == channel)
            entry = rows[3 * channel + axis]
            for k in range(count):
                entry[k] = unit + a * sx[k] * gx[k] + b * sy[k] * gy[k] + c * sz[k] * gz[k]
        error, now = rows[9 + channel], state[channel]
        for k in range(count):
            error[k] = now[k] + value[k]
    u, v, w = rows[9], rows[10], rows[11]
    for axis in range(3):  # Cramer's rule
        after, last, step = (axis + 1) % 3, (axis + 2) % 3, steps[axis]
        a0, a1, a2, b0, b1, b2 = (
            rows[axis],
            rows[3 + axis],
            rows[6 + axis],
            rows[after],
            rows[3 + after],
            rows[6 + after],
        )
        c0, c1, c2 = rows[last], rows[3 + last], rows[6 + last]
        for k in range(count):
            p, q, r = b1[k] * c2[k] - b2[k] * c1[k], b2[k] * c0[k] - b0[k] * c2[k], b0[k] * c1[k] - b1[k] * c0[k]
            determinant = a0[k] * p + a1[k] * q + a2[k] * r
            step[k] = (u[k] * p + v[k] * q + w[k] * r) / max(determinant, _LEAST_DETERMINANT)
    squared = steps[3]
    for k in range(count):
        squared[k] = u[k] * u[k] + v[k] * v[k] + w[k] * w[k]


@kernel(reads(2), _SHAPE, reads(2), FLOAT, writes(4), writes(3, types.boolean), INT, INT)
def _invert(
    vectors: np.ndarray,
    shape: Shape,
    matrix: np.ndarray,
    tolerance: float,
    out: np.ndarray,
    unsolved: np.ndarray,
    first: int,
    end: int,
) -> None:
    columns, size = out.shape[2:]
    cells, start = np.empty(size, np.uint32), np.empty(3, np.float32)
    state, steps, parts = (
        np.empty((4, size), np.float32),
        np.empty((4, size), np.float32),
        np.empty((6, size), np.float32),
    )
    found, rows = np.empty((12, size), np.float32), np.empty((12, size), np.float32)
    x, y, z, along, sx, sy, sz, squared = state[0], state[1], state[2], state[3], steps[0], steps[1], steps[2], steps[3]
    for i in range(first, end):
        for j in range(columns):
            for axis in range(3):
                start[axis] = matrix[axis, 0] * np.float32(i) + matrix[axis, 1] * np.float32(j) + matrix[axis, 3]
                guess, last, before = state[axis], out[axis, i, max(j - 1, 0)], out[axis, i, max(j - 2, 0)]
                for k in range(size):
                    guess[k] = _TWO * last[k] - before[k] if j else _ZERO
            for k in range(size):
                along[k] = np.int32(k)
            ox, oy, oz, count = out[0, i, j], out[1, i, j], out[2, i, j], size
            for attempt in range(_ROUNDS):
                _read(vectors, shape, matrix, start, state, count, cells, parts, found)
                _newton(matrix, state, parts, found, count, rows, steps)
                share, left = np.float32(1.0 if attempt < _FULL_STEPS else 0.5), np.uint32(0)
                for k in range(count):
                    at = np.uint32(along[k])
                    ox[at] = x[left] = x[k] - share * sx[k]
                    oy[at] = y[left] = y[k] - share * sy[k]
                    oz[at] = z[left] = z[k] - share * sz[k]
                    along[left] = along[k]
                    left = np.uint32(left + np.uint32(not squared[k] <= tolerance * tolerance))
                count = left
                if not count:
                    break
            for k in range(count):
                at = np.uint32(along[k])
                ox[at], oy[at], oz[at], unsolved[i, j, at] = _ZERO, _ZERO, _ZERO, True


def invert(vectors: np.ndarray, at: Positions, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    out, unsolved = np.empty((3, *at.shape), np.float32), np.zeros(at.shape, bool)
    shape, matrix, _ = _lookup(vectors.shape[1:], at)
    in_parts(partial(_invert, _flat(vectors), shape, matrix, tolerance, out, unsolved), at.shape[0], out.size)
    return out, unsolved
