"""Separable filters, and local correlation built on them.

A volume is filtered one plane at a time, so all three axes are done while the plane is in cache.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..threads import in_parts
from .compiling import BOOL, FLOAT, INT, inlined, kernel, reads, writes
from .lanes import LANES, Lanes, at_least, filled, first_lanes, load, store, where

Line = tuple[int, int, int, int, int]
"""Its start and length, the stride to the next line, and how many lines lie before it and after it."""

_LEAST_MASS = 1e-6
_GROUP = 4  # lines that are filtered together, and so share their loads


@inlined
def _short_taps(taps: np.ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The usual filters reach two or three voxels, and their loops are unrolled."""
    return filled(taps[0]), filled(taps[1]), filled(taps[2]), filled(taps[3] if len(taps) > 3 else 0)


@inlined
def _filter_line(
    source: np.ndarray, line: Line, taps: np.ndarray, zero_outside: bool, out: np.ndarray, to: int, room: int
) -> None:
    """out[to + k] = sum over t of taps[|t|] * source[start + k + t * stride]. Up to `room` values may be written."""
    (start, count, stride, before, after), reach = line, len(taps) - 1
    least, most = (-min(reach, before), min(reach, after)) if zero_outside else (-reach, reach)
    for k in range(0, count, 4 * LANES):
        a = b = c = d = filled(0)
        left = count - k
        for tap in range(least, most + 1):
            at, weight = start + k + min(max(tap, -before), after) * stride, taps[abs(tap)]
            a += weight * load(source, at, first_lanes(left))
            b += weight * load(source, at + LANES, first_lanes(left - LANES))
            c += weight * load(source, at + 2 * LANES, first_lanes(left - 2 * LANES))
            d += weight * load(source, at + 3 * LANES, first_lanes(left - 3 * LANES))
        store(out, to + k, a, room - k)
        if left > LANES:
            store(out, to + k + LANES, b, room - k - LANES)
        if left > 2 * LANES:
            store(out, to + k + 2 * LANES, c, room - k - 2 * LANES)
        if left > 3 * LANES:
            store(out, to + k + 3 * LANES, d, room - k - 3 * LANES)


@kernel(reads(2), INT, INT, reads(1), BOOL, writes(2), INT, INT)
def _filter_lines(
    source: np.ndarray, first: int, end: int, taps: np.ndarray, zero_outside: bool, out: np.ndarray, to: int, width: int
) -> None:
    """Some lines of a matrix, filtered along its first axis. In `out` they lie `width` apart, with lanes to spare."""
    (lines, count), reach, i = source.shape, len(taps) - 1, first
    while i < end:
        if not (2 <= reach <= min(3, i, lines - i - _GROUP) and i + _GROUP <= end):
            _filter_line(source, (i * count, count, count, i, lines - 1 - i), taps, zero_outside, out, to, width)
            i, to = i + 1, to + width
            continue
        w0, w1, w2, w3 = _short_taps(taps)
        for k in range(0, count, LANES):
            at, live = i * count + k, first_lanes(count - k)
            b, c = load(source, at - 2 * count, live), load(source, at - count, live)
            d, e = load(source, at, live), load(source, at + count, live)
            f, g = load(source, at + 2 * count, live), load(source, at + 3 * count, live)
            h, n = load(source, at + 4 * count, live), load(source, at + 5 * count, live)
            one, two = w0 * d + w1 * (c + e) + w2 * (b + f), w0 * e + w1 * (d + f) + w2 * (c + g)
            three, four = w0 * f + w1 * (e + g) + w2 * (d + h), w0 * g + w1 * (f + h) + w2 * (e + n)
            if reach == 3:
                a, p = load(source, at - 3 * count, live), load(source, at + 6 * count, live)
                one, two, three, four = (
                    one + w3 * (a + g),
                    two + w3 * (b + h),
                    three + w3 * (c + n),
                    four + w3 * (d + p),
                )
            store(out, to + k, one, LANES)
            store(out, to + width + k, two, LANES)
            store(out, to + 2 * width + k, three, LANES)
            store(out, to + 3 * width + k, four, LANES)
        i, to = i + _GROUP, to + _GROUP * width


@kernel(reads(2), reads(1), reads(1), BOOL, writes(2), writes(1))
def _filter_plane(
    plane: np.ndarray, taps_y: np.ndarray, taps_z: np.ndarray, zero_outside: bool, padded: np.ndarray, out: np.ndarray
) -> None:
    """Filter a plane on both axes. `out` may be the same memory. `padded` is from `_padded`."""
    (rows, count), width, reach, whole = plane.shape, padded.shape[1], len(taps_z) - 1, first_lanes(LANES)
    _filter_lines(plane, 0, rows, taps_y, zero_outside, padded, reach, width)
    for j in range(rows):
        first = filled(0 if zero_outside else padded[j, reach])
        last = filled(0 if zero_outside else padded[j, reach + count - 1])
        for k in range(0, reach, LANES):
            store(
                padded, j * width + k, where(first_lanes(reach - k), first, load(padded, j * width + k, whole)), LANES
            )
            store(padded, j * width + reach + count + k, last, LANES)
    if not 2 <= reach <= 3:
        for j in range(rows):
            _filter_line(
                padded, (j * width + reach, count, 1, reach, reach), taps_z, True, out, j * count, (rows - j) * count
            )
        return
    w0, w1, w2, w3 = _short_taps(taps_z)
    for j in range(rows):
        for k in range(0, count, LANES):
            at, to = j * width + reach + k, j * count + k
            total = w0 * load(padded, at, whole) + w1 * (load(padded, at - 1, whole) + load(padded, at + 1, whole))
            total += w2 * (load(padded, at - 2, whole) + load(padded, at + 2, whole))
            if reach == 3:
                total += w3 * (load(padded, at - 3, whole) + load(padded, at + 3, whole))
            store(out, to, total, rows * count - to)  # what runs over into the next row is then written again


@kernel(INT, INT, reads(1))
def _padded(rows: int, count: int, taps_z: np.ndarray) -> np.ndarray:
    return np.zeros((rows, count + 2 * len(taps_z) + 2 * LANES), np.float32)


@kernel(reads(3), INT, INT, reads(1), reads(1), reads(1), BOOL, writes(3), INT, INT)
def _smooth(
    volume: np.ndarray,
    rows: int,
    count: int,
    taps_x: np.ndarray,
    taps_y: np.ndarray,
    taps_z: np.ndarray,
    zero_outside: bool,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    size = rows * count
    group, padded = np.empty((_GROUP, size + LANES), np.float32), _padded(rows, count, taps_z)
    for channel in range(volume.shape[0]):
        for start in range(first * _GROUP, min(end * _GROUP, volume.shape[1]), _GROUP):
            stop = min(start + _GROUP, volume.shape[1])
            _filter_lines(volume[channel], start, stop, taps_x, zero_outside, group, 0, size + LANES)
            for i in range(start, stop):
                plane = group[i - start, :size].reshape(rows, count)
                _filter_plane(plane, taps_y, taps_z, zero_outside, padded, out[channel, i])


@kernel(reads(2), reads(2), reads(2), INT, INT, reads(1), FLOAT, writes(2), writes(3), INT, INT)
def _correlate(
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    rows: int,
    count: int,
    taps: np.ndarray,
    floor: float,
    squared: np.ndarray,
    partials: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Squared correlation of every window, and its derivatives by the window's moments."""
    (planes, size), radius, weighted = fixed.shape, len(taps) - 1, weights.size > 0
    means, padded, share = np.empty((6, size), np.float32), _padded(rows, count, taps), filled(taps[0])
    for i in range(first, end):
        for k in range(0, size, LANES):
            live = first_lanes(size - k)
            f = m = ff = mm = fm = mass = filled(0)
            for other in range(max(i - radius, 0), min(i + radius + 1, planes)):
                at = other * size + k
                a, b = load(fixed, at, live), load(moving, at, live)
                w = share * load(weights, at, live) if weighted else share
                f, m, ff, mm, fm, mass = f + w * a, m + w * b, ff + w * a * a, mm + w * b * b, fm + w * a * b, mass + w
            store(means, k, f, size - k)
            store(means, size + k, m, size - k)
            store(means, 2 * size + k, ff, size - k)
            store(means, 3 * size + k, mm, size - k)
            store(means, 4 * size + k, fm, size - k)
            if weighted:
                store(means, 5 * size + k, mass, size - k)
        for moment in range(5 + weighted):
            _filter_plane(means[moment].reshape(rows, count), taps, taps, True, padded, means[moment])
        for k in range(0, size, LANES):
            at, live = i * size + k, first_lanes(size - k)
            w = per_mass = filled(1)
            if weighted:
                w, per_mass = load(weights, at, live), 1 / at_least(load(means, 5 * size + k, live), _LEAST_MASS)
            f, m = per_mass * load(means, k, live), per_mass * load(means, size + k, live)
            ff = at_least(per_mass * load(means, 2 * size + k, live) - f * f, 0) + floor
            mm = at_least(per_mass * load(means, 3 * size + k, live) - m * m, 0) + floor
            fm = per_mass * load(means, 4 * size + k, live) - f * m
            ratio = w * fm / (ff * mm)
            by_fixed = 2 * ratio * per_mass
            by_moving = 0 - by_fixed * fm / mm
            store(squared, at, ratio * fm, size - k)
            store(partials, at, by_fixed, size - k)
            store(partials, fixed.size + at, by_moving, size - k)
            store(partials, 2 * fixed.size + at, 0 - by_fixed * f - by_moving * m, size - k)


@kernel(reads(2), reads(2), reads(2), reads(3), INT, INT, reads(1), FLOAT, writes(2), INT, INT)
def _gather_partials(
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    partials: np.ndarray,
    rows: int,
    count: int,
    taps: np.ndarray,
    gain: float,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Sum, for every voxel, the derivatives of all the windows that hold it."""
    planes, size = fixed.shape
    width = size + LANES
    sums, padded = np.empty((3, _GROUP, width), np.float32), _padded(rows, count, taps)
    for start in range(first * _GROUP, min(end * _GROUP, planes), _GROUP):
        stop = min(start + _GROUP, planes)
        for term in range(3):
            _filter_lines(partials[term], start, stop, taps, True, sums[term], 0, width)
        for i in range(start, stop):
            for term in range(3):
                plane = sums[term, i - start, :size]
                _filter_plane(plane.reshape(rows, count), taps, taps, True, padded, plane)
            for k in range(0, size, LANES):
                at, own, live = i * size + k, (i - start) * width + k, first_lanes(size - k)
                total = load(sums, own, live) * load(fixed, at, live) + load(sums, 2 * _GROUP * width + own, live)
                total = gain * (total + load(sums, _GROUP * width + own, live) * load(moving, at, live))
                store(out, at, total * load(weights, at, live) if weights.size else total, size - k)


def _in_groups(work: Callable[[int, int], None], planes: int, values: int) -> None:
    """Threads get whole groups, so that the sums are taken in one order however many there are."""
    in_parts(work, -(-planes // _GROUP), values)


def convolve(volume: np.ndarray, taps: list[np.ndarray], zero_outside: bool) -> np.ndarray:
    channels, planes, rows, count = volume.shape
    out = np.empty((channels, planes, rows * count), np.float32)
    _in_groups(partial(_smooth, volume.reshape(out.shape), rows, count, *taps, zero_outside, out), planes, out.size)
    return out.reshape(volume.shape)


def local_correlation(
    fixed: np.ndarray, moving: np.ndarray, radius: int, floor: float, weights: np.ndarray | None, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    channels, planes, rows, count = shape = fixed.shape
    fixed, moving = (volume.reshape(channels, planes, -1) for volume in (fixed, moving))
    weights = np.empty((0, 0), np.float32) if weights is None else weights.reshape(planes, -1)
    window = rows, count, np.full(radius + 1, 1 / (2 * radius + 1), np.float32)
    squared, derivative = np.empty_like(fixed), np.empty_like(fixed)
    partials = np.empty((3, planes, rows * count), np.float32)
    for f, m, score, out in zip(fixed, moving, squared, derivative, strict=True):
        in_parts(partial(_correlate, f, m, weights, *window, floor, score, partials), planes, partials.size)
        _in_groups(partial(_gather_partials, f, m, weights, partials, *window, gain, out), planes, partials.size)
    return squared.reshape(shape), derivative.reshape(shape)
