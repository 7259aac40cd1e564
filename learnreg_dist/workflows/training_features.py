"""Learning features from a cohort's unlabelled scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..formats.cohort import Subject, find_subjects
from ..formats.places import local, place
from ..formats.templates import default_template
from ..geometry import Image
from ..learning.features.base import FeatureNetwork
from ..learning.features.design import FEATURES, FeatureDesign, feature_design_for
from ..learning.features.kinds import KINDS
from ..learning.features.lessons import reconstructions
from ..learning.features.tiles import tiles_of
from ..learning.networks import Predictor
from ..registration.preparation import Template
from ..registration.recipes import FINEST_MM
from ..report import feature_pictures
from ..runtime.courses import FeatureCourse
from ..runtime.preparing import store_patches
from ..settings import FeatureSettings
from ..store.training import TrainingStore
from .arguments import PathLike, paths, require_workers
from .common import read_template
from .progress import Progress
from .training import CourseSyllabus, Preparation, TrainedModel, train

_PATCHES_SHOWN = 16


def _middle_features(predictor: Predictor, design: FeatureDesign, image: Image, plane: int) -> np.ndarray:
    """The learned channels of one axial plane, of shape (channels, X, Y)."""
    slab = image.resampled(image.grid.box((0, 0, plane - design.patch // 2), (*image.grid.shape[:2], design.patch)))
    volume, tiles, kept = tiles_of(design, slab)
    answers = [predictor(FEATURES, tile[None])[0] for tile in tiles.cut(volume, kept)]
    return tiles.blend(answers, kept)[1:, ..., design.patch // 2]


@dataclass(frozen=True)
class _Features(CourseSyllabus):
    subjects: list[Subject]
    template: Template
    seed: int
    design: FeatureDesign

    def plan(self, preparation: Preparation) -> dict[str, Any]:
        split = preparation.split(store_patches, self.subjects, self.template, self.design, fewest=1)
        seconds = preparation.seconds_left if KINDS[self.design.kind](self.design).stages else 0.0
        return {"scans": list(split.training), "validation": list(split.validation), "seconds": seconds}

    def course(self, store: TrainingStore, plan: dict[str, Any]) -> FeatureCourse:
        return FeatureCourse(store=store, design=self.design, seed=self.seed, **plan)

    def conclude(self, out: Path, course: FeatureCourse, weights: dict[str, np.ndarray]) -> dict[str, Any]:
        predictor, shown = Predictor(self.design, weights), (course.validation or course.scans)[0]
        network = cast(FeatureNetwork, predictor.networks[FEATURES])
        patches = course.store.read_patches(shown, _PATCHES_SHOWN, np.random.default_rng(0))
        feature_pictures.filters(out / "filters.png", network.filters().detach().numpy())
        feature_pictures.reconstructions(out / "reconstructions.png", *reconstructions(network, patches))
        subject = course.store.read_image(shown)
        images, plane = (self.template.at(float(subject.grid.spacing[0])), subject), int(0.55 * subject.grid.shape[2])
        features = [_middle_features(predictor, self.design, each, plane) for each in images]
        feature_pictures.similarity(out / "similarity.png", [each.values[..., plane] for each in images], features)
        return {}


def train_features(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: FeatureSettings | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> TrainedModel:
    """Learn features for `Settings(features=out)`. After an interruption, the same call goes on from its checkpoint."""
    out, settings, progress = local(out).absolute(), settings or FeatureSettings(), progress or Progress()
    template_path = place(template or default_template())
    require_workers(workers)
    design, subjects = feature_design_for(settings), find_subjects(paths(inputs))
    syllabus = _Features(subjects, read_template(template_path, FINEST_MM)[1], settings.seed, design)
    return train(syllabus, subjects, out, template_path, settings, workers, address, progress)
