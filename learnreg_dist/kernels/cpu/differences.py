"""Central differences, and what is built on the Jacobian matrix of a displacement.

Beyond its border a volume repeats its last voxel, as it does for sampling.
"""

from functools import partial

import numpy as np

from ..threads import in_parts
from .compiling import BOOL, FLOAT, INT, inlined, kernel, reads, writes
from .lanes import LANES, Lanes, at_least, at_most, binary_exponent, filled, first_lanes, load, numbered, store, where

_HALF, _LOG_2 = np.float32(0.5), np.log(2)


@inlined
def _neighbours(shape: tuple, i: int, j: int, k: int) -> tuple:
    """For `_gradient` at eight voxels from (i, j, k) on: steps back and forth on two axes, and masks for the third."""
    _, planes, rows, count = shape
    lanes, left = numbered(0), min(count - k, LANES + 1)
    steps = rows * count * (i > 0), rows * count * (i < planes - 1), count * (j > 0), count * (j < rows - 1)
    return steps, (lanes < left, (lanes < left) & (lanes >= (0 if k else 1)), lanes < left - 1)


@inlined
def _gradient(volume: np.ndarray, at: int, neighbours: tuple) -> tuple[Lanes, Lanes, Lanes]:
    (back, forth, up, down), (live, has_before, has_after) = neighbours
    centre = load(volume, at, live)
    before = where(has_before, load(volume, at - 1, has_before), centre)
    after = where(has_after, load(volume, at + 1, has_after), centre)
    by_x = load(volume, at + forth, live) - load(volume, at - back, live)
    by_y = load(volume, at + down, live) - load(volume, at - up, live)
    return 0.5 * by_x, 0.5 * by_y, 0.5 * (after - before)


@kernel(reads(4), reads(4), FLOAT, FLOAT, BOOL, writes(4), INT, INT)
def _weighted_gradient(
    volume: np.ndarray,
    weights: np.ndarray,
    scale: float,
    shift: float,
    add: bool,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    channels, planes, rows, count = volume.shape
    size = planes * rows * count
    for i in range(first, end):
        for j in range(rows):
            for k in range(0, count, LANES):
                at, around = (i * rows + j) * count + k, _neighbours(volume.shape, i, j, k)
                live = around[1][0]
                x = y = z = filled(0)
                if add:
                    x, y, z = load(out, at, live), load(out, size + at, live), load(out, 2 * size + at, live)
                for channel in range(channels):
                    weight = scale * load(weights, channel * size + at, live) + shift
                    by_x, by_y, by_z = _gradient(volume, channel * size + at, around)
                    x, y, z = x + weight * by_x, y + weight * by_y, z + weight * by_z
                store(out, at, x, count - k)
                store(out, size + at, y, count - k)
                store(out, 2 * size + at, z, count - k)


@kernel(reads(3), reads(4), writes(3))
def _spread(scalars: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Add the adjoint of the gradient, applied to scalars * vectors, to `out`."""
    planes, rows, count = out.shape
    flux = np.empty(count, np.float32)
    for i in range(planes):
        for j in range(rows):
            scalar, own = scalars[i, j], out[i, j]
            for axis, before, after, first in (
                (0, out[max(i - 1, 0), j], out[min(i + 1, planes - 1), j], 0),
                (1, out[i, max(j - 1, 0)], out[i, min(j + 1, rows - 1)], 0),
                (2, own[:-1], own[1:], 1),
            ):
                vector, shifted = vectors[axis, i, j], flux[first:]
                for k in range(count):
                    flux[k] = _HALF * scalar[k] * vector[k]
                for k in range(count - first):
                    after[k] += flux[k]
                for k in range(count - first):
                    before[k] -= shifted[k]
            own[0] -= flux[0]
            own[count - 1] += flux[count - 1]


@inlined
def cross(a: tuple, b: tuple) -> tuple[Lanes, Lanes, Lanes]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def dot(a: tuple, b: tuple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def solved(a: tuple, b: tuple, c: tuple, vector: tuple, floor: float) -> tuple[Lanes, Lanes, Lanes]:
    """The inverse of the matrix with the columns a, b and c, times a vector: Cramer's rule."""
    first = cross(b, c)
    scale = 1 / at_least(dot(a, first), floor)
    return scale * dot(vector, first), scale * dot(vector, cross(c, a)), scale * dot(vector, cross(a, b))


@inlined
def _jacobian(offsets: np.ndarray, at: int, neighbours: tuple) -> tuple[tuple, tuple, tuple]:
    """Its rows."""
    size = offsets.size // 3
    a, b, c = _gradient(offsets, at, neighbours)
    d, e, f = _gradient(offsets, size + at, neighbours)
    g, h, n = _gradient(offsets, 2 * size + at, neighbours)
    return (a + 1, b, c), (d, e + 1, f), (g, h, n + 1)


@inlined
def _log(value: Lanes) -> Lanes:
    """By the series of 2 artanh(t), to the precision of float32."""
    rest, exponent = binary_exponent(value)
    t = (rest - 1) / (rest + 1)
    tt = t * t
    return _LOG_2 * exponent + t * (2 + tt * (2 / 3 + tt * (2 / 5 + tt * (2 / 7))))


@kernel(reads(4), FLOAT, writes(3), INT, INT)
def _determinant(offsets: np.ndarray, log_from: float, out: np.ndarray, first: int, end: int) -> None:
    _, rows, count = out.shape
    for i in range(first, end):
        for j in range(rows):
            for k in range(0, count, LANES):
                at = (i * rows + j) * count + k
                a, b, c = _jacobian(offsets, at, _neighbours(offsets.shape, i, j, k))
                determinant = dot(a, cross(b, c))
                if log_from:  # the last term keeps a NaN
                    determinant = _log(at_least(determinant, log_from)) + 0 * determinant
                store(out, at, determinant, count - k)


@kernel(reads(4), reads(4), BOOL, FLOAT, writes(4))
def _solve(offsets: np.ndarray, vectors: np.ndarray, transposed: bool, floor: float, out: np.ndarray) -> None:
    _, planes, rows, count = out.shape
    size = planes * rows * count
    for i in range(planes):
        for j in range(rows):
            for k in range(0, count, LANES):
                at, around = (i * rows + j) * count + k, _neighbours(offsets.shape, i, j, k)
                (a, b, c), live = _jacobian(offsets, at, around), around[1][0]
                if not transposed:
                    a, b, c = (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])
                vector = load(vectors, at, live), load(vectors, size + at, live), load(vectors, 2 * size + at, live)
                x, y, z = solved(a, b, c, vector, floor)
                store(out, at, x, count - k)
                store(out, size + at, y, count - k)
                store(out, 2 * size + at, z, count - k)


@inlined
def _edge(offsets: np.ndarray, at: int, step: int, live: Lanes, unit: tuple) -> tuple[Lanes, Lanes, Lanes]:
    size = offsets.size // 3
    x = load(offsets, at + step, live) - load(offsets, at, live)
    y = load(offsets, size + at + step, live) - load(offsets, size + at, live)
    z = load(offsets, 2 * size + at + step, live) - load(offsets, 2 * size + at, live)
    return x + unit[0], y + unit[1], z + unit[2]


@kernel(reads(4), writes(3), INT, INT)
def _least_corner(offsets: np.ndarray, out: np.ndarray, first: int, end: int) -> None:
    rows, count = offsets.shape[2:]
    dx, dy = rows * count, count
    for i in range(first, end):
        for j in range(rows - 1):
            for k in range(0, count - 1, LANES):
                at, live, least = i * dx + j * dy + k, first_lanes(count - 1 - k), filled(np.inf)
                for x in range(2):
                    for y in range(2):
                        c = _edge(offsets, at + x * dx + y * dy, 1, live, (0, 0, 1))
                        for z in range(2):
                            a = _edge(offsets, at + y * dy + z, dx, live, (1, 0, 0))
                            b = _edge(offsets, at + x * dx + z, dy, live, (0, 1, 0))
                            least = at_most(dot(a, cross(b, c)), least)
                store(out, at, least, count - 1 - k)


def least_corner_determinant(offsets: np.ndarray) -> np.ndarray:
    out = np.full(offsets.shape[1:], np.inf, np.float32)
    in_parts(partial(_least_corner, offsets, out), len(out) - 1, offsets.size)
    return out


def weighted_gradient(
    volume: np.ndarray, weights: np.ndarray, scale: float, shift: float, total: np.ndarray | None
) -> np.ndarray:
    out = np.empty((3, *volume.shape[1:]), np.float32) if total is None else total
    in_parts(partial(_weighted_gradient, volume, weights, scale, shift, total is not None, out), out.shape[1], out.size)
    return out


def gradient_adjoint(scalars: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.zeros(scalars.shape, np.float32)
    for channel, into in zip(scalars, out, strict=True):
        _spread(channel, vectors, into)
    return out


def log_jacobian(offsets: np.ndarray, floor: float) -> np.ndarray:
    out = np.empty(offsets.shape[1:], np.float32)
    in_parts(partial(_determinant, offsets, floor, out), len(out), offsets.size)
    return out


def jacobian_determinant(offsets: np.ndarray) -> np.ndarray:
    return log_jacobian(offsets, 0)  # no floor, and so no log


def solve_jacobian(offsets: np.ndarray, vectors: np.ndarray, transposed: bool, floor: float) -> np.ndarray:
    out = np.empty(vectors.shape, np.float32)
    _solve(offsets, vectors, transposed, floor, out)
    return out
