"""Signs that a file given to `apply` is not what the call takes it for."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..geometry import Grid, Image
from ..io.headers import Header
from ..io.sources import image_stem
from ..io.volumes import read_labels

_DIRECTED_INTENTS = {*range(1004, 1011), *range(2006, 2010)}  # NIfTI's matrices and vectors, and FNIRT's fields
_COMPONENTS = (3, 6, 9)
_DIRECTED_NAME = re.compile(r"tensor|vec|warp|peaks|dyads|(^|[-_.])(v[123]|dti?)([-_.]|$)", re.IGNORECASE)
_LEAST_OVERLAP = 0.5
_SAME_PLACE_MM = 2.0
_LEAST_ON_BRAIN = 0.7
_FEW_IDS = 16


def is_within(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Which of some world points, of shape (3, N), lie in a grid's field of view."""
    voxels = grid.to_world.inverse()(points)
    return ((voxels >= -0.5) & (voxels <= np.array(grid.shape)[:, None] - 0.5)).all(0)


def _share_within(inner: Grid, outer: Grid, steps: int = 24) -> float:
    shares = (np.indices((steps,) * 3).reshape(3, -1) + 0.5) / steps
    return float(is_within(outer, inner.to_world(shares * np.array(inner.shape)[:, None] - 0.5)).mean())


def _shift_mm(first: Grid, second: Grid) -> float | None:
    """How far apart two grids of the same voxels lie, in whichever order of axes. None if their voxels differ."""
    same_spacing = np.allclose(np.sort(first.spacing), np.sort(second.spacing), rtol=1e-3)
    if sorted(first.shape) != sorted(second.shape) or not same_spacing:
        return None
    return float(np.linalg.norm(first.corners()[:, :, None] - second.corners()[:, None], axis=0).min(1).max())


def doubt_about_place(grid: Grid, scan: Grid, template: Grid, inverse: bool) -> str | None:
    """Why a file on this grid may not lie in the space that it is carried from."""
    start, end = (template, scan) if inverse else (scan, template)
    name, other = ("the template", "the registered scan")[:: 1 if inverse else -1]
    from_start, from_end = _shift_mm(grid, start), _shift_mm(grid, end)
    if from_start is not None and from_start < _SAME_PLACE_MM:
        return None
    if from_end is not None and from_end < _SAME_PLACE_MM:
        return f"it is on the grid of {other}; did you mean to {'leave out' if inverse else 'give'} --inverse?"
    if from_start is not None:
        return f"it has the voxels of {name}, but its header puts them up to {from_start:.0f} mm away"
    if (overlap := max(_share_within(grid, start), _share_within(start, grid))) < _LEAST_OVERLAP:
        return f"its field of view overlaps that of {name} by {overlap:.0%}; the two must be aligned by their headers"
    return None


def doubt_about_atlas(atlas: Header, template: Image) -> str | None:
    """Why these labels may not lie in the template's space."""
    labels = read_labels(atlas.source).labels
    on_brain = (template.resampled(atlas.grid).values > 0.05 * template.values.max())[labels != 0].mean()
    if on_brain < _LEAST_ON_BRAIN:
        return f"only {on_brain:.0%} of its labels lie on the template's tissue; it must be in the template's space"
    return "; ".join(atlas.warnings) or None


def refuse_directions(header: Header) -> None:
    """Turning them needs their frame, which differs between tools and is in no header."""
    components = header.later_axes[1] if len(header.later_axes) > 1 and header.later_axes[0] == 1 else 1
    if (header.intent[0] in _DIRECTED_INTENTS and header.volumes > 1) or components in _COMPONENTS:
        raise header.source.error(
            "holds tensors or vectors, which would have to be reoriented, and apply does not do that. Carry scalar maps"
            " such as FA instead, or give the field of `learnreg export` to a tool that reorients them"
        )


def looks_like_labels(values: np.ndarray) -> bool:
    """Whole numbers that are few, or that mostly equal their neighbours."""
    some_slices = np.nan_to_num(values[:, :, ::8], posinf=0, neginf=0)
    if np.count_nonzero(some_slices[1:] != some_slices[:-1]) > 0.9 * np.count_nonzero(some_slices) > 10_000:
        return False  # as for any scan, and far sooner
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if not np.array_equal(values, np.rint(values)):
        return False
    ids, counts = np.unique(values, return_counts=True)
    if len(ids) <= _FEW_IDS:
        return len(ids) > 1
    inside = values[1:, 1:, 1:] != ids[counts.argmax()]
    neighbours = values[:-1, 1:, 1:], values[1:, :-1, 1:], values[1:, 1:, :-1]
    return bool(inside.any() and np.mean([(values[1:, 1:, 1:] == each)[inside].mean() for each in neighbours]) > 0.5)


@dataclass
class Seen:
    """What the volumes of a file held, gathered as they pass, since a series does not fit in memory."""

    content: bool = False
    content_carried: bool = False
    label_like: bool | None = None
    signed_or_empty: bool = False

    def add(self, before: np.ndarray, after: np.ndarray, *, blended: bool) -> None:
        def has_content(values: np.ndarray) -> bool:
            return bool(((values > 0) | (values < 0)).any())

        content = has_content(before)
        self.content |= content
        self.content_carried = self.content_carried or has_content(after)
        self.signed_or_empty = self.signed_or_empty or not content or bool((before < 0).any())
        if blended and content and self.label_like is None:
            self.label_like = looks_like_labels(before)

    def doubts(self, header: Header) -> list[str]:
        path, found = Path(header.source.path), []
        if self.label_like:
            found.append("it looks like a label map or a mask, and its values were blended; --labels keeps ids exactly")
        if path.with_name(f"{image_stem(path.name)}.bvec").exists():
            found.append("it is a diffusion series, and its gradient directions are not rotated")
        elif header.volumes in _COMPONENTS and (self.signed_or_empty or _DIRECTED_NAME.search(path.name)):
            found.append(f"if its {header.volumes} volumes are a vector or a tensor, note that they are not reoriented")
        return found
