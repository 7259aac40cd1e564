"""The product's own stages, called in one process, so that one prediction can be timed alone and refined many ways."""

import tempfile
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
from learnreg_dist.learning.predictors import predictor_of
from learnreg_dist.registration.preparation import Template
from learnreg_dist.registration.recipes import recipe_for
from learnreg_dist.registration.unfolding import unfolded
from learnreg_dist.runtime import stages
from learnreg_dist.store.models import PREDICTING_KINDS, load_model


class Method:
    """A model, or none, before any refiner."""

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
        return [self._predictor(network, patch[None]) for patch in stored.batch(0, 1)]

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

    def refined(self, **settings: str) -> Warp:
        job, estimate = replace(self._job, recipe=recipe_for(Settings(**settings))), self._estimate
        if job.recipe.schedule:
            estimate = stages.refine(job, self.aligned, estimate, *self._codes, None, None)
        residual = estimate.total if estimate else Displacement.identity(job.template.at(4.0).grid)
        return Warp(self.aligned.alignment.affine, unfolded(residual))
