"""One subject's graph: read → affine → recognise → predict and shoot → refine → check → store."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import ray
from dask.task_spec import TaskRef

from ..formats.cohort import Subject
from ..learning.design import Step
from ..learning.patches import PatchGrid
from . import stages
from .graphs import Graph
from .stages import Job

_BATCH_VOXELS = 2**20  # a task costs about 10 ms, so it must carry far more work than that


def recognise_template(job: Job, actor: Any) -> ray.ObjectRef | None:
    """The template's codes, which all subjects share, if the model has an anatomy network."""
    if not (job.design and job.design.regions):
        return None
    return actor.recognise.remote(stages.template_view(job))


class SubjectGraph:
    def __init__(
        self,
        job: Job,
        shared_job: ray.ObjectRef,
        template_codes: ray.ObjectRef | None,
        subject: Subject,
        actors: Sequence[Any],
    ) -> None:
        graph = self._graph = Graph(subject.id)
        self._job, self._actors, self._shared = job, cycle(actors), graph.shared(shared_job)
        self._aligned = graph.call(stages.read_and_align, self._shared, subject)
        self._codes: tuple[TaskRef, ...] = ()
        if template_codes is not None:
            view = graph.call(stages.subject_view, self._shared, self._aligned)
            self._codes = graph.shared(template_codes), graph.call_actor(next(self._actors).recognise, view)

    def _predict(self, step: Step, estimate: TaskRef | None, name: str, seed: int | None) -> TaskRef:
        graph, scale = self._graph, step.scale
        stored = graph.call(stages.cut_patches, self._shared, self._aligned, step, estimate, name, *self._codes)
        patches = PatchGrid(self._job.template.at(scale.spacing_mm).grid.shape, scale.patch, scale.stride)
        batches = min(len(patches.corners), math.ceil(len(patches.corners) * scale.patch**3 / _BATCH_VOXELS))
        answers = [
            graph.call_actor(next(self._actors).predict, step.network, stored, batch, batches, seed)
            for batch in range(batches)
        ]
        return graph.call(stages.blend_and_shoot, self._shared, step, estimate, stored, *answers)

    def _prediction(self, sample: int | None) -> TaskRef | None:
        steps, estimate = self._job.steps, None
        for number, step in enumerate(steps, 1):
            seed = None if sample is None else sample * len(steps) + number
            estimate = self._predict(step, estimate, f"{sample or 0}-{number}", seed)
        return estimate

    def submit(self) -> ray.ObjectRef:
        graph, summary = self._graph, None
        if self._job.samples:
            samples = [self._prediction(sample) for sample in range(self._job.samples)]
            summary = graph.call(stages.summarise_samples, self._aligned, *samples)
            estimate: TaskRef | None = graph.call(stages.mean_of_samples, summary)
        else:
            estimate = self._prediction(None)
        if self._job.recipe.schedule:
            estimate = graph.call(stages.refine, self._shared, self._aligned, estimate, *self._codes)
        return graph.submit(graph.call(stages.check_and_store, self._shared, self._aligned, estimate, summary))
