"""The task of `segment` without atlases: the segmenter labels a subject."""

from dataclasses import dataclass
from typing import Any

from ...cohort.anatomy import REGION_NAMES, VOLUME_NAMES, Labeller
from ...io.volumes import write_nifti
from ...store.cohort import CohortStore
from ...store.derivatives import Derivative


@dataclass(frozen=True, eq=False)
class NetworkLabelling:
    store: CohortStore
    labeller: Labeller

    @property
    def columns(self) -> list[str]:
        return list(VOLUME_NAMES)

    @property
    def method(self) -> str:
        return (
            f"The {len(REGION_NAMES)} regions are model-labelled: a network (model {self.labeller.model.checksum[:12]})"
            " named them at 2 mm, and each scan's intensities placed their boundaries. dseg.tsv has their names."
        )

    def __call__(self, _worker: Any, item: tuple[str, Derivative]) -> None:
        subject, result = item
        found = self.labeller.label_subject(self.store, subject)
        write_nifti(result.image, found.labels.grid, found.labels.labels)
        result.finish(
            Description="Model-labelled regions",
            Confidence=found.confidence,
            Doubt=found.doubt,
            VolumesInCubicMillimetres=found.volumes_mm3,
        )
