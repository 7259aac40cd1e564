"""The segmenter's answers for the subjects of a store.

``Labeller.for_store(store).label(scan, affine)`` gives a `ScanAnatomy`, with its `labels`, `mask`, `tissues()`,
`corrected()`, `volumes_mm3` and `doubt`. `REGION_NAMES` holds the rows of a ``dseg.tsv``, and `VOLUME_NAMES` the
columns of a table of volumes.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import UsageError
from ..geometry import Affine, Image
from ..io.sources import about
from ..methods.anatomy import METHOD
from ..methods.anatomy.answers import INTRACRANIAL, REGION_NAMES, VOLUME_NAMES, ScanAnatomy
from ..methods.anatomy.recogniser import template_anatomy
from ..methods.anatomy.recognition import Recognition
from ..methods.declaration import imported
from ..methods.protocols import Infer, Model
from ..preprocessing.preparation import FINEST_MM, Template, prepare_scan
from ..presets import Presets, released_model
from ..store.cohort import CohortStore
from ..store.inputs import subject_of
from ..store.models import load_model
from .templates import template_of

__all__ = ["INTRACRANIAL", "REGION_NAMES", "VOLUME_NAMES", "Labeller", "ScanAnatomy"]

_loaded: dict[str, Infer] = {}


def _networks(model: Model) -> Infer:
    """A worker is handed a new copy of the model with every task."""
    if model.checksum not in _loaded:
        _loaded[model.checksum] = imported(METHOD.loader)(model, "cpu")
    return _loaded[model.checksum]


def _segmenter_of(store: CohortStore) -> Model:
    """The one that guided the store's registrations; or else the bundled one of its presets."""
    recorded = store.models.get("anatomy")
    if not recorded or recorded["kind"] != METHOD.kind:
        return load_model(Presets.load(store.settings.get("preset_version", 1)).segmenter, [METHOD.kind])
    folder = released_model(recorded["checksum"]) or recorded.get("folder")
    if not folder:
        raise UsageError(f"{store.path}: was made with a segmenter that this learnreg lacks; upgrade it")
    model = load_model(Path(folder), [METHOD.kind])
    if model.checksum != recorded["checksum"]:
        raise UsageError(f"{folder}: now holds another segmenter than the one that {store.path} was made with")
    return model


@dataclass(frozen=True, eq=False)
class Labeller:
    """It can be sent to a worker, which loads the network once."""

    model: Model
    template: Template

    @classmethod
    def for_store(cls, store: CohortStore, template: Template | None = None) -> "Labeller":
        """`template` is the store's `template_of`, if the caller has it."""
        return cls(_segmenter_of(store), template or template_of(store))

    def label(self, scan: Image, affine: Affine, found: object = None) -> ScanAnatomy:
        """Of a scan as it was read, and its registration's affine.

        `found` is the `recognition` of a fresh `Registration`. It spares work, and never changes the answer.
        """
        infer = _networks(self.model)
        known = template_anatomy(self.template, self.model, infer)
        placed = (affine @ known.standard_to_template).matrix
        same_voxels = self.template.spacing == FINEST_MM  # or the pipeline saw a coarser scan
        if same_voxels and isinstance(found, Recognition) and np.array_equal(found.standard_to_scan.matrix, placed):
            return ScanAnatomy(scan, found)
        return ScanAnatomy(scan, known.recognise(infer, prepare_scan(scan, FINEST_MM), affine))

    def label_subject(self, store: CohortStore, subject: str) -> ScanAnatomy:
        record = store.finished(subject)
        source = subject_of(record)
        scan = source.read()[0]
        with about(source.image):
            return self.label(scan, Affine(record["affine"]))
