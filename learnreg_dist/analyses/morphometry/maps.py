"""Morphometry's two passes: the moments of the cohort's maps, and then a linear model over blocks of voxels.

The first leaves each subject's smoothed values as a row of a file, which the second reads by columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...cohort.anatomy import INTRACRANIAL, Labeller
from ...cohort.arrays import SubjectMaps
from ...errors import ScanError
from ...execution.executors import Executor
from ...execution.reductions import Moments, Tell, moments, stacked, windows
from ...geometry import Grid, Image
from ...io.sources import about
from ...preprocessing.alignment import bias_corrected
from ...preprocessing.preparation import Template
from ...store.cohort import CohortStore
from ...store.inputs import subject_of
from . import MorphometrySettings
from .design import Design
from .linear_model import Fit, fit

_BLOCK_VOXELS = 4096
_SIGMA_PER_FWHM = 1 / 2.3548


@dataclass(frozen=True, eq=False)
class Maps:
    store: CohortStore
    template: Template
    settings: MorphometrySettings
    matrix: Path
    """Where the rows go: (subjects, voxels of the mask), as raw float32."""
    labeller: Labeller | None = None
    """To measure intracranial volumes."""

    @property
    def model_grid(self) -> Grid:
        return self.template.at(self.template.usable_spacing(self.settings.spacing_mm)).grid

    @property
    def mask(self) -> np.ndarray:
        return self.template.brain(self.template.usable_spacing(self.settings.spacing_mm)) > 0.99

    def _read(self, subject: str) -> Iterator[tuple[str, np.ndarray]]:
        if self.labeller:
            anatomy = self.labeller.label_subject(self.store, subject)
            if anatomy.doubt:
                raise ScanError(f"it has no intracranial volume: {anatomy.doubt}")
            yield INTRACRANIAL, np.array(anatomy.volumes_mm3[INTRACRANIAL])
        maps = SubjectMaps(self.store, subject, self.template.grid)
        yield "jacobian", maps.log_jacobian(relative=not self.settings.absolute)
        source = subject_of(self.store.finished(subject))
        scan = source.read()[0]
        with about(source.image):
            scan = bias_corrected(self.template, scan, maps.warp.affine)
        yield "scan", maps.warped(scan)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        """On the model's grid. What lies beyond the field of view is not blurred into the rest, and stays NaN."""
        grid, sigma_mm, known = self.model_grid, _SIGMA_PER_FWHM * self.settings.smoothing_mm, ~np.isnan(values)

        def blurred(array: np.ndarray) -> np.ndarray:
            return Image(self.template.grid, array).smoothed(sigma_mm).resampled(grid).values

        if known.all():
            return blurred(values)
        in_view = Image(self.template.grid, known).resampled(grid).values > 0.99
        return blurred(np.where(known, values, 0)) / np.where(in_view, blurred(known), np.nan)

    def moments(
        self, executor: Executor, subjects: Sequence[str], with_rows: bool, tell: Tell
    ) -> tuple[dict[str, Moments], dict[str, str], dict[str, float | None]]:
        """The moments, the failures, and the subjects that have the map that the model explains.

        Each of those has its intracranial volume in mm³, if that is measured.
        """
        mask, mapped = self.mask, dict[str, float | None]()

        def read(subject: str) -> Iterator[tuple[str, np.ndarray]]:
            for name, values in self._read(subject):
                yield name, values
                if with_rows and name == self.settings.map:
                    yield "row", self._smoothed(values)[mask]

        def collect(subject: str, arrays: dict[str, Any]) -> None:
            if "row" in arrays:
                file.write(arrays["row"].tobytes())
            if (self.settings.map if with_rows else "jacobian") in arrays:
                mapped[subject] = float(arrays[INTRACRANIAL]) if self.labeller else None

        shapes = dict.fromkeys(("jacobian", "scan"), self.template.grid.shape)
        with self.matrix.open("wb") as file:
            return *moments(executor, read, shapes, subjects, tell, collect), mapped

    def fit(self, executor: Executor, design: Design, tell: Tell) -> Fit:
        matrix, settings, voxels = self.matrix, self.settings, int(self.mask.sum())

        def fit_block(first: int) -> Fit:
            def read(rows: slice) -> np.ndarray:
                return np.array(
                    np.memmap(matrix, np.float32, "r").reshape(-1, voxels)[rows, first : first + _BLOCK_VOXELS]
                )

            return fit(design, read, settings.permutations, settings.seed)

        fits: list[Fit] = []
        for blocks in windows(executor, range(0, voxels, _BLOCK_VOXELS), tell):
            fits += list(stacked(fit_block, blocks, dtype=object).compute(scheduler=executor.scheduler))
        return Fit.joined(fits)
