"""Inverting a deformation on a lattice, by Newton's method.

A row starts from the two rows before it, so most points need two steps.
"""

from functools import partial

import numpy as np

from ..positions import Positions, Shape
from ..threads import in_parts
from .compiling import FLOAT, INT, inlined, kernel, reads, writes
from .differences import dot, solved
from .lanes import LANES, Lanes, all_of, filled, first_lanes, load, numbered, store, store_indices, where
from .sampling import _SHAPE, _flat, _lookup, _strides, matrix_rows, on_axis, trilinear

_LEAST_DETERMINANT = 0.02
_ROUNDS, _FULL_STEPS = 24, 6  # half steps follow, which end a point's cycle between two cells


@inlined
def _column(slopes: tuple, x: Lanes, y: Lanes, z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """How the three components change when the position does by (x, y, z)."""
    a, b, c = slopes
    return dot(a[1:], (x, y, z)), dot(b[1:], (x, y, z)), dot(c[1:], (x, y, z))


@inlined
def _guess(out: np.ndarray, at: int, j: int, live: Lanes) -> Lanes:
    if j == 0:
        return filled(0)
    count = out.shape[3]
    guess = 2 * load(out, at - count, live) - load(out, at - min(j, 2) * count, live)
    return where(guess < np.inf, guess, 0)


@kernel(reads(2), _SHAPE, reads(2), FLOAT, writes(4), INT, INT)
def _invert(
    vectors: np.ndarray, shape: Shape, matrix: np.ndarray, tolerance: float, out: np.ndarray, first: int, end: int
) -> None:
    _, planes, columns, count = out.shape
    (dx, dy, dz), size, (to_x, to_y, to_z) = _strides(shape), planes * columns * count, matrix_rows(matrix)
    cells = np.empty(LANES, np.uint32)
    for i in range(first, end):
        for j in range(columns):
            for k in range(0, count, LANES):
                at, live, along = (i * columns + j) * count + k, first_lanes(count - k), numbered(k)
                u, v, w = _guess(out, at, j, live), _guess(out, size + at, j, live), _guess(out, 2 * size + at, j, live)
                close = live
                for attempt in range(_ROUNDS):
                    x, fx, beyond_x = on_axis(to_x, shape[0], i, j, along, u, v, w)
                    y, fy, beyond_y = on_axis(to_y, shape[1], i, j, along, u, v, w)
                    z, fz, beyond_z = on_axis(to_z, shape[2], i, j, along, u, v, w)
                    store_indices(cells, 0, x, y, z, dx, dy)
                    found = (
                        trilinear(vectors, 0, cells, 0, dx, dy, fx, fy, fz),
                        trilinear(vectors, vectors.shape[1], cells, 0, dx, dy, fx, fy, fz),
                        trilinear(vectors, 2 * vectors.shape[1], cells, 0, dx, dy, fx, fy, fz),
                    )
                    gx, gy, gz = where(beyond_x > 0, 0, 1), where(beyond_y > 0, 0, 1), where(beyond_z > 0, 0, dz)
                    a = _column(found, gx * to_x[4], gy * to_y[4], gz * to_z[4])
                    b = _column(found, gx * to_x[5], gy * to_y[5], gz * to_z[5])
                    c = _column(found, gx * to_x[6], gy * to_y[6], gz * to_z[6])
                    a, b, c = (a[0] + 1, a[1], a[2]), (b[0], b[1] + 1, b[2]), (c[0], c[1], c[2] + 1)
                    error = u + found[0][0], v + found[1][0], w + found[2][0]
                    step, share = solved(a, b, c, error, _LEAST_DETERMINANT), 1.0 if attempt < _FULL_STEPS else 0.5
                    u, v, w = u - share * step[0], v - share * step[1], w - share * step[2]
                    close = where(live, dot(error, error), 0) <= tolerance * tolerance
                    if all_of(close):
                        break
                store(out, at, where(close, u, np.nan), count - k)
                store(out, size + at, where(close, v, np.nan), count - k)
                store(out, 2 * size + at, where(close, w, np.nan), count - k)


def invert(vectors: np.ndarray, at: Positions, tolerance: float) -> np.ndarray:
    out, (shape, matrix, _) = np.empty((3, *at.shape), np.float32), _lookup(vectors.shape[1:], at)
    in_parts(partial(_invert, _flat(vectors), shape, matrix, tolerance, out), at.shape[0], out.size)
    return out
