"""The kernels in numba. Importing this package compiles them, or loads them from the cache."""

from .arithmetic import accumulate, longest, saturate, squared_difference
from .differences import (
    gradient_adjoint,
    jacobian_determinant,
    least_corner_determinant,
    log_jacobian,
    solve_jacobian,
    weighted_gradient,
)
from .filtering import convolve, local_correlation
from .inverting import invert
from .posteriors import classify
from .relaxing import ease_folds
from .sampling import compose, label_match, nearest_voxels, sample, sample_gradient, splat
from .trees import descend_trees
from .voting import cast_votes

__all__ = [
    "accumulate",
    "cast_votes",
    "classify",
    "compose",
    "convolve",
    "descend_trees",
    "ease_folds",
    "gradient_adjoint",
    "invert",
    "jacobian_determinant",
    "label_match",
    "least_corner_determinant",
    "local_correlation",
    "log_jacobian",
    "longest",
    "nearest_voxels",
    "sample",
    "sample_gradient",
    "saturate",
    "solve_jacobian",
    "splat",
    "squared_difference",
    "weighted_gradient",
]
