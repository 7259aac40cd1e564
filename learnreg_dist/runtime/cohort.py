"""A cohort as a stream of graphs, one for each subject."""

from collections.abc import Iterator, Sequence

import ray

from ..formats.cohort import Subject
from ..store.models import Model
from .actors import start_predictors
from .graphs import Failure, in_lanes
from .session import Session
from .stages import Job
from .subject import SubjectGraph, TemplateCodes


def register_subjects(
    session: Session, job: Job, models: Sequence[Model], subjects: Sequence[Subject]
) -> Iterator[tuple[Subject, Failure | None]]:
    """Each subject as it ends. Results go from the workers straight to the store."""
    actors = start_predictors(session, *models) if models else []
    shared, lanes = ray.put(job), min(session.workers, len(subjects))
    codes = TemplateCodes.submit(job, shared, actors)
    return in_lanes(
        subjects, lanes, lambda subject, lane: SubjectGraph(job, shared, codes, subject, actors[lane::lanes]).submit()
    )
