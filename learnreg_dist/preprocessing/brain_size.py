"""Registering a small brain as if it were an adult's, since schedules and networks are made for that size."""

from dataclasses import replace

import numpy as np

from ..geometry import Affine, Displacement, Warp
from ..geometry.warp import Volume
from .preparation import FINEST_MM, Template

_ADULT_SPREAD_MM = np.array([31.0, 37.0, 28.5])  # standard deviations of a typical brain's points
_SMALL = 0.82  # of that size. A small adult's cerebrum is larger
_MOST_ZOOM = 2.5
_NEAR_ENOUGH = 0.15


def zoom_for(template: Template, voxel_mm: float) -> float:
    """The factor that gives the template an adult's size: 1 unless it is clearly smaller.

    If a factor near it turns voxels of `voxel_mm` into the finest that are used, it is that one, to spare a blur.
    """
    level = template.at(template.usable_spacing(2.0))
    points = level.grid.to_world(np.array(np.nonzero(level.values > 0.2)))
    size = np.median(points.std(1) / _ADULT_SPREAD_MM)  # a slab is short along one axis alone
    if not size < _SMALL:
        return 1.0
    zoom = min(1 / size, _MOST_ZOOM)
    return FINEST_MM / voxel_mm if abs(zoom * voxel_mm / FINEST_MM - 1) < _NEAR_ENOUGH else round(float(zoom), 2)


def scaling(factor: float) -> Affine:
    return Affine(np.diag([factor, factor, factor, 1]))


def zoomed(volume: Volume, factor: float) -> Volume:
    """The same voxels, in a space that is larger by this factor."""
    return replace(volume, grid=volume.grid.moved(scaling(factor)))


def zoomed_warp(warp: Warp, factor: float) -> Warp:
    residual = Displacement(warp.residual.grid.moved(scaling(factor)), warp.residual.vectors * np.float32(factor))
    return Warp(scaling(factor) @ warp.affine @ scaling(1 / factor), residual)


def zoomed_template(template: Template, factor: float) -> Template:
    return template if factor == 1 else Template(zoomed(template.image, factor))
