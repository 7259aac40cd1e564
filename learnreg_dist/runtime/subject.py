"""One subject's graph: read → affine → recognise → predict and shoot → features → refine → check → store."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import ray
from dask.task_spec import TaskRef

from ..formats.cohort import Subject
from ..learning.design import Step
from ..learning.features.design import FEATURES
from ..learning.features.tiles import tile_grid
from ..learning.patches import PatchGrid
from . import stages
from .graphs import Graph
from .stages import Job

_BATCH_VOXELS = 2**20  # a task costs about 10 ms, so it must carry far more work than that


class _ModelGraph:
    """A graph in which the actors answer patches."""

    def __init__(self, name: str, job: Job, shared_job: ray.ObjectRef, actors: Sequence[Any]) -> None:
        self.graph = Graph(name)
        self._job, self._actors, self._shared = job, cycle(actors), self.graph.shared(shared_job)

    def _answers(self, network: str, stored: TaskRef, patches: PatchGrid, seed: int | None = None) -> list[TaskRef]:
        batches = min(len(patches.corners), math.ceil(len(patches.corners) * patches.patch**3 / _BATCH_VOXELS))
        return [
            self.graph.call_actor(next(self._actors).predict, network, stored, batch, batches, seed)
            for batch in range(batches)
        ]

    def features(self, aligned: TaskRef | None) -> TaskRef:
        """Of a subject, or of the template, at every voxel size that the refiner uses."""
        assert self._job.features
        found: Any = ()
        for spacing in reversed(self._job.feature_spacings):
            stored = self.graph.call(stages.cut_tiles, self._shared, aligned, spacing)
            answers = self._answers(
                FEATURES, stored, tile_grid(self._job.features, self._job.template.at(spacing).grid.shape)
            )
            found = self.graph.call(stages.join_tiles, self._shared, spacing, found, stored, *answers)
        return found


@dataclass(frozen=True)
class TemplateCodes:
    """What the models make of the template. It is computed once, and all subjects share it."""

    anatomy: ray.ObjectRef | None = None
    features: ray.ObjectRef | None = None

    @classmethod
    def submit(cls, job: Job, shared_job: ray.ObjectRef, actors: Sequence[Any]) -> "TemplateCodes":
        anatomy = actors[0].recognise.remote(stages.template_view(job)) if job.design and job.design.regions else None
        if not job.features:
            return cls(anatomy)
        work = _ModelGraph("template", job, shared_job, actors)
        return cls(anatomy, work.graph.submit(work.features(None)))


class SubjectGraph(_ModelGraph):
    def __init__(
        self, job: Job, shared_job: ray.ObjectRef, template: TemplateCodes, subject: Subject, actors: Sequence[Any]
    ) -> None:
        super().__init__(subject.id, job, shared_job, actors)
        graph, self._template = self.graph, template
        self._aligned = graph.call(stages.read_and_align, self._shared, subject)
        self._codes: tuple[TaskRef, ...] = ()
        if template.anatomy is not None:
            view = graph.call(stages.subject_view, self._shared, self._aligned)
            self._codes = graph.shared(template.anatomy), graph.call_actor(next(self._actors).recognise, view)

    def _predict(self, step: Step, estimate: TaskRef | None, name: str, seed: int | None) -> TaskRef:
        graph, scale = self.graph, step.scale
        stored = graph.call(stages.cut_patches, self._shared, self._aligned, step, estimate, name, *self._codes)
        patches = PatchGrid(self._job.template.at(scale.spacing_mm).grid.shape, scale.patch, scale.stride)
        answers = self._answers(step.network, stored, patches, seed)
        return graph.call(stages.blend_and_shoot, self._shared, step, estimate, stored, *answers)

    def _prediction(self, sample: int | None) -> TaskRef | None:
        steps, estimate = self._job.steps, None
        for number, step in enumerate(steps, 1):
            seed = None if sample is None else sample * len(steps) + number
            estimate = self._predict(step, estimate, f"{sample or 0}-{number}", seed)
        return estimate

    def _refine(self, estimate: TaskRef | None) -> TaskRef:
        fixed = self._template.features
        features = (None, None) if fixed is None else (self.graph.shared(fixed), self.features(self._aligned))
        codes = self._codes or (None, None)
        return self.graph.call(stages.refine, self._shared, self._aligned, estimate, *codes, *features)

    def submit(self) -> ray.ObjectRef:
        graph, summary = self.graph, None
        if self._job.samples:
            samples = [self._prediction(sample) for sample in range(self._job.samples)]
            summary = graph.call(stages.summarise_samples, self._aligned, *samples)
            estimate: TaskRef | None = graph.call(stages.mean_of_samples, summary)
        else:
            estimate = self._prediction(None)
        if self._job.recipe.schedule:
            estimate = self._refine(estimate)
        return graph.submit(graph.call(stages.check_and_store, self._shared, self._aligned, estimate, summary))
