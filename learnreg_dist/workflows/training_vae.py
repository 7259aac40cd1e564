"""Training the encoder-decoder that takes lesions out of scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.cohort import Subject, find_subjects, without_ages
from ..formats.places import local, place
from ..formats.templates import default_template
from ..learning.lesions.design import VAE, VaeDesign
from ..learning.lesions.lessons import examine_repair
from ..learning.networks import Predictor
from ..registration.preparation import Template
from ..registration.recipes import FINEST_MM
from ..report.lesion_pictures import repairs
from ..runtime.courses import VaeCourse
from ..runtime.preparing import store_normal
from ..settings import VaeSettings
from ..store.training import TrainingStore
from .arguments import PathLike, paths, require_workers
from .common import read_template
from .progress import Progress
from .training import CourseSyllabus, Preparation, TrainedModel, train

_LESIONS_SHOWN = 3


@dataclass(frozen=True)
class _Vae(CourseSyllabus):
    subjects: list[Subject]
    template: Template
    seed: int
    design: VaeDesign

    def plan(self, preparation: Preparation) -> dict[str, Any]:
        split = preparation.split(store_normal, self.subjects, self.template, self.design, fewest=1)
        return {
            "scans": list(split.training),
            "validation": list(split.validation),
            "seconds": preparation.seconds_left,
        }

    def course(self, store: TrainingStore, plan: dict[str, Any]) -> VaeCourse:
        return VaeCourse(store=store, design=self.design, seed=self.seed, **plan)

    def conclude(self, out: Path, course: VaeCourse, weights: dict[str, np.ndarray]) -> dict[str, Any]:
        network, random = Predictor(self.design, weights).networks[VAE], np.random.default_rng(self.seed)
        scan = course.store.read_scan((course.validation or course.scans)[0])
        repairs(out / "repairs.png", [examine_repair(network, scan, random)[1] for _ in range(_LESIONS_SHOWN)])
        return {"with_lesions": sum(bool(each.lesion) for each in self.subjects)}


def train_vae(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: VaeSettings | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> TrainedModel:
    """Train a model for `Settings(synthesis=out)` on healthy scans, on patients with lesion masks, or on both."""
    out, settings, progress = local(out).absolute(), settings or VaeSettings(), progress or Progress()
    path, subjects = place(template or default_template()), without_ages(find_subjects(paths(inputs)))
    require_workers(workers)
    syllabus = _Vae(subjects, read_template(path, FINEST_MM)[1], settings.seed, VaeDesign(settings.width))
    return train(syllabus, subjects, out, path, settings, workers, address, progress)
