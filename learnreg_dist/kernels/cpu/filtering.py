"""Separable filters, and local correlation built on them.

A volume is filtered one plane at a time, so all three axes are done while the plane is in cache.
The plane is padded and treated as one long row: the loops are then long enough to vectorise well.
"""

from functools import partial

import numpy as np

from ..threads import in_parts
from .compiling import BOOL, FLOAT, INT, kernel, reads, writes

_BLOCK = 1024  # values per pass, so that what a pass writes is still in L1 for the next
_ZERO, _TWO = np.float32(0), np.float32(2)
_LEAST_MASS = np.float32(1e-6)


@kernel(reads(1), INT, INT, reads(1), writes(1))
def _convolve(source: np.ndarray, start: int, stride: int, taps: np.ndarray, out: np.ndarray) -> None:
    """out[n] = sum over t of taps[|t|] * source[start + n + t * stride]. `taps` has an odd length."""
    for block in range(0, out.shape[0], _BLOCK):
        row = out[block : block + _BLOCK]
        at = start + block
        centre, weight = source[at:], taps[0]
        for k in range(row.shape[0]):
            row[k] = weight * centre[k]
        for tap in range(1, taps.shape[0], 2):
            near, far, step = taps[tap], taps[tap + 1], tap * stride
            a, b = source[at - step :], source[at + step :]
            c, d = source[at - step - stride :], source[at + step + stride :]
            for k in range(row.shape[0]):
                row[k] += near * (a[k] + b[k]) + far * (c[k] + d[k])


@kernel(INT, INT, reads(1), reads(1))
def _scratch(rows: int, count: int, taps_y: np.ndarray, taps_z: np.ndarray) -> np.ndarray:
    return np.empty((2, (rows + 2 * len(taps_y)) * (count + 2 * len(taps_z))), np.float32)


@kernel(reads(1), writes(1))
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(out.shape[0]):
        out[k] = source[k]


@kernel(reads(1), INT, INT, reads(1), reads(1), BOOL, writes(2), writes(1))
def _filter_plane(
    plane: np.ndarray,
    rows: int,
    count: int,
    taps_y: np.ndarray,
    taps_z: np.ndarray,
    zero_outside: bool,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter a flat (rows, count) plane on both axes. `out` may be `plane` itself."""
    pad_y, pad_z = taps_y.shape[0] - 1, taps_z.shape[0] - 1
    width = count + 2 * pad_z
    padded, halfway = scratch[0], scratch[1]
    for j in range(rows + 2 * pad_y):
        row = padded[j * width : (j + 1) * width]
        if zero_outside and not pad_y <= j < rows + pad_y:
            row[:] = _ZERO
            continue
        source = plane[min(max(j - pad_y, 0), rows - 1) * count :]
        _copy(source, row[pad_z : pad_z + count])
        row[:pad_z] = _ZERO if zero_outside else source[0]
        row[pad_z + count :] = _ZERO if zero_outside else source[count - 1]
    _convolve(padded, pad_y * width, width, taps_y, halfway[: rows * width])
    _convolve(halfway, pad_z, 1, taps_z, padded[: rows * width - 2 * pad_z])
    for j in range(rows):
        _copy(padded[j * width :], out[j * count : (j + 1) * count])


@kernel(reads(2), INT, reads(1), BOOL, writes(1))
def _filter_across(planes: np.ndarray, i: int, taps: np.ndarray, zero_outside: bool, out: np.ndarray) -> None:
    """Plane `i` of the volume filtered along its first axis."""
    reach, last = taps.shape[0] - 1, planes.shape[0] - 1
    if reach <= i <= last - reach:
        _convolve(planes.ravel(), i * planes.shape[1], planes.shape[1], taps, out)
        return
    out[:] = _ZERO
    for other in range(i - reach, i + reach + 1):
        if 0 <= other <= last or not zero_outside:
            source, weight = planes[min(max(other, 0), last)], taps[abs(other - i)]
            for k in range(out.shape[0]):
                out[k] += weight * source[k]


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
    scratch = _scratch(rows, count, taps_y, taps_z)
    for channel in range(volume.shape[0]):
        for i in range(first, end):
            plane = out[channel, i]
            _filter_across(volume[channel], i, taps_x, zero_outside, plane)
            _filter_plane(plane, rows, count, taps_y, taps_z, zero_outside, scratch, plane)


@kernel(reads(2), reads(2), reads(2), INT, INT, INT, reads(1), FLOAT, writes(2), writes(3), INT, INT)
def _correlate(
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    rows: int,
    count: int,
    radius: int,
    taps: np.ndarray,
    floor: float,
    squared: np.ndarray,
    partials: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Squared correlation of every window, and its derivatives by the window's moments."""
    planes, size = fixed.shape
    means, ones = np.empty((6, size), np.float32), np.ones(size, np.float32)
    f, m, ff, mm, fm, mass = means[0], means[1], means[2], means[3], means[4], means[5]
    share, scratch = taps[0], _scratch(rows, count, taps, taps)
    for i in range(first, end):
        means[:] = _ZERO
        for other in range(max(i - radius, 0), min(i + radius + 1, planes)):
            a, b, w = fixed[other], moving[other], weights[other] if weights.size else ones
            for k in range(size):
                mass[k] += share * w[k]
                f[k] += share * w[k] * a[k]
                ff[k] += share * w[k] * a[k] * a[k]
            for k in range(size):
                m[k] += share * w[k] * b[k]
                mm[k] += share * w[k] * b[k] * b[k]
                fm[k] += share * w[k] * a[k] * b[k]
        for moment in range(6 if weights.size else 5):
            _filter_plane(means[moment], rows, count, taps, taps, True, scratch, means[moment])
        if weights.size:
            for k in range(size):
                mass[k] = max(mass[k], _LEAST_MASS)
            for moment in range(5):
                mean = means[moment]
                for k in range(size):
                    mean[k] /= mass[k]
        by_fixed, by_moving, constant, score = partials[0, i], partials[1, i], partials[2, i], squared[i]
        for k in range(size):
            ff[k] = max(ff[k] - f[k] * f[k], _ZERO) + floor
        for k in range(size):
            mm[k] = max(mm[k] - m[k] * m[k], _ZERO) + floor
        for k in range(size):
            fm[k] -= f[k] * m[k]
        for k in range(size):
            by_fixed[k] = _TWO * fm[k] / (ff[k] * mm[k])
        for k in range(size):
            score[k] = by_fixed[k] * fm[k] / _TWO
        for k in range(size):
            by_moving[k] = -_TWO * score[k] / mm[k]
        for k in range(size):
            constant[k] = -by_fixed[k] * f[k] - by_moving[k] * m[k]
        if weights.size:
            w = weights[i]
            for k in range(size):
                score[k] *= w[k]
            for term in range(3):
                row = partials[term, i]
                for k in range(size):
                    row[k] *= w[k] / mass[k]


@kernel(reads(2), reads(2), reads(3), INT, INT, reads(1), writes(2), INT, INT)
def _gather_partials(
    fixed: np.ndarray,
    moving: np.ndarray,
    partials: np.ndarray,
    rows: int,
    count: int,
    taps: np.ndarray,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Sum, for every voxel, the derivatives of all the windows that hold it."""
    sums, scratch = np.empty((3, fixed.shape[1]), np.float32), _scratch(rows, count, taps, taps)
    by_fixed, by_moving, constant = sums[0], sums[1], sums[2]
    for i in range(first, end):
        for term in range(3):
            _filter_across(partials[term], i, taps, True, sums[term])
            _filter_plane(sums[term], rows, count, taps, taps, True, scratch, sums[term])
        f, m, row = fixed[i], moving[i], out[i]
        for k in range(row.shape[0]):
            row[k] = by_fixed[k] * f[k] + by_moving[k] * m[k] + constant[k]


def _paired(taps: np.ndarray) -> np.ndarray:
    """`_convolve` takes the taps beside the centre two at a time."""
    return np.append(taps, [0] * (1 - len(taps) % 2)).astype(np.float32)


def convolve(volume: np.ndarray, taps: list[np.ndarray], zero_outside: bool) -> np.ndarray:
    channels, planes, rows, count = volume.shape
    x, y, z = map(_paired, taps)
    out = np.empty((channels, planes, rows * count), np.float32)
    in_parts(partial(_smooth, volume.reshape(out.shape), rows, count, x, y, z, zero_outside, out), planes, out.size)
    return out.reshape(volume.shape)


def local_correlation(
    fixed: np.ndarray, moving: np.ndarray, radius: int, floor: float, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    channels, planes, rows, count = shape = fixed.shape
    fixed, moving = (volume.reshape(channels, planes, -1) for volume in (fixed, moving))
    weights = np.empty((0, 0), np.float32) if weights is None else weights.reshape(planes, -1)
    taps = _paired(np.full(radius + 1, 1 / (2 * radius + 1)))
    squared, derivative = np.empty_like(fixed), np.empty_like(fixed)
    partials = np.empty((3, planes, rows * count), np.float32)
    for f, m, score, out in zip(fixed, moving, squared, derivative, strict=True):
        in_parts(
            partial(_correlate, f, m, weights, rows, count, radius, taps, floor, score, partials), planes, partials.size
        )
        in_parts(partial(_gather_partials, f, m, partials, rows, count, taps, out), planes, partials.size)
    if weights.size:
        derivative *= weights
    return squared.reshape(shape), derivative.reshape(shape)
