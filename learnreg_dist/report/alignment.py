"""A picture of two images' alignment: one in three planes, with the other's edges drawn on it.

It does without matplotlib, whose import would take longer than a rigid fit.
"""

from collections.abc import Mapping

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw
from scipy import ndimage

from ..geometry import Affine, Grid, Image, Warp
from ..io.places import Place
from ..io.volumes import whole_or_absent
from ..quality.previews import PREVIEW_WHITE, in_a_row

_EDGE_COLOUR = 255, 90, 40
_PIXELS = 380  # along the longest side
_EDGE_SIGMA_PIXELS, _FAINT_EDGES = 2.2, 0.55
_TISSUE = 0.15


def _tissue_points(image: Image) -> np.ndarray:
    steps = np.array(image.grid.shape) // 48 + 1
    few = image.values[:: steps[0], :: steps[1], :: steps[2]]
    return image.grid.to_world(steps[:, None] * np.array(np.nonzero(few >= min(_TISSUE, few.max()))))


def _planes(fixed: Image, moving: Image, fixed_to_moving: Affine) -> list[Grid]:
    """They frame the fixed image, and cross where both have tissue, so that a slab is in all three."""
    points = _tissue_points(fixed)
    low, high = np.percentile(points, [0.05, 99.95], axis=1)
    shared = moving.read_at(
        moving.grid.locate_points(fixed_to_moving(points)), Grid((1, 1, points.shape[1]), np.eye(4))
    )
    both = points[:, shared.values.ravel() > _TISSUE]
    through = np.percentile(both if both.size else points, [58, 50, 58], axis=1).diagonal()
    spacing = max(float((high - low).max()), 1.0) * 1.1 / _PIXELS
    shape = (high - low) / spacing + 0.1 * _PIXELS
    origin = (low + high - shape * spacing) / 2
    return [
        Grid.upright(tuple(np.where(axis, 1, shape)), spacing, np.where(axis, through, origin)) for axis in np.eye(3)
    ]


def _edges(image: Image, plane: Grid) -> np.ndarray:
    """The ridges of the strongest gradients, as in Canny's detector."""
    values, voxels = image.resampled(plane).values.squeeze(), image.grid.to_world.inverse()(plane.points()).squeeze()
    in_view = ((voxels >= 0) & (voxels <= np.reshape(image.grid.shape, (3, 1, 1)) - 1)).all(0)
    gradient = np.array(np.gradient(ndimage.gaussian_filter(np.minimum(values, 1), _EDGE_SIGMA_PIXELS)))
    size = np.hypot(*gradient)
    pixels, across = np.indices(values.shape), gradient / (size + 1e-9)
    ahead, behind = (ndimage.map_coordinates(size, pixels + sign * across, order=1) for sign in (1, -1))
    ridges, tissue = (size >= ahead) & (size > behind), values > _TISSUE
    ridges &= ndimage.binary_erosion(in_view, iterations=3, border_value=1)  # where the view ends is no anatomy
    return ridges & (size > np.quantile(size[tissue], _FAINT_EDGES)) if tissue.any() else tissue


def draw_alignment(path: Place, fixed: Image, moving: Image, rows: Mapping[str, Warp]) -> None:
    """A row for each titled map from fixed to moving points; the last is the result. Bright tissue must be near 1."""
    planes = _planes(fixed, moving, list(rows.values())[-1].affine)
    edges = in_a_row([_edges(fixed, plane).reshape(plane.shape) for plane in planes])
    picture = Picture.new("RGB", (edges.shape[1], len(rows) * len(edges)))
    for number, (title, warp) in enumerate(rows.items()):
        values = in_a_row([warp.resample(moving, plane).values for plane in planes])
        row = np.repeat(values.clip(0, PREVIEW_WHITE)[..., None] * (255 / PREVIEW_WHITE), 3, axis=2)
        row[edges] = 0.2 * row[edges] + 0.8 * np.array(_EDGE_COLOUR)
        picture.paste(Picture.fromarray(row.astype(np.uint8)), (0, number * len(edges)))
        ImageDraw.Draw(picture).text((6, number * len(edges) + 4), title, "white", font_size=15)
    with whole_or_absent(path) as partial:
        picture.save(partial, "jpeg", quality=85, subsampling=0)
