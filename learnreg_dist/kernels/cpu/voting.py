"""Weighted votes for labels, with a few slots for each voxel in place of a volume for each label."""

import numpy as np
from numba import types

from .compiling import INT, kernel, reads, writes


@kernel(reads(1, types.int32), reads(1), reads(1, INT), INT, writes(2, types.int32), writes(2))
def cast_votes(
    labels: np.ndarray, weights: np.ndarray, voxels: np.ndarray, shift: int, candidates: np.ndarray, tallies: np.ndarray
) -> None:
    last, slots = min(len(labels), len(weights)) - 1, candidates.shape[1]
    for row in range(len(voxels)):
        label, weight = labels[min(max(voxels[row] + shift, 0), last)], weights[min(max(voxels[row], 0), last)]
        weakest = 0
        for slot in range(slots):
            if candidates[row, slot] == label:
                tallies[row, slot] += weight
                break
            if tallies[row, slot] < tallies[row, weakest]:
                weakest = slot
        else:
            if weight > tallies[row, weakest]:
                candidates[row, weakest], tallies[row, weakest] = label, weight
