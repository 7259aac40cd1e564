"""The metric: squared correlation in small blocks, which holds across contrasts and bias fields.

Each block adds at most 1, so what only one scan shows, or what has moved, as a neck does, pulls little.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
import scipy

from .. import kernels
from ..geometry import Affine, Grid, Image
from ..kernels import Positions
from .pyramid import FOREGROUND, Pyramid, intensity_and_weight

_SIDE = 4  # of a block, in voxels
_FEWEST_VOXELS = 20  # of a block that both scans must have
_VARIANCE_FLOOR = 1e-4
_STRETCH_COST = 0.05  # keeps a poor start from shrinking a scan onto a patch that happens to match

_UNITS = np.eye(9).reshape(9, 3, 3)
GENERATORS = {"rigid": (_UNITS - _UNITS.transpose(0, 2, 1))[[1, 2, 5]], "affine": _UNITS}


def _in_blocks(values: np.ndarray) -> np.ndarray:
    """A volume, padded with 0, as (X, Y, Z, voxels of a block)."""
    padded = np.pad(values, [(0, -size % _SIDE) for size in values.shape])
    x, y, z = np.array(padded.shape) // _SIDE
    return padded.reshape(x, _SIDE, y, _SIDE, z, _SIDE).transpose(0, 2, 4, 1, 3, 5).reshape(x, y, z, -1)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("bv,bv->b", first, second)[:, None]


class Level:
    """The blocks of one scan, the anchor, that hold tissue; and the other scan, the target, which is interpolated."""

    def __init__(self, anchor: Pyramid, target: Pyramid, spacing_mm: float, target_mm: float, *, outline: bool) -> None:
        self._target, self._target_mm, self._outline = target, target_mm, outline
        image = anchor.at(spacing_mm)
        values, weights = map(_in_blocks, intensity_and_weight(image, outline=outline))
        kept = (weights * (values > FOREGROUND)).sum(-1) >= _FEWEST_VOXELS / 2
        self.grid, self.spacing = image.grid, float(np.prod(image.grid.spacing) ** (1 / 3))
        self.values, self.weights, self.corners = values[kept], weights[kept], _SIDE * np.array(np.nonzero(kept))
        self.lots = np.random.default_rng(0).random(kept.shape)[kept]
        """The blocks with the lowest are used first, so one block more or less leaves the choice of the rest."""

    def target(self, anchor_to_target: Affine) -> tuple[Image, Image]:
        """Its intensity and its weight, at the anchor's resolution."""
        level = self._target.like((anchor_to_target @ self.grid.to_world).linear, self._target_mm)
        values, weights = intensity_and_weight(level, outline=self._outline)
        return Image(level.grid, values), Image(level.grid, weights)


class Blocks:
    """At most so many of a level's blocks that both scans have in view, where `start` puts them.

    They stay the same during a fit, or hiding a part that matches badly would count as a gain.
    """

    def __init__(self, level: Level, start: Affine, most: int) -> None:
        self._start, self._spacing, self._grid = start, level.spacing, level.grid
        self._target, seen = level.target(start)
        middles = self._target.grid.locate_points(start(level.grid.to_world(level.corners + (_SIDE - 1) / 2)))
        near = np.zeros(0, int)
        if level.corners.size:
            near = np.flatnonzero(kernels.sample(seen.channels, middles, zero_outside=True) > 0)
        chosen = np.sort(near[np.argsort(level.lots[near])[:most]])
        voxels = level.corners[:, chosen, None] + np.indices((_SIDE,) * 3).reshape(3, 1, -1)
        self._points, weights = level.grid.to_world(voxels).astype(np.float32), level.weights[chosen]
        if chosen.size:
            weights *= np.clip(2 * self._sample(seen, start, zero_outside=True) - 1, 0, 1)
        kept = weights.sum(1) >= _FEWEST_VOXELS
        self.count = int(kept.sum())
        self.overlap = self.count / max(len(chosen), 1) * len(near) / max(len(level.values), 1)
        """The share of the anchor's blocks that the target has in view."""
        self._points = np.ascontiguousarray(self._points[:, kept])
        self._weights = weights[kept] / weights[kept].sum(1, keepdims=True)
        values = level.values[chosen[kept]]
        values -= _dots(self._weights, values)
        self._anchor = self._weights * values / np.sqrt(_dots(self._weights * values, values) + _VARIANCE_FLOOR)

    @property
    def middles(self) -> np.ndarray:
        """In the anchor's space, of shape (3, blocks)."""
        return self._points.mean(2, dtype=np.float64)

    def apart_mm(self, first: Affine, second: Affine) -> float:
        """The mean distance between where two maps take the blocks."""
        return float(np.linalg.norm(first(self.middles) - second(self.middles), axis=0).mean()) if self.count else 0.0

    def _positions(self, affine: Affine) -> Positions:
        to_voxel = self._target.grid.to_world.inverse() @ affine
        offsets = self._points.reshape(3, 1, 1, -1)
        return Positions(offsets.shape[1:], to_voxel.matrix[:3] * [0, 0, 0, 1], offsets, to_voxel.linear)

    def _sample(self, image: Image, affine: Affine, zero_outside: bool = False) -> np.ndarray:
        values = kernels.sample(image.channels, self._positions(affine), zero_outside=zero_outside)
        return values.reshape(self._points.shape[1:])

    def _correlate(self, affine: Affine) -> tuple[np.ndarray, np.ndarray]:
        """Each block's squared correlation, and its derivative by the target's values."""
        values = self._sample(self._target, affine)
        values -= _dots(self._weights, values)
        weighted = self._weights * values
        covariance = _dots(self._anchor, values)
        slope = covariance / (_dots(weighted, values) + _VARIANCE_FLOOR)
        return (slope * covariance)[:, 0], 2 * slope * (self._anchor - slope * weighted)

    def similarity(self, affine: Affine) -> float:
        return float(self._correlate(affine)[0].mean()) if self.count else 0.0

    def likeness(self, affine: Affine) -> float:
        """From 1 for two scans of one contrast, to -1 for a contrast and its reverse."""
        values = self._sample(self._target, affine)
        squares = self._correlate(affine)[0]
        return float(np.sign(_dots(self._anchor, values))[:, 0] @ squares / (squares.sum() + 1e-9))

    def _pulls(self, affine: Affine) -> tuple[np.ndarray, np.ndarray]:
        """Each block's squared correlation, and its derivative by each point's place in the target's voxels."""
        squares, derivative = self._correlate(affine)
        at = self._positions(affine)
        return squares, kernels.sample_gradient(self._target.channels, at, derivative.reshape(1, 1, 1, -1)).reshape(
            3, -1
        )

    def match_through(self, grid: Grid) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """For a displacement on this grid: the sum of the squared correlations, and its derivative."""
        at, moved = grid.locate_points(self._points), copy(self)
        to_world = (self._target.grid.to_world.inverse() @ self._start).linear.T.astype(np.float32)

        def match(vectors: np.ndarray) -> tuple[float, np.ndarray]:
            moved._points = self._points + kernels.sample(vectors, at).reshape(self._points.shape)
            squares, pulls = moved._pulls(self._start)
            gathered = kernels.splat(pulls.reshape(3, *at.shape), at, grid.shape)
            return float(squares.sum(dtype=np.float64)), np.tensordot(to_world, gathered, 1)

        return match

    def agreement(self, affine: Affine, step_voxels: float) -> float:
        """The share of blocks that match better here than a step away in each of six directions.

        Chance gives a seventh or less, whatever the contrasts. An outline alone gives little more, as it can slide.
        """
        if not self.count:
            return 0.0
        axes = self._grid.to_world.linear / self._grid.spacing * np.maximum(self._grid.spacing, self._spacing)
        shifts = (Affine.taking(np.zeros(3), step_voxels * step, np.eye(3)) for step in (*axes.T, *-axes.T))
        here, away = self._correlate(affine)[0], np.max([self._correlate(affine @ each)[0] for each in shifts], 0)
        weights = np.maximum(here, away)
        return float(weights[here > away].sum() / (weights.sum() + 1e-9))

    def fit(self, transform: str, evaluations: int) -> Affine:
        """The parameters are scaled so that each moves the blocks by about a voxel."""
        if self.count < 2:
            return self._start
        start, centre, generators = self._start, self.middles.mean(1), GENERATORS[transform]
        arms = self._points.reshape(3, -1) - centre[:, None].astype(np.float32)
        generators = generators * self._spacing / float(np.sqrt(np.mean(arms**2)))
        to_voxel = (self._target.grid.to_world.inverse() @ start).linear

        def moved(parameters: np.ndarray) -> tuple[Affine, np.ndarray]:
            logarithm = np.tensordot(parameters[3:], generators, 1)
            change = Affine.taking(centre, centre + self._spacing * parameters[:3], scipy.linalg.expm(logarithm))
            return start @ change, logarithm

        def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            affine, logarithm = moved(parameters)
            squares, pulls = self._pulls(affine)
            by_shift, by_linear = (-to_voxel.T @ each / self.count for each in (pulls.sum(1), pulls @ arms.T))
            stretch = affine.linear.T @ affine.linear
            size = np.trace(stretch) / 3
            uneven = stretch / size - np.eye(3)
            penalty = np.sum(uneven**2)
            by_linear += start.linear.T @ affine.linear @ (uneven - penalty / 3 * np.eye(3)) * 4 * _STRETCH_COST / size
            by_logarithm = scipy.linalg.expm_frechet(logarithm.T, by_linear, compute_expm=False)
            gradient = np.concatenate([self._spacing * by_shift, np.tensordot(generators, by_logarithm, 2)])
            return _STRETCH_COST * penalty - float(squares.mean(dtype=np.float64)), gradient

        zero, options = np.zeros(3 + len(generators)), {"maxfun": evaluations, "maxiter": evaluations, "ftol": 1e-5}
        bounds = [(-8, 8)] * len(zero)
        found = scipy.optimize.minimize(cost, zero, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
        return moved(found.x)[0]
