"""The smooth deformation that is left between two scans of one person after a rigid fit.

A method for matching two people would invent millimetres of change wherever two contrasts draw one border differently.
Here the deformation has a Gaussian prior, and so stays at 0 unless many blocks ask for it.
"""

import numpy as np
import scipy

from .. import kernels
from ..geometry import Affine, Displacement, Grid
from .blocks import Blocks, Level
from .pyramid import Pyramid, spacings_for

_PRIOR = ((1.0, 1.0), (2.5, 2.0))  # Gaussian sigma in cells of the field, and weight
_STIFFNESS, _LEAST_MISFIT = 0.5, 0.1
_MARGIN_CELLS = 3
_EVALUATIONS = 25
_MOST_BLOCKS = 8000


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The square root of the prior's covariance. It is its own adjoint."""
    parts = (weight * sigma**1.5 * kernels.smooth(values, sigma, zero_outside=True) for sigma, weight in _PRIOR)
    return sum(parts, np.zeros(values.shape, np.float32))


def _fitted(blocks: Blocks, grid: Grid, start: np.ndarray, scale_mm: float) -> np.ndarray:
    """The less alike the scans are, the more the prior counts."""
    match = blocks.match_through(grid)
    stiffness = _STIFFNESS * max(1 - match(scale_mm * _smoothed(start))[0] / blocks.count, _LEAST_MISFIT)

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        similarity, gradient = match(scale_mm * _smoothed(flat.reshape(start.shape)))
        return stiffness * flat @ flat - similarity, 2 * stiffness * flat - scale_mm * _smoothed(gradient).ravel()

    options = {"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS, "maxcor": 5}
    return scipy.optimize.minimize(cost, start.ravel(), method="L-BFGS-B", jac=True, options=options).x.reshape(
        start.shape
    )


def fit_distortion(fixed: Pyramid, moving: Pyramid, fixed_to_moving: Affine) -> Displacement:
    """The displacement of fixed points that comes before the rigid map."""
    finest, fine, middle, cell_mm = spacings_for(fixed, moving)
    corners = fixed.grid.corners()
    shape = np.ceil(np.ptp(corners, axis=1) / cell_mm) + 1 + 2 * _MARGIN_CELLS
    grid = Grid.upright(tuple(shape), cell_mm, corners.min(1) - _MARGIN_CELLS * cell_mm)
    parameters = np.zeros((3, *grid.shape))
    for spacing, target_mm in ((middle, fine), (fine, finest)):
        blocks = Blocks(Level(fixed, moving, spacing, target_mm, outline=False), fixed_to_moving, _MOST_BLOCKS)
        if blocks.count:
            parameters = _fitted(blocks, grid, parameters, fine)
    return Displacement(grid, fine * _smoothed(parameters))
