"""The files that can be written for a subject: a small function for each name of `--outputs`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..geometry import Displacement, Grid, Image, Warp
from ..geometry.displacement import to_steps
from ..io import fsl, itk, itk_composite
from ..io.bids import Name
from ..io.filenames import CONTRASTS, contrast_of
from ..io.headers import SHEARED, read_header
from ..io.places import Place
from ..io.templates import spatial_reference
from ..io.volumes import scaled, stored_volumes, write_nifti
from ..pipeline import Registration
from ..store.cohort import CohortStore, Record
from ..store.documents import grid_from_json, write_json
from ..store.inputs import as_registered
from .anatomy import Labeller, ScanAnatomy
from .interpolation import interpolate

FORMATS: dict[str, ModuleType] = {"itk": itk, "fsl": fsl}
LABELS = "dseg"

_PROBABILITY_STEP = 1 / 1024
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


@dataclass(frozen=True, eq=False)
class Fresh:
    """What a worker still holds of a subject that it has just registered."""

    registration: Registration
    scan: Image
    unchanged: bool
    """The scan is as its file holds it: no mask blanked it, and it had no NaN."""


@dataclass(eq=False)
class Result:
    """A subject's registration, and the files that have been written of it. What is not at hand is read once."""

    store: CohortStore
    record: Record
    warp: Warp
    to: Place
    style: Style
    labeller: Callable[[], Labeller]
    fresh: Fresh | None = None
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
        if self.fresh and self.fresh.unchanged:
            return self.fresh.scan
        header = read_header(as_registered(self.record["inputs"][0]))
        (values,) = (scaled(header, each) for each in stored_volumes(header))
        return Image(header.grid, values)

    @cached_property
    def _anatomy(self) -> ScanAnatomy:
        if self.fresh:
            return self.labeller().label(self.fresh.scan, self.warp.affine, self.fresh.registration.recognition)
        return self.labeller().label_subject(self.store, self.subject)

    def anatomy(self) -> tuple[ScanAnatomy, dict[str, Any]]:
        """With what every sidecar says of it. A doubt becomes a warning, too."""
        found = self._anatomy
        self.warnings += [found.doubt] if found.doubt else []
        return found, {"Manual": False, "Confidence": found.confidence, "Doubt": found.doubt}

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


def _mask(result: Result) -> None:
    found, facts = result.anatomy()
    description = "Model-labelled: the brain and the fluid around it"
    result.on_scan("desc-brain_mask", found.mask.labels, Description=description, Type="Brain", **facts)


def _labels(result: Result) -> None:
    found, facts = result.anatomy()
    description = "Model-labelled regions, which dseg.tsv names. Volumes are in mm3"
    result.on_scan(LABELS, found.labels.labels, Description=description, **facts, Volumes=found.volumes_mm3)


def _tissues(result: Result) -> None:
    found, facts = result.anatomy()
    for name, image in found.tissues().items():
        shares = to_steps(image.values, _PROBABILITY_STEP)
        result.on_scan(f"label-{name}_probseg", shares, Description=f"Model-labelled probability of {name}", **facts)


def _corrected(result: Result) -> None:
    found, facts = result.anatomy()
    description = "The scan without its bias field, which was fitted to model-labelled tissues"
    facts = {"Description": description, "SkullStripped": not result.record["whole_head"], "Doubt": facts["Doubt"]}
    result.on_scan(f"desc-preproc_{result.contrast}", found.corrected().values, **facts)


@dataclass(frozen=True)
class Output:
    write: Callable[[Result], None]
    megabytes: float
    seconds: float
    """Both are for the estimate, with a template of 1 mm voxels."""
    variant: Callable[[Style], str] = lambda _: ""
    """What tells its files from those of the same output that may lie beside them."""
    needs_scan: bool = False
    needs_segmenter: bool = False


OUTPUTS = {
    "h5": Output(_h5, 25, 0.6),
    "field": Output(_field, 45, 0.6, lambda style: "_inverse" * style.inverse),
    "jacobian": Output(_jacobian, 8, 0.2, lambda style: style.res),
    "uncertainty": Output(_uncertainty, 0, 0, lambda style: style.res),
    "synthesis": Output(_synthesis, 0, 0),
    "scan": Output(_scan, 6, 0.15, lambda style: style.res, needs_scan=True),
    "mask": Output(_mask, 0.1, 0.3, needs_scan=True, needs_segmenter=True),
    "labels": Output(_labels, 0.3, 0.3, needs_scan=True, needs_segmenter=True),
    "tissues": Output(_tissues, 5, 0.6, needs_scan=True, needs_segmenter=True),
    "corrected": Output(_corrected, 5, 0.1, needs_scan=True, needs_segmenter=True),
}
WITH_REGISTER = ("h5", "scan", "mask", "labels")
WITH_EXPORT = ("field", "jacobian", "uncertainty", "synthesis", "scan")
