"""Whole-field arithmetic in one pass, where NumPy would make temporaries."""

import numpy as np

from ..threads import in_parts
from .compiling import FLOAT, kernel, reads, writes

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


@kernel(writes(2), FLOAT, FLOAT)
def _saturate(vectors: np.ndarray, gain: float, limit: float) -> None:
    x, y, z, knee = vectors[0], vectors[1], vectors[2], (gain / limit) * (gain / limit)
    for k in range(x.shape[0]):
        scale = gain / np.sqrt(np.float32(1) + knee * (x[k] * x[k] + y[k] * y[k] + z[k] * z[k]))
        x[k] *= scale
        y[k] *= scale
        z[k] *= scale


def saturate(vectors: np.ndarray, gain: float, limit: float) -> None:
    _saturate(vectors.reshape(3, -1, copy=False), gain, limit)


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
