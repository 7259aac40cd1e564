"""The files that can be written for a subject: a small function for each name of `--outputs`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..geometry import Displacement, Grid, Image, Warp
from ..io import fsl, itk, itk_composite
from ..io.bids import Name
from ..io.filenames import CONTRASTS, contrast_of
from ..io.headers import SHEARED, read_header
from ..io.places import Place
from ..io.templates import spatial_reference
from ..io.volumes import scaled, stored_volumes, write_nifti
from ..store.cohort import CohortStore, Record
from ..store.documents import grid_from_json, write_json
from ..store.inputs import as_registered
from .interpolation import interpolate

FORMATS: dict[str, ModuleType] = {"itk": itk, "fsl": fsl}

_SYMMETRIC_MATRIX, _LOWER_TRIANGLE = 1005, [0, 3, 4, 6, 7, 8]  # NIfTI's intent, and its order of entries


@dataclass(frozen=True)
class Style:
    """The choices that change an output's files."""

    format: str = "itk"
    inverse: bool = False
    resolution: float | None = None

    def grid(self, template: Grid) -> Grid:
        """Of images in the template's space. It starts at the same voxel, as FSL's 2 mm grid does."""
        if self.resolution is None:
            return template
        factor = self.resolution / template.spacing
        return Grid(tuple(np.ceil(template.shape / factor - 1e-4)), template.voxel_to_world @ np.diag([*factor, 1]))

    @property
    def res(self) -> str:
        """The BIDS entity, as in `_res-1p5`."""
        return "" if self.resolution is None else f"_res-{self.resolution:g}".replace(".", "p")


@dataclass(eq=False)
class Result:
    """A subject's registration, and the files that have been written of it. What is not at hand is read once."""

    store: CohortStore
    record: Record
    warp: Warp
    to: Place
    style: Style
    unchanged: Image | None = None
    """The scan, if it is in memory as its file holds it."""
    written: list[Place] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def subject(self) -> str:
        return self.record["subject"]

    @property
    def scan_grid(self) -> Grid:
        return grid_from_json(self.record["grid"])

    @property
    def grid(self) -> Grid:
        return self.style.grid(self.store.grid)

    @property
    def contrast(self) -> str:
        scan = self.record["inputs"][0]
        return scan["member"] if scan["member"] in CONTRASTS else contrast_of(Path(scan["path"]).name)

    @cached_property
    def stored_scan(self) -> Image:
        if self.unchanged:
            return self.unchanged
        header = read_header(as_registered(self.record["inputs"][0]))
        (values,) = (scaled(header, each) for each in stored_volumes(header))
        return Image(header.grid, values)

    def file(self, ending: str) -> Place:
        self.written.append(self.to / str(Name.of(self.subject).file(ending)))
        return self.written[-1]

    def on_scan(self, ending: str, array: np.ndarray, **facts: Any) -> None:
        write_nifti(self.file(f"{ending}.nii.gz"), self.scan_grid, array)
        if facts:
            write_json(self.file(f"{ending}.json"), facts)

    def in_template(self, ending: str, array: np.ndarray, **facts: Any) -> None:
        space, grid = self.store.space, self.grid
        stem = f"space-{space}{self.style.res}_{ending}"
        write_nifti(self.file(f"{stem}.nii.gz"), grid, array, space=space)
        if facts:
            size = {"Resolution": f"{self.style.resolution:g} mm, isotropic"} if self.style.resolution else {}
            write_json(self.file(f"{stem}.json"), facts | {"SpatialReference": spatial_reference(space)} | size)

    def warn_if_sheared(self) -> None:
        warning = f"{SHEARED}. The field is valid; resample the scan with `learnreg apply`"
        self.warnings += [warning] * (SHEARED in self.record["warnings"])


def transform_stem(space: str, inverse: bool) -> str:
    return f"from-{space}_to-T1w_mode-image" if inverse else f"from-T1w_to-{space}_mode-image"


def _h5(result: Result) -> None:
    for inverse in (False, True):
        path = result.file(f"{transform_stem(result.store.space, inverse)}_xfm.h5")
        itk_composite.write_warp(path, result.warp, inverse=inverse)
    result.warn_if_sheared()


def _field(result: Result) -> None:
    module, inverse, warp, space = FORMATS[result.style.format], result.style.inverse, result.warp, result.store.space
    fixed, moving, affine, detail_mm = result.store.grid, result.scan_grid, warp.affine, np.inf
    if inverse:
        fixed, moving, affine, detail_mm = moving, fixed, affine.inverse(), float(warp.residual.grid.spacing[0])
    stem, vectors = transform_stem(space, inverse), warp.field(module.field_grid(fixed, detail_mm), inverse=inverse)
    module.write_field(result.file(f"{stem}_xfm.nii.gz"), vectors, moving, space=None if inverse else space)
    module.write_affine(result.file(f"{stem}_desc-affine_xfm.mat"), affine, fixed, moving)
    if module is itk:
        result.warn_if_sheared()


def _smoothed_for(image: Image, spacing_mm: float | None) -> Image:
    """Larger voxels average what they cover, and do not pick one point of it. NaN and Inf then count as 0."""
    if spacing_mm is None:
        return image
    return Image(image.grid, np.nan_to_num(image.values, posinf=0, neginf=0)).blurred_for(spacing_mm)


def _scan(result: Result) -> None:
    """NaN and Inf become background, as they were for the registration."""
    scan, grid, warp = _smoothed_for(result.stored_scan, result.style.resolution).cropped(), result.grid, result.warp
    at = scan.grid.locate(grid, warp.affine, warp.residual.resampled(grid).vectors)
    warped = interpolate(scan, at, grid)
    warped[~np.isfinite(warped)] = 0
    result.in_template(f"desc-preproc_{result.contrast}", warped, SkullStripped=not result.record["whole_head"])


def _jacobian(result: Result) -> None:
    """Rounded to 11 significant bits, which packs to half the size."""
    ratios = result.warp.jacobian_determinant(result.grid, result.style.resolution)
    result.in_template("jacobian", ratios.astype(np.float16).astype(np.float32))


def _uncertainty(result: Result) -> None:
    store, grid = result.store, result.grid
    if store.settings["uncertainty"] == "hessian" and (found := store.covariance(result.subject)):
        entries = np.moveaxis(found.values[_LOWER_TRIANGLE], 0, -1)[:, :, :, None]
        path = result.file(f"space-{store.space}_desc-hessian_covariance.nii.gz")
        write_nifti(path, found.grid, entries, intent=_SYMMETRIC_MATRIX, space=store.space)
    elif sampled := store.uncertainty(result.subject):
        mean = Warp(result.warp.affine, Displacement(sampled.grid, sampled.values[:3])).field(grid).vectors
        variance = Image(sampled.grid, sampled.values[3:]).resampled(grid).values
        for name, channels in (("meanwarp", mean), ("variance", variance)):
            result.in_template(f"desc-dropout_{name}", np.moveaxis(channels, 0, -1))


def _synthesis(result: Result) -> None:
    if found := result.store.synthesis(result.subject):
        image, spread = Image(found.grid, found.values[:2]).resampled(result.scan_grid).values
        stem = f"desc-{result.store.synthesis_product}"
        result.on_scan(f"{stem}_T1w", image, SkullStripped=not result.record["whole_head"])
        if result.store.settings.get("weighting") is not None:  # it drew samples
            result.on_scan(f"{stem}_variance", spread**2)


@dataclass(frozen=True)
class Output:
    write: Callable[[Result], None]
    megabytes: float
    seconds: float
    """Both are for the estimate, with a template of 1 mm voxels."""
    variant: Callable[[Style], str] = lambda _: ""
    """What tells its files from those of the same output that may lie beside them."""
    needs_scan: bool = False


OUTPUTS = {
    "h5": Output(_h5, 26, 0.7),
    "field": Output(_field, 32, 0.6, lambda style: "_inverse" * style.inverse),
    "jacobian": Output(_jacobian, 15, 0.3, lambda style: style.res),
    "uncertainty": Output(_uncertainty, 0, 0, lambda style: style.res),
    "synthesis": Output(_synthesis, 0, 0),
    "scan": Output(_scan, 6, 0.3, lambda style: style.res, needs_scan=True),
}
WITH_REGISTER = ("h5", "scan")
WITH_EXPORT = ("field", "jacobian", "uncertainty", "synthesis", "scan")
