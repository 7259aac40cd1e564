"""Whole-field arithmetic in one pass, where NumPy would make temporaries."""

import numpy as np

from ..threads import in_parts
from .compiling import FLOAT, kernel, reads, writes
from .lanes import LANES, filled, first_lanes, load, square_root, store, summed

_RUN = 4096  # threads part the values only where a vector instruction would too


@kernel(writes(1), FLOAT, reads(1), FLOAT)
def _accumulate(total: np.ndarray, keep: float, term: np.ndarray, scale: float) -> None:
    for k in range(total.shape[0]):
        total[k] = keep * total[k] + scale * term[k]


@kernel(reads(2))
def _longest_squared(vectors: np.ndarray) -> float:
    x, y, z = vectors[0], vectors[1], vectors[2]
    longest = np.zeros(256, np.float32)
    for start in range(0, x.shape[0], longest.shape[0]):
        a, b, c = x[start:], y[start:], z[start:]
        for k in range(min(longest.shape[0], a.shape[0])):
            squared = a[k] * a[k] + b[k] * b[k] + c[k] * c[k]
            longest[k] = squared if squared > longest[k] else longest[k]
    found = longest[0]
    for value in longest:
        found = max(found, value)
    return found


@kernel(reads(2), FLOAT, FLOAT, writes(2), FLOAT)
def _saturate(vectors: np.ndarray, gain: float, limit: float, total: np.ndarray, keep: float) -> None:
    size, knee = vectors.shape[1], (gain / limit) * (gain / limit)
    for k in range(0, size, LANES):
        live = first_lanes(size - k)
        x, y, z = load(vectors, k, live), load(vectors, size + k, live), load(vectors, 2 * size + k, live)
        scale = gain / square_root(1 + knee * (x * x + y * y + z * z))
        for at, part in ((k, x), (size + k, y), (2 * size + k, z)):
            store(total, at, scale * part + keep * load(total, at, live), size - k)


@kernel(reads(2), reads(2), reads(1), FLOAT, writes(2))
def _squared_difference(
    fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray, gain: float, out: np.ndarray
) -> float:
    (channels, size), total = fixed.shape, 0.0
    for channel in range(channels):
        for block in range(0, size, _RUN):
            squares = filled(0)
            for k in range(block, min(block + _RUN, size), LANES):
                at, live = channel * size + k, first_lanes(size - k)
                difference = load(moving, at, live) - load(fixed, at, live)
                weighted = gain * difference * load(weights, k, live) if weights.size else gain * difference
                squares += weighted * difference
                store(out, at, 2 * weighted, size - k)
            total += summed(squares)
    return total


def squared_difference(
    fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray | None, gain: float
) -> tuple[float, np.ndarray]:
    derivative, rows = np.empty_like(fixed), (len(fixed), -1)
    weights = np.empty(0, np.float32) if weights is None else weights.ravel()
    return _squared_difference(
        fixed.reshape(rows), moving.reshape(rows), weights, gain, derivative.reshape(rows)
    ), derivative


def saturate(vectors: np.ndarray, gain: float, limit: float, total: np.ndarray, keep: float) -> None:
    _saturate(vectors.reshape(3, -1), gain, limit, total.reshape(3, -1, copy=False), keep)


def accumulate(total: np.ndarray, term: np.ndarray, keep: float, scale: float) -> None:
    into, more = total.reshape(-1, copy=False), term.ravel()
    runs, run = -(-into.size // _RUN), _RUN
    in_parts(
        lambda first, end: _accumulate(into[first * run : end * run], keep, more[first * run :], scale),
        runs,
        into.size // 4,
    )


def longest(vectors: np.ndarray) -> float:
    return float(np.sqrt(_longest_squared(vectors.reshape(3, -1))))
