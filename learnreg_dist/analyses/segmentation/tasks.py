"""The tasks of `segment`: making an atlas ready once, and labelling a subject."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ScanError
from ...geometry import Affine, Grid, Image, LabelMap, Warp
from ...io.sources import about
from ...io.subjects import Subject
from ...io.volumes import read_labels, write_nifti
from ...preprocessing.alignment import bias_corrected, brain_within
from ...preprocessing.preparation import Template, foreground_box
from ...store import fields
from ...store.cohort import CohortStore
from ...store.derivatives import Derivative
from ...store.documents import grid_from_json, grid_to_json, read_json, write_json
from ...store.inputs import subject_of
from . import SegmentationSettings
from .fusion import Atlas, LabelFusion, Target

_FACTS = "atlas.json"
_RIM_MM = 4.0


def ids_of(folder: Path) -> list[int] | None:
    """The labels of an atlas that is ready."""
    return read_json(folder / _FACTS)["ids"] if (folder / _FACTS).exists() else None


def prepare_atlas(store: CohortStore, template: Template, _worker: Any, item: tuple[Subject, Path]) -> None:
    subject, folder = item
    assert subject.labels
    warp, scan, labels = store.warp(subject.id), subject.read()[0], read_labels(subject.labels).to_ras()
    with about(subject.image):
        scan = bias_corrected(template, scan, warp.affine, invert_contrast=True)
    if not warp.resample(labels, template.at(template.usable_spacing(2.0)).grid).labels.any():
        raise ScanError(f"{subject.labels}: no label lies on the brain of {subject.image}")
    labels = labels.resampled(foreground_box(Image(labels.grid, labels.labels != 0), 2.0))
    ids = np.unique(labels.labels)
    fields.write_array(folder / "scan", scan.values.astype(np.float16), grid=grid_to_json(scan.grid))
    numbers = np.searchsorted(ids, labels.labels).astype(np.min_scalar_type(len(ids)))
    fields.write_array(folder / "labels", numbers, grid=grid_to_json(labels.grid))
    fields.write_field(folder / "residual", warp.residual.resampled(template.at(template.usable_spacing(2.0)).grid))
    whole_head = store.finished(subject.id)["whole_head"]
    write_json(folder / _FACTS, {"ids": ids.tolist(), "affine": warp.affine.matrix.tolist(), "whole_head": whole_head})


def read_atlas(folder: Path, ids: list[int]) -> Atlas:
    """Its labels are indices into `ids`."""
    try:
        facts, residual = read_json(folder / _FACTS), fields.read_field(folder / "residual")
        (scan, of_scan), (numbers, of_labels) = (fields.read_array(folder / name) for name in ("scan", "labels"))
    except ValueError as error:
        raise ScanError(f"an atlas is damaged: {error}. Delete {folder}, and run this again") from None
    indices = {id: index for index, id in enumerate(ids)}
    labels = LabelMap(
        grid_from_json(of_labels["grid"]), np.array([indices[id] for id in facts["ids"]], np.int32)[numbers]
    )
    warp = Warp(Affine(facts["affine"]), residual)
    return Atlas(Image(grid_from_json(of_scan["grid"]), scan), labels, warp, facts["whole_head"])


def _narrowest(ids: list[int]) -> type:
    kinds = np.uint8, np.int16, np.int32, np.int64, np.uint64
    return next(kind for kind in kinds if np.iinfo(kind).min <= min(ids) and max(ids) <= np.iinfo(kind).max)


@dataclass(frozen=True, eq=False)
class Segmenter:
    store: CohortStore
    template: Template
    atlases: list[Path]
    ids: list[int]
    """Of all the atlases. The first is 0."""
    settings: SegmentationSettings

    @property
    def columns(self) -> list[str]:
        return [str(id) for id in self.ids[1:]]

    @property
    def method(self) -> str:
        return (
            f"{len(self.atlases)} atlases with {len(self.ids) - 1} regions were carried to each subject through the"
            f" template{', and refined by Demons' * self.settings.refine}. Their labels were fused by"
            f" {'majority vote' if self.settings.fusion == 'majority' else 'local patch similarity'}."
        )

    def target_of(self, subject: str) -> tuple[Target, Grid]:
        record, warp = self.store.finished(subject), self.store.warp(subject)
        source = subject_of(record)
        scan = source.read()[0]
        with about(source.image):
            corrected = bias_corrected(self.template, scan, warp.affine, invert_contrast=True)
            brain = brain_within(self.template, corrected, warp) if record["whole_head"] else corrected
            return Target(Template.prepare(brain, self.template.spacing), warp, record["whole_head"]), scan.grid

    def labels_of(self, subject: str) -> LabelMap:
        """As indices into `ids`, on the scan's own grid."""
        target, grid = self.target_of(subject)
        fusion = LabelFusion(target.brain.image, target.brain.brain(target.brain.spacing, _RIM_MM) > 0.5)
        for folder in self.atlases:
            image, labels = target.propagate(read_atlas(folder, self.ids), self.settings.refine)
            if self.settings.fusion == "majority":
                fusion.by_majority(labels)
            else:
                fusion.by_similarity(image, labels)
        return fusion.winners().resampled(grid)

    def __call__(self, _worker: Any, item: tuple[str, Derivative]) -> None:
        subject, result = item
        found = self.labels_of(subject)
        write_nifti(result.image, found.grid, np.array(self.ids, _narrowest(self.ids))[found.labels])
        volumes = np.bincount(found.labels.ravel(), minlength=len(self.ids)) * abs(
            np.linalg.det(found.grid.to_world.linear)
        )
        result.finish(VolumesInCubicMillimetres=dict(zip(self.columns, volumes[1:].round(2).tolist(), strict=True)))
