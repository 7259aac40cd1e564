"""Cubic B-spline interpolation. Few runs need it, so it is compiled when it is first imported."""

from functools import partial

import numpy as np
from scipy import ndimage

from ..positions import Positions
from ..threads import in_parts
from .compiling import INT, inlined, kernel, reads, writes
from .sampling import _NO_OFFSETS, _locate, _whole_lanes

_SIXTH, _ONE = np.float32(1 / 6), np.float32(1)


@inlined
def _weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Of the four coefficients around a point that lies the fraction t past the second."""
    s = _ONE - t
    first, last = s * s * s * _SIXTH, t * t * t * _SIXTH
    second = np.float32(2 / 3) - t * t + np.float32(3) * last
    return first, second, _ONE - first - second - last, last


@kernel(reads(3), reads(2), reads(4), writes(3), INT, INT)
def _sample(padded: np.ndarray, matrix: np.ndarray, offsets: np.ndarray, out: np.ndarray, first: int, end: int) -> None:
    shape = padded.shape[0] - 3, padded.shape[1] - 3, padded.shape[2] - 3
    count, plane, line = out.shape[2], np.uint32(shape[1] * shape[2]), np.uint32(shape[2])
    cells, parts = np.empty(_whole_lanes(count), np.uint32), np.empty((6, _whole_lanes(count)), np.float32)
    for i in range(first, end):
        for j in range(out.shape[1]):
            _locate(shape, matrix, offsets, i, j, count, True, cells, parts)
            for k in range(count):
                fade, total = parts[3, k] * parts[4, k] * parts[5, k], np.float32(0)
                if fade > 0:
                    x, y, z = cells[k] // plane, cells[k] % plane // line, cells[k] % line
                    along_x, along_y, (p, q, r, s) = _weights(parts[0, k]), _weights(parts[1, k]), _weights(parts[2, k])
                    for a in range(4):
                        for b in range(4):
                            row = padded[np.int64(x) + a, np.int64(y) + b, np.int64(z) :]
                            total += along_x[a] * along_y[b] * (p * row[0] + q * row[1] + r * row[2] + s * row[3])
                out[i, j, k] = fade * total


def sample_cubic(values: np.ndarray, at: Positions) -> np.ndarray:
    """Of a volume of shape (X, Y, Z), which is mirrored at its border, as in ITK, and fades to 0 beyond it."""
    coefficients = ndimage.spline_filter(values, 3, np.float32, "mirror")
    padded = np.ascontiguousarray(np.pad(coefficients, (1, 2), "reflect"))
    offsets = _NO_OFFSETS if at.offsets is None else np.ascontiguousarray(at.offsets, np.float32)
    out = np.empty(at.shape, np.float32)
    in_parts(partial(_sample, padded, at.matrix, offsets, out), at.shape[0], 8 * out.size)
    return out
