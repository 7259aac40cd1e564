"""A cohort as a stream of graphs, one for each subject."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import ray
from dask.task_spec import TaskRef

from ..formats.cohort import Subject
from ..learning.design import Step
from ..learning.patches import PatchGrid
from ..store.models import Model
from . import stages
from .actors import start_predictors
from .graphs import Failure, Graph, in_lanes
from .session import Session
from .stages import Job

_BATCH_VOXELS = 2**19  # a task costs about 10 ms, so it must carry far more work than that


class _SubjectGraph:
    """read → affine → predict, shoot and refine, coarse then fine → check → store."""

    def __init__(self, job: Job, shared_job: ray.ObjectRef, subject: Subject, actors: Sequence[Any]) -> None:
        self._job, self._graph, self._actors = job, Graph(subject.id), cycle(actors)
        self._shared = self._graph.shared(shared_job)
        self._aligned = self._graph.call(stages.read_and_align, self._shared, subject)

    def _predict(self, step: Step, estimate: TaskRef | None, name: str, seed: int | None) -> TaskRef:
        graph, scale = self._graph, step.scale
        stored = graph.call(stages.cut_patches, self._shared, self._aligned, step, estimate, name)
        patches = PatchGrid(self._job.template.at(scale.spacing_mm).grid.shape, scale.patch, scale.stride)
        batches = min(len(patches.corners), math.ceil(len(patches.corners) * scale.patch**3 / _BATCH_VOXELS))
        answers = [
            graph.call_actor(next(self._actors).predict, step.network, stored, batch, batches, seed)
            for batch in range(batches)
        ]
        return graph.call(stages.blend_and_shoot, self._shared, step, estimate, stored, *answers)

    def _refine(self, part: str, estimate: TaskRef | None) -> TaskRef | None:
        if not getattr(self._job.recipe, part):
            return estimate
        return self._graph.call(stages.refine, self._shared, self._aligned, part, estimate)

    def _start(self, sample: int | None) -> TaskRef | None:
        """All that comes before the fine refinement. The coarse one follows the model's first scale."""
        steps = self._job.design.steps() if self._job.design else []
        first = sum(step.scale == steps[0].scale for step in steps)
        estimate = None if steps else self._refine("coarse", None)
        for number, step in enumerate(steps, 1):
            seed = None if sample is None else sample * len(steps) + number
            estimate = self._predict(step, estimate, f"{sample or 0}-{number}", seed)
            if number == first:
                estimate = self._refine("coarse", estimate)
        return estimate

    def submit(self) -> ray.ObjectRef:
        graph, summary = self._graph, None
        if self._job.samples:
            samples = [self._start(sample) for sample in range(self._job.samples)]
            summary = graph.call(stages.summarise_samples, self._aligned, *samples)
            start: TaskRef | None = graph.call(stages.mean_of_samples, summary)
        else:
            start = self._start(None)
        return graph.submit(
            graph.call(stages.check_and_store, self._shared, self._aligned, self._refine("fine", start), summary)
        )


def register_subjects(
    session: Session, job: Job, model: Model | None, subjects: Sequence[Subject]
) -> Iterator[tuple[Subject, Failure | None]]:
    """Each subject as it ends. Results go from the workers straight to the store."""
    actors = start_predictors(session, model) if model else []
    shared, lanes = ray.put(job), min(session.workers, len(subjects))
    return in_lanes(
        subjects, lanes, lambda subject, lane: _SubjectGraph(job, shared, subject, actors[lane::lanes]).submit()
    )
