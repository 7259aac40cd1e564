"""The product's own stages, called in one process, so that one prediction can be timed alone and refined many ways."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from learnreg_dist import Settings
from learnreg_dist.formats.cohort import Age, Subject
from learnreg_dist.formats.sources import Source
from learnreg_dist.geometry import Displacement, Warp
from learnreg_dist.learning.design import Design
from learnreg_dist.learning.examples.design import ForestDesign
from learnreg_dist.learning.features.design import FEATURES
from learnreg_dist.learning.predictors import predictor_of
from learnreg_dist.registration.preparation import Template
from learnreg_dist.registration.recipes import Recipe, recipe_for
from learnreg_dist.registration.unfolding import unfolded
from learnreg_dist.runtime import stages
from learnreg_dist.settings import FEATURE_KINDS
from learnreg_dist.store.models import PREDICTING_KINDS, load_model


def _answers(predictor: Callable, network: str, stored: stages.StoredPatches) -> list:
    return [predictor(network, patch[None]) for patch in stored.batch(0, 1)]


class Features:
    """A feature model, and what it makes of the template."""

    def __init__(self, template: Template, model: Path, *, muted: bool = False) -> None:
        """If `muted` the features are all 0, which leaves only the evened image that they are matched beside."""
        loaded = load_model(model, FEATURE_KINDS)
        weights = loaded.weights | {"features.reduction": loaded.weights["features.reduction"] * (not muted)}
        self._predictor = predictor_of(loaded.design, weights)
        self._job = stages.Job(None, template, recipe_for(Settings()), None, 0, loaded.design)
        self._fixed = self._of(None, self._job.feature_spacings)

    def _of(self, aligned: stages.Aligned | None, spacings: list[float]) -> tuple:
        found: tuple = ()
        with tempfile.TemporaryDirectory() as scratch:
            for spacing in reversed(spacings):
                stored = stages.cut_tiles(self._job, aligned, spacing, Path(scratch, "tiles"))
                found = stages.join_tiles(
                    self._job, spacing, found, stored, _answers(self._predictor, FEATURES, stored)
                )
        return found

    def codes(self, aligned: stages.Aligned, recipe: Recipe) -> tuple:
        return self._fixed, self._of(aligned, replace(self._job, recipe=recipe).feature_spacings)


class Method:
    """A model, or none, before any refiner. `changes` are made to the model's design."""

    def __init__(self, template: Template, model: Path | None, *, synthesis: bool = False, **changes: object) -> None:
        torch.set_num_threads(1)
        threadpool_limits(1)
        loaded = load_model(model, PREDICTING_KINDS) if model else None
        design = replace(loaded.design, **changes) if loaded else None
        network, examples = (design, None) if isinstance(design, Design) else (None, design)
        self._predictor = predictor_of(design, loaded.weights) if loaded else None
        self._job = stages.Job(
            None, template, recipe_for(Settings()), network, 0, None, examples, design if synthesis else None
        )
        self._anatomy = self._predictor.recognise(*stages.template_view(self._job)) if network else None

    def _answers(self, network: str, stored: stages.StoredPatches) -> list:
        return _answers(self._predictor, network, stored)

    def predict(self, scan: Path, months: float | None = None, *, refined: bool = True) -> "Prediction":
        """A network goes on to its finer scales only where no refiner follows."""
        job = self._job if refined else replace(self._job, recipe=recipe_for(Settings(refine="none")))
        subject = Subject("", Source(str(scan)), age=None if months is None else Age(str(months)))
        aligned, estimate, codes = stages.read_and_align(job, subject), None, ()
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "patches")
            if job.examples:
                stored = stages.cut_key_points(job, aligned, path)
                estimate = stages.blend_and_interpolate(
                    job, stored, self._answers(job.examples.predictor_for(months), stored)
                )
            if isinstance(job.synthesis, ForestDesign):
                stored = stages.cut_for_synthesis(job, aligned, path)
                aligned = stages.synthesise(
                    job, aligned, stored, self._answers(job.synthesis.synthesiser_for(months), stored)
                )
            if job.design:
                codes = self._anatomy, self._predictor.recognise(*stages.subject_view(job, aligned))
            for step in job.steps:
                stored = stages.cut_patches(job, aligned, step, estimate, path, *codes)
                estimate = stages.blend_and_shoot(job, step, estimate, stored, self._answers(step.network, stored))
        return Prediction(job, aligned, estimate, codes or (None, None))


class Prediction:
    def __init__(
        self, job: stages.Job, aligned: stages.Aligned, estimate: stages.Estimate | None, codes: tuple
    ) -> None:
        self._job, self.aligned, self._estimate, self._codes = job, aligned, estimate, codes

    def refined(self, features: Features | None = None, **settings: str) -> Warp:
        return self.refined_by(recipe_for(Settings(**settings)), features)

    def refined_by(self, recipe: Recipe, features: Features | None = None) -> Warp:
        job, estimate = replace(self._job, recipe=recipe), self._estimate
        if job.recipe.schedule:
            learned = features.codes(self.aligned, job.recipe) if features else (None, None)
            estimate = stages.refine(job, self.aligned, estimate, *self._codes, *learned)
        residual = estimate.total if estimate else Displacement.identity(job.template.at(4.0).grid)
        return Warp(self.aligned.alignment.affine, unfolded(residual))
