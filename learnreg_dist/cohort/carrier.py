"""Taking images and points through a warp."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..geometry import Affine, Displacement, Grid, Image, Warp
from ..io.headers import Header
from ..io.points import read_points
from ..io.volumes import exact_labels, scaled, stored_volumes
from ..kernels import Positions
from ..progress import Progress
from .apply_checks import Seen, doubt_about_place, is_within, refuse_directions
from .interpolation import interpolate

LABEL_INTENTS = (1002, 1003)


def linear_warp(affine: Affine) -> Warp:
    return Warp(affine, Displacement.identity(Grid.upright((2, 2, 2), 1.0)))


def is_linear(warp: Warp) -> bool:
    return warp.residual.grid.shape == (2, 2, 2) and not warp.residual.vectors.any()


@dataclass(frozen=True)
class Carrier:
    """Carries files from the scan's space to the template's, or with `inverse` back, and notes its doubts."""

    warp: Warp
    scan: Grid
    template: Grid
    inverse: bool
    progress: Progress
    interpolation: str = "linear"
    aligned: bool = False
    """The warp ends in the file's own space, so the file need not lie on the scan by its header."""

    def through(self, scan_to_image: Affine) -> "Carrier":
        """For the files of another image of the subject. The two maps become one, and so one interpolation serves."""
        scan = Grid(self.scan.shape, (scan_to_image @ self.scan.to_world).matrix)
        return replace(self, warp=Warp(scan_to_image @ self.warp.affine, self.warp.residual), scan=scan, aligned=True)

    def _positions(self, start: Grid, grid: Grid) -> Positions:
        affine = self.warp.affine
        if is_linear(self.warp):
            return start.locate(grid, affine.inverse() if self.inverse else affine)
        if self.inverse:
            return start.locate(grid, offsets=self.warp.field(grid, inverse=True).vectors)
        return start.locate(grid, affine, self.warp.residual.resampled(grid).vectors)

    def points(self, file: Path, to: Path) -> None:
        points = read_points(file)
        moved, known = points.positions.copy(), ~np.isnan(points.positions[0])
        if (given := points.positions[:, known]).size:  # points travel against the map that resamples images
            moved[:, known] = self.warp(given) if self.inverse else self.warp.inverse_map(given)
        points.write(to, moved)

        outside = known & ~is_within(self.template if self.inverse else self.scan, np.nan_to_num(points.positions))
        start = "the template" if self.inverse else "the registered scan"
        for chosen, what in (
            (~known, "a coordinate is missing, so the point is written as n/a"),
            (outside, f"the point lies outside {start}; points must be in RAS millimetres"),
        ):
            if rows := [row for row, is_chosen in zip(points.table.rows, chosen, strict=True) if is_chosen]:
                self.progress.note(f"{rows[0].where}: {what}" + f" ({len(rows)} rows in all)" * (len(rows) > 1))
        for row in points.table.totals:
            self.progress.note(f"{row.where}: a row of totals, which is left out")
        if given.shape[1] > 1 and 0 < np.abs(given).max() < 0.5:
            self.progress.note(f"{file}: all points lie within a millimetre. Are they in metres?")

    def volumes(self, header: Header, grid: Grid, labels: bool) -> Iterator[np.ndarray]:
        """Each volume of a file on `grid`. After the last, `ScanError` is raised if nothing of the file is left."""
        refuse_directions(header)
        notes, seen = list(header.warnings), Seen()
        if header.intent[0] in LABEL_INTENTS and not labels:
            labels = True
            notes.append("its header says that it holds labels, so it is carried as with --labels")
        at = self._positions(header.grid, grid)
        for stored in stored_volumes(header):
            if labels:
                ids = exact_labels(header, stored)
                before, after = ids.labels, ids.read_at(at, grid).labels
            else:
                before = scaled(header, stored)
                after = interpolate(Image(header.grid, before), at, grid, self.interpolation)
            seen.add(before, after, blended=not labels)
            yield after
        doubt = doubt_about_place(header.grid, self.scan, self.template, self.inverse)
        doubt = None if self.aligned and not self.inverse else doubt
        if seen.content and not seen.content_carried:
            raise header.source.error(
                f"the result would be empty: {doubt or 'all that it holds falls outside, or between, the new voxels'}"
            )
        for note in filter(None, (*notes, doubt, *seen.doubts(header))):
            self.progress.note(f"{header.source}: {note}")
