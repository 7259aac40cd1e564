"""The kernels in numba. Importing this package compiles them, or loads them from the cache."""

from .arithmetic import accumulate, longest, saturate
from .differences import (
    gradient_adjoint,
    jacobian_determinant,
    least_corner_determinant,
    solve_jacobian,
    weighted_gradient,
)
from .filtering import convolve, local_correlation
from .inverting import invert
from .sampling import label_match, nearest_voxels, sample, sample_gradient, splat
from .trees import descend_trees
from .voting import cast_votes

__all__ = [
    "accumulate",
    "cast_votes",
    "convolve",
    "descend_trees",
    "gradient_adjoint",
    "invert",
    "jacobian_determinant",
    "label_match",
    "least_corner_determinant",
    "local_correlation",
    "longest",
    "nearest_voxels",
    "sample",
    "sample_gradient",
    "saturate",
    "solve_jacobian",
    "splat",
    "weighted_gradient",
]
