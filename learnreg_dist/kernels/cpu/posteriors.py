"""Classes that are known on a coarse grid, decided again at each voxel of a fine image."""

import numpy as np
from numba import types

from .compiling import FLOAT, kernel, reads, writes

_SURE = 0.97
_WIDEST_GAP = np.float32(4)  # in sigmas. A lesion's intensity must not outweigh a prior that is all but sure


@kernel(reads(4, types.uint8), reads(4))
def _sure_cells(candidates: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """The class of each cell whose eight corners are all but sure of the same one, and -1 for the others."""
    size_x, size_y, size_z, _ = candidates.shape
    sure = np.full((size_x, size_y, size_z), -1, np.int16)
    for a, b, c in np.ndindex(size_x - 1, size_y - 1, size_z - 1):
        agreed = True
        for corner in range(8):
            p, q, r = a + (corner >> 2), b + (corner >> 1 & 1), c + (corner & 1)
            agreed &= (candidates[p, q, r, 0] == candidates[a, b, c, 0]) & (priors[p, q, r, 0] > _SURE)
        if agreed:
            sure[a, b, c] = candidates[a, b, c, 0]
    return sure


@kernel(
    *(reads(4, types.uint8), reads(4), reads(2), reads(3), reads(2), FLOAT, reads(2)),
    *(writes(3, types.uint8), writes(4), writes(1, types.float64)),
)
def classify(
    candidates: np.ndarray,
    priors: np.ndarray,
    matrix: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    sigma: float,
    table: np.ndarray,
    best: np.ndarray,
    expected: np.ndarray,
    totals: np.ndarray,
) -> None:
    size_x, size_y, size_z, slots = candidates.shape
    odds, met = np.zeros(256, np.float32), np.empty(8 * slots, np.uint8)
    sure = _sure_cells(candidates, priors)
    for i, j, k in np.ndindex(values.shape):
        x = matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3]
        y = matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3]
        z = matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3]
        if not (0 <= x < size_x - 1 and 0 <= y < size_y - 1 and 0 <= z < size_z - 1):
            continue
        a, b, c, count = int(x), int(y), int(z), 0
        only = sure[a, b, c]
        if only >= 0:
            best[i, j, k] = only
            totals[only] += 1
            for column in range(len(expected)):
                expected[column, i, j, k] = table[only, column]
            continue
        for corner in range(8):
            p, q, r = a + (corner >> 2), b + (corner >> 1 & 1), c + (corner & 1)
            weight = (1 - abs(x - p)) * (1 - abs(y - q)) * (1 - abs(z - r))
            for slot in range(slots):
                name, prior = candidates[p, q, r, slot], np.float32(weight * priors[p, q, r, slot])
                if prior > 1e-6:
                    if odds[name] == 0:
                        met[count] = name
                        count += 1
                    odds[name] += prior
        total, most = np.float32(0), np.float32(0)
        for place in range(count):
            name = met[place]
            if count > 1:
                gap = min(abs(values[i, j, k] - means[name, 0]), abs(values[i, j, k] - means[name, 1])) / sigma
                odds[name] *= np.exp(np.float32(-0.5) * (gap * gap if gap < _WIDEST_GAP else _WIDEST_GAP * _WIDEST_GAP))
            total += odds[name]
            if odds[name] > most:
                best[i, j, k], most = name, odds[name]
        for place in range(count):
            name = met[place]
            share, odds[name] = odds[name] / total, 0
            totals[name] += share
            for column in range(len(expected)):
                expected[column, i, j, k] += share * table[name, column]
