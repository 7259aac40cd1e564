"""Decision trees whose nodes compare the difference of two values of a volume with a threshold."""

import numpy as np
from numba import types

from .compiling import kernel, reads, writes

_INDEX, _NODE = types.int64, types.int32


@kernel(reads(1), reads(1, _INDEX), reads(1, _NODE), reads(2, _INDEX), reads(1), reads(2, _NODE), writes(2, _NODE))
def _descend(
    values: np.ndarray,
    starts: np.ndarray,
    roots: np.ndarray,
    offsets: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
    leaves: np.ndarray,
) -> None:
    last = len(values) - 1
    for tree in range(len(roots)):
        for point in range(len(starts)):
            node, child = -1, roots[tree]
            while node < child < len(children):  # whatever a file holds, this ends and stays in bounds
                node = child
                first = min(max(starts[point] + offsets[node, 0], 0), last)
                second = min(max(starts[point] + offsets[node, 1], 0), last)
                child = children[node, np.int64(values[first] - values[second] > thresholds[node])]
            leaves[tree, point] = node


def descend_trees(values: np.ndarray, starts: np.ndarray, roots: np.ndarray, *nodes: np.ndarray) -> np.ndarray:
    leaves = np.empty((len(roots), len(starts)), np.int32)
    _descend(values, starts, roots, *nodes, leaves)
    return leaves
