"""Reading and writing volumes between voxels.

Every kernel works a row at a time. `_locate` turns the row's points into cell indices and fractions, through
`on_axis`, which is the only place where a coordinate becomes an index.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba import types

from ..positions import Positions, Shape
from ..threads import in_parts
from .cells import deposit, interpolate
from .compiling import BOOL, INT, inlined, kernel, reads, writes
from .lanes import (
    LANES,
    Lanes,
    absolute,
    at_least,
    at_most,
    filled,
    first_lanes,
    load,
    load_pairs,
    numbered,
    prefetch,
    store,
    store_indices,
    truncated,
)

_NO_OFFSETS = np.zeros((3, 0, 0, 0), np.float32)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_SHAPE = types.UniTuple(INT, 3)
_PLANES_AHEAD = 3
_STRIP = 24  # rows that go through all planes together, so that what they read stays in the cache


@inlined
def _whole_lanes(count: int) -> int:
    return count + -count % LANES


@inlined
def _strides(shape: Shape) -> tuple[int, int, np.int64]:
    """Steps to the next voxel on each axis; 0 on an axis that has only one."""
    x, y, z = shape
    return y * z * (x > 1), z * (y > 1), np.int64(z > 1)


@inlined
def matrix_rows(matrix: np.ndarray) -> tuple[Any, Any, Any]:
    """As tuples, which stay in registers while arrays are written."""
    x, y, z = matrix[0], matrix[1], matrix[2]
    return (
        (x[0], x[1], x[2], x[3], x[4], x[5], x[6]),
        (y[0], y[1], y[2], y[3], y[4], y[5], y[6]),
        (z[0], z[1], z[2], z[3], z[4], z[5], z[6]),
    )


@inlined
def on_axis(row: Any, size: int, i: int, j: int, k: Lanes, u: Lanes, v: Lanes, w: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Lower corner, fraction, and distance outside (NaN for NaN) of the points (i, j, k) with the offsets (u, v, w)."""
    start = row[0] * np.float32(i) + row[1] * np.float32(j) + row[3]
    position = start + row[2] * k + (row[4] * u + row[5] * v + row[6] * w)
    inside = at_most(at_least(position, 0), size - 1)
    corner = truncated(at_most(inside, max(size - 2, 0)))
    return corner, inside - corner, absolute(position - inside)


@inlined
def _locate(
    shape: Shape,
    matrix: np.ndarray,
    offsets: np.ndarray,
    i: int,
    j: int,
    count: int,
    fades: bool,
    cells: np.ndarray,
    parts: np.ndarray,
) -> None:
    """For a row: fill `cells` with flat indices, parts[:3] with fractions, and maybe parts[3:] with the axes' fades."""
    (dx, dy, _), (to_x, to_y, to_z), width, size = _strides(shape), matrix_rows(matrix), len(cells), offsets.size // 3
    for k in range(0, count, LANES):
        u = v = w = filled(0)
        if size:
            at, live = (i * offsets.shape[2] + j) * count + k, first_lanes(count - k)
            u, v, w = load(offsets, at, live), load(offsets, size + at, live), load(offsets, 2 * size + at, live)
        x, fx, beyond_x = on_axis(to_x, shape[0], i, j, numbered(k), u, v, w)
        y, fy, beyond_y = on_axis(to_y, shape[1], i, j, numbered(k), u, v, w)
        z, fz, beyond_z = on_axis(to_z, shape[2], i, j, numbered(k), u, v, w)
        store_indices(cells, k, x, y, z, dx, dy)
        store(parts, k, fx, LANES)
        store(parts, width + k, fy, LANES)
        store(parts, 2 * width + k, fz, LANES)
        if fades:
            store(parts, 3 * width + k, at_least(1 - beyond_x, 0), LANES)
            store(parts, 4 * width + k, at_least(1 - beyond_y, 0), LANES)
            store(parts, 5 * width + k, at_least(1 - beyond_z, 0), LANES)


@inlined
def trilinear(
    volume: np.ndarray, at: int, cells: np.ndarray, k: int, dx: int, dy: int, x: Lanes, y: Lanes, z: Lanes
) -> tuple:
    """Values at the fractions (x, y, z) of some cells, then the three slopes. What goes unused is optimised away."""
    (a, a1), (b, b1) = load_pairs(volume, at, cells, k), load_pairs(volume, at + dy, cells, k)
    (c, c1), (d, d1) = load_pairs(volume, at + dx, cells, k), load_pairs(volume, at + dx + dy, cells, k)
    a1, b1, c1, d1 = a1 - a, b1 - b, c1 - c, d1 - d
    a, b, c, d = a + z * a1, b + z * b1, c + z * c1, d + z * d1
    near, far = a + y * (b - a), c + y * (d - c)
    near_by_z, far_by_z = a1 + y * (b1 - a1), c1 + y * (d1 - c1)
    by_y = (b - a) + x * ((d - c) - (b - a))
    return near + x * (far - near), far - near, by_y, near_by_z + x * (far_by_z - near_by_z)


@inlined
def _fetch_ahead(volume: np.ndarray, shape: Shape, matrix: np.ndarray, i: int, j: int, count: int) -> None:
    """The voxels under a later row, as it lies without offsets. The processor cannot foresee a deformed row's reads."""
    (dx, dy, _), (to_x, to_y, to_z), later = _strides(shape), matrix_rows(matrix), i + _PLANES_AHEAD
    sparse = abs(to_x[0]) > 1.5  # then the rows and planes between those of the lattice are read too
    for k in range(0, count, LANES if sparse else 2 * LANES):
        x = np.int32(to_x[0] * later + to_x[1] * j + to_x[2] * k + to_x[3])
        y = np.int32(to_y[0] * later + to_y[1] * j + to_y[2] * k + to_y[3])
        at = x * dx + y * dy + np.int32(to_z[0] * later + to_z[1] * j + to_z[2] * k + to_z[3])
        for _ in range(len(volume)):
            prefetch(volume, at)
            if sparse:
                prefetch(volume, at + dy)
                prefetch(volume, at + dx)
                prefetch(volume, at + dx + dy)
            at += volume.shape[1]


@kernel(reads(2), _SHAPE, reads(2), reads(4), BOOL, BOOL, writes(4), INT, INT)
def _sample(
    volume: np.ndarray,
    shape: Shape,
    matrix: np.ndarray,
    offsets: np.ndarray,
    zero_outside: bool,
    add_offsets: bool,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    channels, planes, columns, count = out.shape
    (dx, dy, _), size, width, whole = _strides(shape), planes * columns * count, _whole_lanes(count), first_lanes(LANES)
    cells, parts = np.empty(width, np.uint32), np.empty((6, width), np.float32)
    for strip in range(0, columns, _STRIP):
        for i in range(first, end):
            for j in range(strip, min(strip + _STRIP, columns)):
                if planes > _PLANES_AHEAD:
                    _fetch_ahead(volume, shape, matrix, i, j, count)
                _locate(shape, matrix, offsets, i, j, count, zero_outside, cells, parts)
                for channel in range(channels):
                    for k in range(0, count, LANES):
                        at, x = channel * size + (i * columns + j) * count + k, load(parts, k, whole)
                        y, z = load(parts, width + k, whole), load(parts, 2 * width + k, whole)
                        value = trilinear(volume, channel * volume.shape[1], cells, k, dx, dy, x, y, z)[0]
                        if zero_outside:
                            for axis in range(3, 6):
                                value *= load(parts, axis * width + k, whole)
                        if add_offsets:
                            value += load(offsets, at, first_lanes(count - k))
                        store(out, at, value, count - k)


@kernel(reads(2), _SHAPE, reads(2), reads(4), reads(4), writes(4))
def _sample_gradient(
    volume: np.ndarray, shape: Shape, matrix: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    channels, rows, columns, count = weights.shape
    cells, parts = np.empty(_whole_lanes(count), np.uint32), np.empty((6, _whole_lanes(count)), np.float32)
    fx, fy, fz = parts[0], parts[1], parts[2]
    dx, dy, _ = _strides(shape)
    for i in range(rows):
        for j in range(columns):
            _locate(shape, matrix, offsets, i, j, count, True, cells, parts)
            ox, oy, oz = out[0, i, j], out[1, i, j], out[2, i, j]
            for channel in range(channels):
                v, weight = volume[channel], weights[channel, i, j]
                for k in range(count):
                    _, sx, sy, sz = interpolate(v, cells[k], dx, dy, fx[k], fy[k], fz[k])
                    ox[k] += weight[k] * sx
                    oy[k] += weight[k] * sy
                    oz[k] += weight[k] * sz
            for axis in range(3):
                row, fade = out[axis, i, j], parts[3 + axis]
                for k in range(count):
                    row[k] = row[k] if fade[k] == _ONE else _ZERO


@kernel(reads(4), _SHAPE, reads(2), reads(4), writes(2))
def _splat(values: np.ndarray, shape: Shape, matrix: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    channels, rows, columns, count = values.shape
    cells, parts = np.empty(_whole_lanes(count), np.uint32), np.empty((6, _whole_lanes(count)), np.float32)
    fx, fy, fz = parts[0], parts[1], parts[2]
    dx, dy, _ = _strides(shape)
    for i in range(rows):
        for j in range(columns):
            _locate(shape, matrix, offsets, i, j, count, True, cells, parts)
            for channel in range(channels):
                v, row = out[channel], values[channel, i, j]
                for first in range(4):  # neighbours write overlapping pairs, which stalls if done back to back
                    for k in range(first, count, 4):
                        if row[k] != _ZERO:
                            deposit(v, cells[k], dx, dy, fx[k], fy[k], fz[k], row[k])


@kernel(_SHAPE, reads(2), reads(4), writes(3, INT))
def _nearest(shape: Shape, matrix: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    rows, columns, count = out.shape
    cells, parts = np.empty(_whole_lanes(count), np.uint32), np.empty((6, _whole_lanes(count)), np.float32)
    strides = _strides(shape)
    for i in range(rows):
        for j in range(columns):
            _locate(shape, matrix, offsets, i, j, count, True, cells, parts)
            for k in range(count):
                cell, inside = np.int64(cells[k]), True
                for axis in range(3):
                    cell += strides[axis] * (parts[axis, k] >= _HALF)
                    inside &= parts[3 + axis, k] >= _HALF
                out[i, j, k] = cell if inside else -1


@kernel(reads(1, types.int32), _SHAPE, reads(2), reads(4), reads(3, types.int32), writes(3), writes(4))
def _label_match(
    labels: np.ndarray,
    shape: Shape,
    matrix: np.ndarray,
    offsets: np.ndarray,
    wanted: np.ndarray,
    share: np.ndarray,
    gradient: np.ndarray,
) -> None:
    rows, columns, count = wanted.shape
    cells, parts = np.empty(_whole_lanes(count), np.uint32), np.empty((6, _whole_lanes(count)), np.float32)
    dx, dy, dz = _strides(shape)
    hits = np.empty(8, np.float32)
    for i in range(rows):
        for j in range(columns):
            _locate(shape, matrix, offsets, i, j, count, True, cells, parts)
            for k in range(count):
                for corner in range(8):
                    cell = np.int64(cells[k]) + (corner >> 2) * dx + (corner >> 1 & 1) * dy + (corner & 1) * dz
                    hits[corner] = labels[cell] == wanted[i, j, k]
                share[i, j, k], sx, sy, sz = interpolate(hits, 0, 4, 2, parts[0, k], parts[1, k], parts[2, k])
                gradient[0, i, j, k] = sx if parts[3, k] == _ONE else _ZERO
                gradient[1, i, j, k] = sy if parts[4, k] == _ONE else _ZERO
                gradient[2, i, j, k] = sz if parts[5, k] == _ONE else _ZERO


def _lookup(shape: Shape, at: Positions) -> tuple[Shape, np.ndarray, np.ndarray]:
    if not 0 < math.prod(shape) < 2**32 or max(shape) > 2**24:
        raise ValueError(f"cannot sample a volume of shape {shape}")
    offsets = _NO_OFFSETS if at.offsets is None else np.ascontiguousarray(at.offsets, np.float32)
    return (shape[0], shape[1], shape[2]), at.matrix, offsets


def _flat(volume: np.ndarray) -> np.ndarray:
    """One row per channel. A cell is two voxels deep, so a volume that is not gets a spare value to read."""
    rows = volume.reshape(len(volume), -1)
    return rows if volume.shape[3] > 1 else np.pad(rows, ((0, 0), (0, 1)))


def sample(volume: np.ndarray, at: Positions, zero_outside: bool, add_offsets: bool = False) -> np.ndarray:
    out, places = np.empty((len(volume), *at.shape), np.float32), _lookup(volume.shape[1:], at)
    in_parts(partial(_sample, _flat(volume), *places, zero_outside, add_offsets, out), at.shape[0], out.size)
    return out


def compose(outer: np.ndarray, at: Positions) -> np.ndarray:
    return sample(outer, at, False, True)


def sample_gradient(volume: np.ndarray, at: Positions, weights: np.ndarray) -> np.ndarray:
    out = np.zeros((3, *at.shape), np.float32)
    _sample_gradient(_flat(volume), *_lookup(volume.shape[1:], at), weights, out)
    if volume.shape[3] == 1:
        out[2] = 0
    return out


def splat(values: np.ndarray, at: Positions, shape: Shape) -> np.ndarray:
    rows = _flat(np.zeros((len(values), *shape), np.float32))
    _splat(values, *_lookup(shape, at), rows)
    return rows[:, : np.prod(shape)].reshape(len(values), *shape)


def nearest_voxels(shape: Shape, at: Positions) -> np.ndarray:
    out = np.empty(at.shape, np.int64)
    _nearest(*_lookup(shape, at), out)
    return out


def label_match(labels: np.ndarray, at: Positions, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    share, gradient = np.empty(at.shape, np.float32), np.empty((3, *at.shape), np.float32)
    labels, wanted = (np.ascontiguousarray(array, np.int32) for array in (labels, wanted))
    _label_match(labels.ravel(), *_lookup(labels.shape, at), wanted, share, gradient)
    return share, gradient
