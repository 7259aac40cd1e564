"""Registering a cohort."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..errors import LearnregError, ScanError, UsageError
from ..formats.cohort import Subject, find_subjects, refuse_clashes, without_ages
from ..formats.headers import read_header
from ..formats.places import Place, for_each, is_address, local, place
from ..formats.sources import Source
from ..formats.templates import default_template, space_of
from ..geometry import Image
from ..learning.design import Design
from ..learning.examples.design import ForestDesign
from ..registration.preparation import Template
from ..registration.quality import preview
from ..registration.recipes import FINEST_MM, Recipe, recipe_for
from ..runtime.allocation import available_cores
from ..runtime.checks import is_full_disk
from ..runtime.session import Session
from ..settings import FEATURE_KINDS, TIMEOUT_MINUTES, Settings
from ..store.cohort import CohortStore, Record, describe_input
from ..store.flags import own_reasons
from ..store.index import Index, Summary
from ..store.locking import Lease, claimed
from ..store.models import BUNDLED, PREDICTING_KINDS, Model, load_model
from .arguments import PathLike, names, paths, require_workers
from .common import ray_session, read_template, require_own_template
from .progress import Progress
from .status import SubjectStatus, statuses

# Seconds with a 1 mm template, on one core of the machine that docs/benchmarks.md describes. They grow with its voxels.
_MEASURED_VOXELS, _START_UP_SECONDS = 4.6e6, 25.0
_PREDICTION_SECONDS, _OTHER_SECONDS = 3.0, 2.5
_REFINER_SECONDS = {"none": 0.0, "demons": 3.5, "lddmm": 6.0, "hammer": 12.0}
_BYTES = {"none": 1.3e6, "demons": 7e6, "lddmm": 1.3e6, "hammer": 1.3e6}
_UNCERTAINTY_BYTES = 6e6


def _only(model: Model | None, forests: str) -> Model | None:
    """A model of forests with those of one use alone."""
    if model is None or not isinstance(model.design, ForestDesign):
        return model
    return replace(model, weights={name: array for name, array in model.weights.items() if name.startswith(forests)})


@dataclass(frozen=True, eq=False)
class _Call:
    """A call that has been checked. Nothing is written before one exists."""

    subjects: list[Subject]
    template_path: Place
    image: Image
    template: Template
    model: Model | None
    features: Model | None
    synthesis: Model | None
    recipe: Recipe
    samples: int
    described: dict[str, Any]
    """All that the results depend on, besides each subject's own files."""

    @classmethod
    def check(
        cls, subjects: list[Subject], template: PathLike | None, settings: Settings, workers: int | None
    ) -> "_Call":
        require_workers(workers)
        path, recipe = place(template or default_template()), recipe_for(settings)
        model = synthesis = None
        if settings.init != "none":
            model = load_model(BUNDLED if settings.init == "bundled" else local(settings.init), PREDICTING_KINDS)
            if settings.uncertainty == "dropout" and not isinstance(model.design, Design):
                raise UsageError(f"{model.folder}: dropout samples a network, and this is a {model.design.kind}")
        if settings.synthesis:
            synthesis = load_model(local(settings.synthesis), [ForestDesign.kind])
        features = load_model(local(settings.features), FEATURE_KINDS) if settings.features else None
        samples = settings.samples if settings.uncertainty else 0
        image, prepared = read_template(path, FINEST_MM)
        for each in filter(None, (model, synthesis)):
            require_own_template(each, path, image)
        model, synthesis = _only(model, "displacement"), _only(synthesis, "appearance")
        if not any(getattr(each.design, "ages", None) for each in (model, synthesis) if each):
            subjects = without_ages(subjects)
        described = {
            "template": Source(str(path)).checksum(),
            "preset": settings.preset,
            "model": model and model.checksum,
            "predictor": model.design.kind if model and not isinstance(model.design, Design) else None,
            "synthesis": synthesis and {"kind": synthesis.design.kind, "checksum": synthesis.checksum},
            "features": features and {"kind": features.design.kind, "checksum": features.checksum},
            "refine": settings.refiner,
            "metric": settings.metric,
            "uncertainty": settings.uncertainty,
            "samples": samples,
            "schedule": [asdict(part) for part in recipe.schedule],
        }
        return cls(subjects, path, image, prepared, model, features, synthesis, recipe, samples, described)


def _is_unchanged(summary: Summary, subject: Subject) -> bool:
    return summary.state == "done" and summary.inputs == [[each.path, each.stamp()] for each in subject.inputs]


def _compared(store: CohortStore, subject: Subject, progress: Progress) -> Record | None:
    """The record of a subject whose files were moved or touched, brought up to date; or None if they differ."""
    record = store.record(subject.id)
    if record is None or record["state"] != "done" or len(record["inputs"]) != len(subject.inputs):
        return None
    try:
        inputs = [describe_input(source) for source in subject.inputs]
    except ScanError as error:
        progress.note(f"{subject.id} keeps its earlier result, since its input cannot be compared: {error}")
        return record
    same = [each["sha256"] for each in inputs] == [each["sha256"] for each in record["inputs"]]
    return {**record, "inputs": inputs} if same else None


def _doubtful(summaries: dict[str, Summary], subjects: list[Subject]) -> list[Subject]:
    """Those that have failed, or whose files have another place or date than their result's."""
    known = [subject for subject in subjects if subject.id in summaries]
    unchanged = for_each(lambda subject: _is_unchanged(summaries[subject.id], subject), known)
    return [subject for subject, same in zip(known, unchanged, strict=True) if not same]


def _resume(
    store: CohortStore, roster: dict[str, str], subjects: list[Subject], progress: Progress
) -> tuple[Index, list[Subject], dict[str, int]]:
    """Erase the results that no longer hold. Returns the index, the subjects to do, and how many are in each state."""
    summaries, index = store.summaries(roster), store.index()
    doubtful = _doubtful(summaries, subjects)
    for subject in doubtful:
        del summaries[subject.id]
    index.replace(summaries)

    def settle(subject: Subject) -> Summary | None:
        if record := _compared(store, subject, progress):
            return store.write_record(record)
        store.erase([subject.id])
        return None

    for subject, summary in zip(doubtful, for_each(settle, doubtful), strict=True):
        if summary:
            summaries[subject.id] = summary
            index.add(subject.id, summary)
    todo = [subject for subject in subjects if subject.id not in summaries]
    flagged = sum(bool(own_reasons(summaries[each.id].quality)) for each in subjects if each.id in summaries)
    return index, todo, {"done": len(subjects) - len(todo), "failed": 0, "flagged": flagged, "pending": len(todo)}


def _roster_with(store: CohortStore, subjects: list[Subject]) -> dict[str, str]:
    roster = store.roster() | {subject.id: str(subject.image) for subject in subjects}
    refuse_clashes(Subject(subject, Source(image)) for subject, image in roster.items())
    return roster


@dataclass(frozen=True)
class _Run:
    store: CohortStore
    lease: Lease
    index: Index
    counts: dict[str, int]
    progress: Progress

    def _fail(self, subject: Subject, failure: str) -> Summary:
        error = failure if any(source.path in failure for source in subject.steering) else f"{subject.image}: {failure}"
        self.progress.note(f"{subject.id} failed: {error}")
        return self.store.write_failure(subject.id, error)

    def register(self, session: Session, call: _Call, todo: list[Subject], minutes: float) -> None:
        from ..runtime.cohort import register_subjects
        from ..runtime.metrics import reported
        from ..runtime.stages import Job

        used = call.model, call.features, call.synthesis
        design, features, synthesis = (model.design if model else None for model in used)
        network, examples = (design, None) if isinstance(design, Design) else (None, design)
        job = Job(self.store, call.template, call.recipe, network, call.samples, features, examples, synthesis)
        models = [model for model in used if model]
        counts, total = self.counts, len(call.subjects)
        self.progress.update("registering", counts["done"], total)
        outcomes = register_subjects(session, job, models, todo, self.progress.note, minutes)
        with reported(counts), closing(outcomes):
            for subject, outcome in outcomes:
                self.lease.require_held()
                summary = outcome if isinstance(outcome, Summary) else self._fail(subject, str(outcome))
                self.index.add(subject.id, summary)
                counts["pending"] -= 1
                counts[summary.state] += 1
                counts["flagged"] += bool(summary.quality and own_reasons(summary.quality))
                self.progress.update("registering", total - counts["pending"], total)


@contextmanager
def _stopping_when_full(out: Place) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_full_disk(error):
            raise
        raise LearnregError(
            f"the disk is full ({error.strerror}: {error.filename or f'{out}, or the temporary folder of a node'})."
            " Finished subjects are kept: make room, and run this again"
        ) from None


def register(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    contrast: str = "T1w",
    workers: int | None = None,
    address: str | None = None,
    timeout_minutes: float = TIMEOUT_MINUTES,
    dashboard: bool = True,
    progress: Progress | None = None,
) -> list[SubjectStatus]:
    """Register every subject in the inputs to the template, and return how each ended.

    Subjects that are finished already are skipped. One that fails does not stop the rest, and is
    tried again by the next call. `UsageError` is raised before any work if the call itself is wrong.
    `address` names a running Ray cluster; without it a private one is started.
    """
    folder, progress = place(out), progress or Progress()
    if not timeout_minutes > 0:
        raise UsageError("timeout_minutes must be above 0")
    call = _Call.check(
        find_subjects(paths(inputs), names(participants), contrast), template, settings or Settings(), workers
    )
    subjects = call.subjects
    CohortStore.existing(folder, call.described)
    with _stopping_when_full(folder), claimed(folder) as lease:
        store = CohortStore.existing(folder, call.described)
        store = store or CohortStore.create(folder, call.described, space_of(call.template_path), call.image.grid)
        store.keep_template(call.image, preview(call.template.image))
        roster = _roster_with(store, subjects)
        store.write_roster(roster)
        index, todo, counts = _resume(store, roster, subjects, progress)
        if len(todo) < len(subjects):
            progress.note(f"Skipping {len(subjects) - len(todo)} finished of {len(subjects)} subjects.")
        if todo:
            in_s3 = is_address(str(folder)) or any(is_address(file.path) for each in todo for file in each.steering)
            with ray_session(workers, address, progress, dashboard=dashboard, dns=in_s3) as session:
                _Run(store, lease, index, counts, progress).register(session, call, todo, timeout_minutes)
        index.flush()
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


def _inspect(call: _Call, subject: Subject, finished: bool) -> PlannedSubject:
    try:
        for model in (call.model, call.synthesis):
            if model and isinstance(model.design, ForestDesign):
                model.design.group_of(subject.months)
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
    subjects, finished = call.subjects, set[str]()
    if store := CohortStore.existing(place(out), call.described):
        summaries = store.summaries(_roster_with(store, subjects))
        stale = [each.id for each in _doubtful(summaries, subjects) if not _compared(store, each, Progress())]
        finished = summaries.keys() - stale
    rows = for_each(lambda subject: _inspect(call, subject, subject.id in finished), subjects)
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
