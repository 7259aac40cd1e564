"""What a worker does with one subject: it aligns and carries each other scan, and then brings the atlas to them."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cohort.carrier import LABEL_INTENTS, Carrier, linear_warp
from ...cohort.coregistering import RegisteredScan
from ...cohort.outputs import Style
from ...coregistration.pyramid import Pyramid
from ...coregistration.verdict import Coregistration
from ...execution.failures import failure_of
from ...geometry import Affine, Grid
from ...io import itk
from ...io.headers import Header, read_header
from ...io.sources import Source
from ...io.templates import spatial_reference
from ...io.volumes import write_nifti, write_series
from ...progress import Progress
from ...report.alignment import draw_alignment
from ...store.cohort import CohortStore
from ...store.derivatives import Derivative
from ...store.documents import grid_from_json
from ...store.fits import Fit, fits_of
from ...store.inputs import subject_of
from .regions import Atlas

REGISTERED = "registered"
"""In the table of regions, the scan that was registered."""


class Carried(Derivative):
    """A scan in the template's space, its sidecar, and its alignment as an ITK affine."""

    def __init__(self, to: Path, output: str, made_from: str) -> None:
        self.image, self._sidecar, self._made_from = to / f"{output}.nii.gz", to / f"{output}.json", made_from
        start, suffix = re.sub(r"_(space|res)-[^_]+", "", output).rsplit("_", 1)
        self.matrix = to / f"{start}_from-{suffix}_to-{REGISTERED}_mode-image_xfm.mat"

    def discard(self) -> None:
        super().discard()
        self.matrix.unlink(missing_ok=True)


@dataclass(frozen=True)
class OtherScan:
    fit: Fit
    """As it is before any work. It has an error if the scan cannot be done."""
    result: Carried
    source: Source
    by: Source | None
    """The image that is aligned in its place."""
    by_header: bool
    labels: bool


@dataclass(frozen=True)
class Work:
    subject: str
    scans: list[OtherScan]
    regions: Derivative | None

    def is_finished(self, scan: OtherScan, fits: list[Fit]) -> bool:
        return any(not fit.error and fit.made_from == scan.fit.made_from for fit in fits) and bool(scan.result.facts())

    def has_regions(self, scans: list[OtherScan]) -> bool:
        facts = self.regions and self.regions.facts()
        return not self.regions or bool(facts and facts["OtherScans"] == [each.fit.made_from for each in scans])

    def is_done(self, store: CohortStore) -> bool:
        fits = fits_of(store, self.subject)
        return all(self.is_finished(scan, fits) for scan in self.scans) and self.has_regions(self.scans)


@dataclass
class _Notes(Progress):
    lines: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        self.lines.append(message)


@dataclass(frozen=True)
class CarrySubject:
    store: CohortStore
    atlas: Atlas | None
    resolution: float | None
    interpolation: str

    def _grid(self, header: Header) -> Grid:
        """A series keeps about its own voxel size, since at the template's it could fill a disk."""
        own = round(2 * float(header.grid.spacing.min())) / 2
        is_coarse_series = header.volumes > 1 and own > self.store.grid.spacing.max()
        return Style(resolution=self.resolution or (own if is_coarse_series else None)).grid(self.store.grid)

    def _aligned(
        self,
        scan: OtherScan,
        header: Header,
        registered: RegisteredScan,
        known: dict[Source, tuple[Pyramid, Coregistration]],
    ) -> tuple[Affine, Fit]:
        """`known` spares a second fit for the maps that share one image's alignment."""
        is_labels = scan.labels or header.intent[0] in LABEL_INTENTS
        if scan.by_header or (is_labels and not scan.by):
            if not scan.by_header and not header.grid.matches(grid_from_json(registered.record["grid"])):
                raise header.source.error(
                    "labels cannot be aligned, and these are not on the registered scan's grid. Name the image that"
                    f" they were drawn on, as in {scan.fit.name}:FLAIR, or trust the header: {scan.fit.name}:header"
                )
            doubt = None if is_labels else registered.doubt_about(header)
            return Affine(), replace(scan.fit, reasons=[doubt.partition(";")[0]] if doubt else [])
        if (source := scan.by or scan.source) not in known:
            known[source] = registered.fit(read_header(source) if scan.by else header)
        image, found = known[source]
        rows = {"": linear_warp(found.fixed_to_moving)}
        draw_alignment(scan.fit.path(self.store, "jpg"), registered.pyramid.image, image.image, rows)
        return found.fixed_to_moving, replace(
            scan.fit, reasons=found.reasons, warnings=found.warnings, quality=found.quality
        )

    def _carry(self, scan: OtherScan, carrier: Carrier, registered: RegisteredScan, known: dict) -> Fit:
        header, notes, space = read_header(scan.source), _Notes(), self.store.space
        affine, fit = self._aligned(scan, header, registered, known)
        carrier, grid = replace(carrier.through(affine) if fit.quality else carrier, progress=notes), self._grid(header)
        write_series(scan.result.image, grid, carrier.volumes(header, grid, scan.labels), header, space=space)
        if fit.quality:
            itk.write_affine(scan.result.matrix, affine, carrier.scan, header.grid)
        scan.result.finish(
            SpatialReference=spatial_reference(space),
            **({"Resolution": f"{self.resolution:g} mm, isotropic"} if self.resolution else {}),
            ScanToImage=affine.matrix.tolist(),
            Flagged=bool(fit.reasons),
        )
        return replace(fit, warnings=fit.warnings + [line.removeprefix(f"{scan.source}: ") for line in notes.lines])

    def _regions(self, work: Work, scans: list[OtherScan], carrier: Carrier, registered: RegisteredScan) -> None:
        assert self.atlas and work.regions
        atlas, back = read_header(self.atlas.source), replace(carrier, inverse=True)

        def labels_on(header: Header, scan_to_image: Affine) -> np.ndarray:
            return next(back.through(scan_to_image).volumes(atlas, header.grid, True))

        work.regions.discard()
        own = read_header(subject_of(registered.record).image)
        write_nifti(work.regions.image, own.grid, labels := labels_on(own, Affine()))
        images = [{"Image": REGISTERED, "Flagged": False, **self.atlas.measure(labels, own)}]
        for scan in scans:
            if not scan.labels and (facts := scan.result.facts()):
                header, name = read_header(scan.source), Path(scan.fit.output).name
                measured = self.atlas.measure(labels_on(header, Affine(facts["ScanToImage"])), header)
                images.append({"Image": name.partition("_")[2], "Flagged": facts["Flagged"], **measured})
        work.regions.finish(Regions=self.atlas.ids, Images=images, OtherScans=[each.fit.made_from for each in scans])

    def __call__(self, _worker: Any, item: tuple[str, Work]) -> None:
        """One scan's failure is recorded, and the subject's others go on."""
        store, work, known, done = self.store, item[1], dict[Source, Any](), []
        record, fits = store.finished(work.subject), fits_of(store, work.subject)
        scan_grid, registered = grid_from_json(record["grid"]), RegisteredScan(record)
        carrier = Carrier(store.warp(work.subject), scan_grid, store.grid, False, Progress(), self.interpolation)
        for scan in work.scans:
            if not work.is_finished(scan, fits):
                scan.fit.discard(store)
                scan.result.discard()
                try:
                    fit = scan.fit if scan.fit.error else self._carry(scan, carrier, registered, known)
                except Exception as error:
                    fit = replace(scan.fit, error=str(failure_of(error)))
                fit.save(store)
            done += [scan] * bool(scan.result.facts())
        if not work.has_regions(done):
            self._regions(work, done, carrier, registered)
