"""What a registration would do, and cost."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ..errors import ScanError
from ..execution.allocation import available_cores
from ..io.arguments import PathLike, names, paths, require_workers
from ..io.headers import read_header
from ..io.images import ImageLike
from ..io.left_out import LeftOut
from ..io.places import for_each, place
from ..io.subjects import Subject, survey
from ..progress import Progress
from ..settings import Settings
from ..store.cohort import CohortStore
from ..store.inputs import describe_input
from ..store.receipts import Receipt
from .dataset import require_free
from .derivatives import Request
from .outputs import OUTPUTS
from .replacing import refuse_replacing, replaced_by
from .resume import compared, manifest_with, stale_among
from .run_config import RunConfig
from .templates import space_for

# With a 1 mm template, on one core of the machine that docs/benchmarks.md describes. They grow with its voxels.
_MEASURED_VOXELS, _START_UP_SECONDS, _OTHER_SECONDS = 4.6e6, 8.0, 1.0
_MODE_SECONDS = 0.2
_LEAST_MEGABYTES, _DROPOUT_MEGABYTES = 1.3, 6.0
_AT_THE_TEMPLATES_SPACING = "refine", "features"  # the other roles work on voxels of a set size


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
    left_out: list[LeftOut] = field(default_factory=list)
    """The people and files among the inputs that would not be registered, each with its `kind`, `name` and `reason`."""
    notes: list[str] = field(default_factory=list)
    """What `register` would say of its inputs, in a few lines."""
    derivatives_bytes: int = 0
    """The part of `disk_bytes` that the derivatives take."""


def _size(run: RunConfig) -> float:
    return run.pipeline.template.image.values.size / _MEASURED_VOXELS


def _bytes(run: RunConfig) -> float:
    dropout = _DROPOUT_MEGABYTES * (run.pipeline.settings.uncertainty == "dropout")
    return 1e6 * _size(run) * (_LEAST_MEGABYTES + dropout + sum(use.megabytes for use in run.pipeline.roles.values()))


def seconds_for(run: RunConfig, subjects: int, workers: int) -> float:
    settings, voxel_mm3 = run.pipeline.settings, run.pipeline.template.spacing**3
    times = {
        "init": settings.samples if settings.uncertainty == "dropout" else 1,
        "refine": run.presets.refiner_cost(settings),
    }
    each = _OTHER_SECONDS + voxel_mm3 * _MODE_SECONDS * settings.modes * (settings.uncertainty == "hessian")
    for role, use in run.pipeline.roles.items():
        each += use.seconds * times.get(role, 1) * (1 if role in _AT_THE_TEMPLATES_SPACING else voxel_mm3)
    return -(-subjects // workers) * _size(run) * each + _START_UP_SECONDS * bool(subjects)


def _derivatives_cost(
    run: RunConfig, request: Request, store: CohortStore | None, rows: list[PlannedSubject]
) -> tuple[float, int]:
    """Core-seconds and bytes of the outputs that are not there yet."""

    def missing(row: PlannedSubject) -> Sequence[str]:
        if store and row.finished:
            return request.missing(Receipt(request.to, row.subject), store.record(row.subject))
        return () if row.error else request.outputs

    counts = Counter(name for some in for_each(missing, rows) for name in some)
    coarser = np.prod(request.style.grid(run.image.grid).shape) / np.prod(run.image.grid.shape)
    seconds = sum(OUTPUTS[name].seconds * count for name, count in counts.items())
    megabytes = sum(
        OUTPUTS[name].megabytes * count * (coarser if "_res-" in request.key(name) else 1)
        for name, count in counts.items()
    )
    return _size(run) * seconds, round(1e6 * _size(run) * megabytes)


def _inspect(run: RunConfig, subject: Subject, finished: bool) -> PlannedSubject:
    try:
        run.pipeline.require_age(subject.months)
        warnings, error = list(read_header(subject.image).require_scan().warnings), None
        for mask in subject.steering[1:]:
            read_header(mask).require_one_volume()
    except ScanError as fault:
        warnings, error = [], str(fault)
    return PlannedSubject(subject.id, str(subject.image), finished, error, warnings)


def plan(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: ImageLike | None = None,
    space: str | None = None,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    contrast: str = "T1w",
    replace: bool = False,
    derivatives: PathLike | None = None,
    outputs: Sequence[str] = (),
    resolution: float | None = None,
    workers: int | None = None,
) -> Plan:
    """What `register` would do and cost, judged from the scans' headers. Nothing is written.

    The parameters are those of `register`.

    Returns
    -------
    Plan
        Its `subjects`, each with any `error` and `warnings` and whether it is `finished`; all that is `left_out`;
        the `workers`; and rough estimates of the `seconds` and the `disk_bytes`.

    Examples
    --------
    >>> [row.subject for row in plan("scans", "results").subjects if row.error]
    """
    settings, found = settings or Settings(), survey(paths(inputs), names(participants), contrast)
    require_workers(workers)
    request = Request.beside_store(derivatives, outputs, resolution)
    run = RunConfig.for_store(place(out), template, settings)
    space_for(place(out), run.template_source, run.image, space)
    if request:
        require_free(request, place(out), run.described)
    subjects, finished = run.subjects(found.subjects), set[str]()
    if store := CohortStore.existing(place(out)):
        summaries, describe = store.summaries(manifest_with(store, subjects)), cache(describe_input)
        if not replace:
            refuse_replacing(store, replaced_by(subjects, store, summaries, describe), subjects)
        changed = stale_among(summaries, subjects)
        stale = [each.id for each in changed if not compared(store, each, describe, Progress())]
        finished = summaries.keys() - stale
    rows = for_each(lambda subject: _inspect(run, subject, subject.id in finished), subjects)
    count, workers = sum(not row.finished and not row.error for row in rows), workers or available_cores()
    seconds, written = seconds_for(run, count, workers), 0
    if request:
        core_seconds, written = _derivatives_cost(run, request, store, rows)
        seconds += core_seconds / max(min(workers, len(rows)), 1)
    return Plan(rows, workers, seconds, round(count * _bytes(run)) + written, found.left_out, found.notes, written)
