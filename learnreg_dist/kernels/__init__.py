"""The hot loops, behind one interface: NumPy arrays go to numba, torch tensors stay on their device.

Volumes are float32, of shape (channels, X, Y, Z), and all lengths are in voxels. Beyond its border
a volume repeats its last voxel, unless `zero_outside` is set. Shapes are checked here because the
compiled loops do not check indices; with that done, no value, be it NaN or Inf, can lead one astray.
"""

import importlib
from collections.abc import Sequence
from functools import cache, lru_cache
from types import ModuleType

import numpy as np

from .positions import Array, Positions, Shape
from .threads import on_threads, thread_count

__all__ = ["Array", "Positions", "Shape", "on_threads", "thread_count"]

_GAUSSIAN_REACH = 3.0  # in standard deviations


@cache
def _module(name: str) -> ModuleType:
    return importlib.import_module(name, __name__)


def _backend(array: Array) -> ModuleType:
    return _module(".cpu" if isinstance(array, np.ndarray) else ".tensors")


def _ready(array: Array, *shape: int | None) -> Array:
    """The array as dense float32, if it has this shape. None matches any size above 0."""
    fits = len(array.shape) == len(shape) and all(
        size > 0 and wanted in (None, size) for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        raise ValueError(f"expected an array of shape {shape}, not {tuple(array.shape)}")
    return np.ascontiguousarray(array, np.float32) if isinstance(array, np.ndarray) else array.float()


def _volume(array: Array, channels: int | None = None) -> Array:
    return _ready(array, channels, None, None, None)


def _in_place(total: Array, *shape: int) -> Array:
    if tuple(total.shape) != shape or (isinstance(total, np.ndarray) and _ready(total, *shape) is not total):
        raise ValueError(f"expected a dense float32 array of shape {shape} to add to")
    return total


def load() -> None:
    """Compile the CPU kernels now, or load them from the cache, rather than at their first use."""
    _backend(np.empty(0))


def to_device(array: np.ndarray, device: str | None) -> Array:
    """The array where the kernels should work on it: None is numba, anything else a torch device."""
    if device is None:
        return array
    import torch

    return torch.tensor(np.ascontiguousarray(array), device=device)


def to_numpy(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.detach().cpu().numpy()


def zeros(shape: Sequence[int], like: Array) -> Array:
    return np.zeros(shape, np.float32) if isinstance(like, np.ndarray) else like.new_zeros(tuple(shape))


def dot(first: Array, second: Array) -> float:
    if isinstance(first, np.ndarray):
        return float(np.einsum("...z,...z->...", first, second).sum(dtype=np.float64))
    return float((first * second).sum())


def sample(volume: Array, at: Positions, *, zero_outside: bool = False) -> Array:
    """Trilinear values of the volume."""
    return _backend(volume).sample(_volume(volume), at, zero_outside)


def compose(outer: Array, at: Positions) -> Array:
    """``at.offsets + sample(outer, at)``: the displacement that follows the offsets with `outer`."""
    if at.offsets is None:
        raise ValueError("the positions have no offsets")
    return _backend(outer).compose(_volume(outer, 3), at)


def sample_gradient(volume: Array, at: Positions, weights: Array) -> Array:
    """Derivative of ``sum(weights * sample(volume, at))`` by each point's position."""
    return _backend(volume).sample_gradient(_volume(volume), at, _ready(weights, len(volume), *at.shape))


def splat(values: Array, at: Positions, shape: Shape) -> Array:
    """Share each point's value among the voxels around it: the adjoint of `sample`."""
    return _backend(values).splat(_ready(values, None, *at.shape), at, shape)


def nearest_voxels(shape: Shape, at: Positions) -> Array:
    """Flat index of the voxel that holds each point, or -1 outside the volume."""
    return _backend(np.empty(0) if at.offsets is None else at.offsets).nearest_voxels(shape, at)


def invert(vectors: np.ndarray, at: Positions, tolerance: float) -> np.ndarray:
    """The offsets that `vectors` undoes, or NaN where none was found. It runs on the CPU alone.

    With them as ``at.offsets``, ``offsets + sample(vectors, at)`` is within about `tolerance` of 0.
    """
    return _backend(vectors).invert(_volume(vectors, 3), at, tolerance)


def label_match(labels: Array, at: Positions, wanted: Array) -> tuple[Array, Array]:
    """Trilinear share of each point that has the label wanted there, and its derivative by position."""
    if len(labels.shape) != 3 or tuple(wanted.shape) != tuple(at.shape):
        raise ValueError(f"labels of shapes {tuple(labels.shape)} and {tuple(wanted.shape)} do not fit {at.shape}")
    return _backend(labels).label_match(labels, at, wanted)


@lru_cache(maxsize=64)
def _gaussian_taps(sigma: float) -> np.ndarray:
    reach = int(_GAUSSIAN_REACH * sigma + 0.5)
    if reach == 0:
        return np.ones(1, np.float32)
    taps = np.exp(-0.5 * (np.arange(reach + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def smooth(volume: Array, sigma: float | Sequence[float] | np.ndarray, *, zero_outside: bool = False) -> Array:
    """Gaussian blur, with one sigma or one per axis. It is self-adjoint when `zero_outside` is set."""
    taps = [_gaussian_taps(float(each)) for each in np.broadcast_to(sigma, 3)]
    return _backend(volume).convolve(_volume(volume), taps, zero_outside)


def local_correlation(
    fixed: Array, moving: Array, radius: int, floor: float, weights: Array | None = None, *, gain: float = 1.0
) -> tuple[Array, Array]:
    """Squared correlation in the cube around each voxel, and `gain` times the derivative of its sum by `moving`.

    `floor` is added to both variances, so that flat regions score 0. `weights`, of shape (X, Y, Z), says how
    much each voxel counts: in the windows that hold it, and as the centre of its own.
    """
    weights = None if weights is None else _ready(weights, *fixed.shape[1:])
    return _backend(fixed).local_correlation(_volume(fixed), _ready(moving, *fixed.shape), radius, floor, weights, gain)


def squared_difference(fixed: Array, moving: Array, weights: Array | None, gain: float) -> tuple[float, Array]:
    """The sum of ``gain * weights * (moving - fixed)**2``, and its derivative by `moving`."""
    weights = None if weights is None else _ready(weights, *fixed.shape[1:])
    return _backend(fixed).squared_difference(_volume(fixed), _ready(moving, *fixed.shape), weights, gain)


def weighted_gradient(
    volume: Array, weights: Array, *, scale: float = 1.0, shift: float = 0.0, total: Array | None = None
) -> Array:
    """Sum over channels of ``scale * weights + shift`` times the central-difference gradient, of shape (3, X, Y, Z).

    If `total` is given, this is added to it in place.
    """
    total = None if total is None else _in_place(total, 3, *volume.shape[1:])
    return _backend(volume).weighted_gradient(_volume(volume), _ready(weights, *volume.shape), scale, shift, total)


def gradient_adjoint(weights: Array, vectors: Array) -> Array:
    """Derivative of ``sum(vectors * weighted_gradient(volume, weights))`` by the volume."""
    return _backend(weights).gradient_adjoint(_volume(weights), _ready(vectors, 3, *weights.shape[1:]))


def jacobian_determinant(offsets: Array) -> Array:
    """Determinant of the Jacobian matrix J of x -> x + offsets(x), of shape (X, Y, Z)."""
    return _backend(offsets).jacobian_determinant(_volume(offsets, 3))


def log_jacobian(offsets: Array, floor: float) -> Array:
    """Its logarithm. Determinants below `floor`, which is above 0, count as `floor`."""
    return _backend(offsets).log_jacobian(_volume(offsets, 3), floor)


def least_corner_determinant(offsets: Array) -> Array:
    """Least determinant of the trilinear map at the corners of the cell that starts at each voxel; Inf if none does.

    Central differences average these, and so can miss a fold that this finds.
    """
    return _backend(offsets).least_corner_determinant(_volume(offsets, 3))


def solve_jacobian(offsets: Array, vectors: Array, *, transposed: bool = False, floor: float = 0.02) -> Array:
    """Inverse of J, or of its transpose, times the vectors. Determinants below `floor` count as `floor`."""
    return _backend(offsets).solve_jacobian(_volume(offsets, 3), _ready(vectors, *offsets.shape), transposed, floor)


def accumulate(total: Array, term: Array, *, keep: float = 1.0, scale: float = 1.0) -> Array:
    """Set `total` to ``keep * total + scale * term``, in place, and return it."""
    _backend(total).accumulate(total, _ready(term, *total.shape), keep, scale)
    return total


def saturate(vectors: Array, gain: float, limit: float, *, total: Array | None = None, keep: float = 0.0) -> Array:
    """Multiply short vectors by `gain`, and level long ones off smoothly at the length `limit`.

    It is done in place; or else `total` becomes the result plus `keep` times itself.
    """
    vectors = _volume(vectors, 3)
    total = vectors if total is None else _in_place(total, *vectors.shape)
    _backend(vectors).saturate(vectors, gain, limit, total, keep)
    return total


def longest(vectors: Array) -> float:
    """Length of the longest vector that is not NaN."""
    return _backend(vectors).longest(_volume(vectors, 3))


def descend_trees(
    values: np.ndarray,
    starts: np.ndarray,
    roots: np.ndarray,
    offsets: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
) -> np.ndarray:
    """The leaf that each start reaches in each tree, of shape (trees, starts). It runs on the CPU alone.

    A node passes on to its second child if ``values[start + offset[0]] - values[start + offset[1]]`` is above its
    threshold, and else to its first. Children come after their parents; a leaf has none that do.
    """
    if not offsets.shape == children.shape == (len(thresholds), 2):
        raise ValueError("every node needs two offsets, a threshold and two children")
    return _backend(values).descend_trees(
        _ready(values, None),
        np.ascontiguousarray(starts, np.int64),
        np.ascontiguousarray(roots, np.int32),
        np.ascontiguousarray(offsets, np.int64),
        _ready(thresholds, None),
        np.ascontiguousarray(children, np.int32),
    )


def cast_votes(
    labels: np.ndarray, weights: np.ndarray, voxels: np.ndarray, shift: int, candidates: np.ndarray, tallies: np.ndarray
) -> None:
    """At each flat index of `voxels`, add its weight to the label that lies `shift` further on. On the CPU alone.

    `candidates` and `tallies` have a row of slots for each voxel. A new label takes the weakest, if it outweighs that.
    """
    if not (candidates.shape == tallies.shape and len(tallies) == len(voxels) and tallies.shape[1] and labels.size):
        raise ValueError("every voxel needs a row of candidates and one of tallies")
    labels, voxels = np.ascontiguousarray(labels, np.int32).ravel(), np.ascontiguousarray(voxels, np.int64)
    _backend(tallies).cast_votes(labels, _ready(weights.ravel(), None), voxels, shift, candidates, tallies)


def classify(
    candidates: np.ndarray,
    priors: np.ndarray,
    at: Positions,
    values: np.ndarray,
    means: np.ndarray,
    sigma: float,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bayes' rule at each point, from trilinear priors and a Gaussian likelihood of its value. On the CPU alone.

    `candidates` and `priors` are (X, Y, Z, N): the N likeliest classes of each coarse voxel. `table` has a row for each
    class, and `means` a row of two, of which the nearer counts. Gives the likeliest classes, the table's columns
    weighted by the posteriors, and each class's summed posterior. Beyond the coarse grid all three are 0.
    """
    if at.offsets is not None or candidates.max() >= len(means):
        raise ValueError("the positions must be an affine lattice, and every class needs a mean")
    table, totals = _ready(table, len(means), table.shape[1]) if table.size else table, np.zeros(len(means))
    best, expected = np.zeros(at.shape, np.uint8), np.zeros((table.shape[1], *at.shape), np.float32)
    coarse = (
        np.ascontiguousarray(candidates, np.uint8),
        _ready(priors, *candidates.shape),
        _ready(at.index_matrix, 3, 4),
    )
    fine = _ready(values, *at.shape), _ready(means, None, 2), sigma, table.astype(np.float32)
    _backend(values).classify(*coarse, *fine, best, expected, totals)
    return best, expected, totals


def ease_folds(offsets: np.ndarray, floor: float, rounds: int) -> np.ndarray:
    """A copy, smoothed just where a cell has a corner's determinant below `floor`. On the CPU alone.

    Folds at the grid's border, and those that outlast the rounds, stay.
    """
    eased = np.array(offsets, np.float32, order="C")
    least = least_corner_determinant(eased)
    folded = np.column_stack(np.unravel_index(np.flatnonzero(least < floor), least.shape))
    _backend(eased).ease_folds(eased, np.ascontiguousarray(folded, np.int64), floor, rounds)
    return eased
