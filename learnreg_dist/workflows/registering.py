"""Registering a cohort."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import ScanError
from ..formats.cohort import Subject, find_subjects, refuse_clashes
from ..formats.headers import read_header
from ..formats.sources import Source
from ..formats.templates import default_template, space_of
from ..geometry import Image
from ..registration.preparation import Template
from ..registration.quality import preview
from ..registration.recipes import FINEST_MM, Recipe, recipe_for
from ..runtime.session import available_cores
from ..settings import FEATURE_KINDS, Settings
from ..store.cohort import CohortStore, describe_input
from ..store.documents import remove
from ..store.locking import claimed
from ..store.models import BUNDLED, Model, load_model
from .arguments import PathLike, names, paths, require_workers
from .common import ray_session, read_template
from .progress import Progress
from .status import SubjectStatus, statuses

# Measured with a 1 mm template on one core of a 2023 server; see docs/benchmarks.md. Both grow with its voxels.
_MEASURED_VOXELS, _START_UP_SECONDS = 4.6e6, 15.0
_PREDICTION_SECONDS, _OTHER_SECONDS = 2.5, 1.2
_REFINER_SECONDS = {"none": 0.0, "demons": 3.0, "lddmm": 10.0, "hammer": 15.0}
_BYTES = {"none": 1.3e6, "demons": 7e6, "lddmm": 1.3e6, "hammer": 1.3e6}
_UNCERTAINTY_BYTES = 6e6


@dataclass(frozen=True, eq=False)
class _Call:
    """A call that has been checked. Nothing is written before one exists."""

    subjects: list[Subject]
    template_path: Path
    image: Image
    template: Template
    model: Model | None
    features: Model | None
    recipe: Recipe
    samples: int
    described: dict[str, Any]
    """All that the results depend on, besides each subject's own files."""

    @classmethod
    def check(
        cls, subjects: list[Subject], template: PathLike | None, settings: Settings, workers: int | None
    ) -> "_Call":
        require_workers(workers)
        path, recipe = Path(template or default_template()), recipe_for(settings)
        model = (
            None
            if settings.init == "none"
            else load_model(BUNDLED if settings.init == "bundled" else Path(settings.init))
        )
        features = load_model(Path(settings.features), FEATURE_KINDS) if settings.features else None
        samples = settings.samples if settings.uncertainty else 0
        image, prepared = read_template(path, FINEST_MM)
        described = {
            "template": Source(str(path)).checksum(),
            "preset": settings.preset,
            "model": model and model.checksum,
            "features": features and {"kind": features.design.kind, "checksum": features.checksum},
            "refine": settings.refiner,
            "metric": settings.metric,
            "uncertainty": settings.uncertainty,
            "samples": samples,
            "schedule": [asdict(part) for part in recipe.schedule],
        }
        return cls(subjects, path, image, prepared, model, features, recipe, samples, described)


def _is_finished(store: CohortStore, subject: Subject, progress: Progress, *, note_moves: bool) -> bool:
    """Whether the store has a result of these very files. They are read only if their place or dates changed."""
    record = store.record(subject.id)
    if record is None or record["state"] != "done" or len(record["inputs"]) != len(subject.steering):
        return False
    pairs = list(zip(record["inputs"], subject.steering, strict=True))
    if all((old["path"], old["stamp"]) == (new.path, new.stamp()) for old, new in pairs):
        return True
    try:
        inputs = [describe_input(source) for source in subject.steering]
    except ScanError as error:
        progress.note(f"{subject.id} keeps its earlier result, since its input cannot be compared: {error}")
        return True
    same = [each["sha256"] for each in inputs] == [each["sha256"] for each in record["inputs"]]
    if same and note_moves:
        store.write_record({**record, "inputs": inputs})
    return same


def _roster_with(store: CohortStore, subjects: list[Subject]) -> dict[str, str]:
    roster = store.roster() | {subject.id: str(subject.image) for subject in subjects}
    refuse_clashes(Subject(subject, Source(image)) for subject, image in roster.items())
    return roster


def _run(
    store: CohortStore, call: _Call, todo: list[Subject], workers: int | None, dashboard: bool, progress: Progress
) -> None:
    with ray_session(workers, progress, dashboard=dashboard) as session:
        from ..runtime.cohort import register_subjects
        from ..runtime.stages import Job

        design, features = (model.design if model else None for model in (call.model, call.features))
        job = Job(store, call.template, call.recipe, design, call.samples, features)
        models = [model for model in (call.model, call.features) if model]
        skipped, total = len(call.subjects) - len(todo), len(call.subjects)
        progress.update("registering", skipped, total)
        for done, (subject, failure) in enumerate(register_subjects(session, job, models, todo), skipped + 1):
            if failure is not None:
                named = any(source.path in failure for source in subject.steering)
                error = str(failure) if named else f"{subject.image}: {failure}"
                store.write_failure(subject.id, error)
                progress.note(f"{subject.id} failed: {error}")
            progress.update("registering", done, total)


def register(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    contrast: str = "T1w",
    workers: int | None = None,
    dashboard: bool = True,
    progress: Progress | None = None,
) -> list[SubjectStatus]:
    """Register every subject in the inputs to the template, and return how each ended.

    Subjects that are finished already are skipped. One that fails does not stop the rest, and is
    tried again by the next call. `UsageError` is raised before any work if the call itself is wrong.
    """
    out, progress = Path(out), progress or Progress()
    subjects = find_subjects(paths(inputs), names(participants), contrast)
    call = _Call.check(subjects, template, settings or Settings(), workers)
    CohortStore.existing(out, call.described)
    with claimed(out):
        store = CohortStore.existing(out, call.described)
        store = store or CohortStore.create(out, call.described, space_of(call.template_path), call.image.grid)
        store.keep_template(call.image, preview(call.template.image))
        store.write_roster(_roster_with(store, subjects))
        todo = [subject for subject in subjects if not _is_finished(store, subject, progress, note_moves=True)]
        if len(todo) < len(subjects):
            progress.note(f"Skipping {len(subjects) - len(todo)} finished of {len(subjects)} subjects.")
        store.erase(subject.id for subject in todo)
        try:
            if todo:
                _run(store, call, todo, workers, dashboard, progress)
        finally:
            remove(store.work())
        asked = {subject.id for subject in subjects}
        return [row for row in statuses(store) if row.subject in asked]


@dataclass(frozen=True)
class PlannedSubject:
    subject: str
    image: str
    finished: bool
    error: str | None
    warnings: list[str]


@dataclass(frozen=True)
class Plan:
    subjects: list[PlannedSubject]
    workers: int
    seconds: float
    """A rough estimate, from times measured on another machine."""
    disk_bytes: int


def _inspect(subject: Subject, finished: bool) -> PlannedSubject:
    try:
        warnings, error = list(read_header(subject.image).require_scan().warnings), None
        if subject.mask:
            read_header(subject.mask).require_one_volume()
    except ScanError as fault:
        warnings, error = [], str(fault)
    return PlannedSubject(subject.id, str(subject.image), finished, error, warnings)


def plan(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    contrast: str = "T1w",
    workers: int | None = None,
) -> Plan:
    """What `register` would do, judged from the scans' headers. Nothing is written, and Ray is not started."""
    settings, subjects = settings or Settings(), find_subjects(paths(inputs), names(participants), contrast)
    call = _Call.check(subjects, template, settings, workers)
    if store := CohortStore.existing(Path(out), call.described):
        _roster_with(store, subjects)
    rows = [
        _inspect(each, bool(store and _is_finished(store, each, Progress(), note_moves=False))) for each in subjects
    ]
    count, workers = sum(not row.finished and not row.error for row in rows), workers or available_cores()
    size = call.template.image.values.size / _MEASURED_VOXELS
    predictions = max(call.samples, 1) * _PREDICTION_SECONDS * call.template.spacing**3 * (call.model is not None)
    refinement = _REFINER_SECONDS[settings.refiner] * (2 if settings.preset == "accurate" else 1)
    seconds = -(-count // workers) * size * (_OTHER_SECONDS + predictions + refinement) + _START_UP_SECONDS * bool(
        count
    )
    return Plan(
        rows,
        workers,
        seconds,
        round(count * size * (_BYTES[settings.refiner] + _UNCERTAINTY_BYTES * bool(call.samples))),
    )
