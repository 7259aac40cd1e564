"""Population maps: means and variances, and a linear model at each voxel."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ... import kernels
from ...cohort.anatomy import Labeller
from ...cohort.arrays import flagged, unfinished
from ...cohort.status import statuses
from ...cohort.templates import template_of
from ...errors import LearnregError, UsageError
from ...execution.executors import Executor, executor_for
from ...io.arguments import PathLike, require_workers
from ...io.places import local, place
from ...io.tables import some_of, write_table
from ...progress import Progress
from ...report.gallery import Gallery
from ...store.cohort import CohortStore
from ...store.documents import read_json, remove, write_json
from ...store.locking import claimed, is_vacant
from ...version import SOFTWARE
from ..results import Analysis, grouped, telling
from . import MorphometrySettings
from .covariates import Covariates, Term
from .design import Design
from .maps import Maps
from .outputs import Outputs, file_stems

_SUMMARY = "morphometry.json"
_ICV = "the model-labelled intracranial volume"
_FEWEST_PEOPLE = 6  # the signs of five can be flipped in only 16 ways that differ


@dataclass(frozen=True)
class Morphometry(Analysis):
    left_out: dict[str, str] = field(default_factory=dict)
    """Subjects that are flagged, or that lack covariates."""
    significant_mm3: dict[str, float] = field(default_factory=dict)
    """For each tested covariate, the volume in which the corrected p is at most 0.05."""


def _clear(to: Path) -> None:
    """Of an earlier analysis's maps, which must not pass for this one's."""
    for name in read_json(to / _SUMMARY).get("files", []) if (to / _SUMMARY).exists() else []:
        (to / Path(name).name).unlink(missing_ok=True)
    write_json(to / _SUMMARY, {})


def _designs(
    table: Covariates, terms: list[Term], people: list[int], test: Sequence[str]
) -> tuple[list[tuple[Term, Design]], list[str]]:
    """Of the terms that are tested; and warnings."""
    designs, warnings = [], []
    for term in [term for term in terms if term.name in (map(str.lower, test) if test else table.names)]:
        others = [np.ones((len(people), 1)), *(each.columns for each in terms if each is not term)]
        design = Design(term.columns, np.hstack(others), people)
        lone = f"{term.name} cannot be tested: one person alone decides its effect, as in a group of one"
        if not design.rests_on_one_person:
            designs.append((term, design))
        elif test:
            raise UsageError(f"{table.path}: {lone}")
        else:
            warnings.append(lone)
    if len(set(people)) < _FEWEST_PEOPLE:
        warnings.append(f"With fewer than {_FEWEST_PEOPLE} people, no corrected p can reach 0.05")
    return designs, warnings


def _test(
    executor: Executor,
    outputs: Outputs,
    table: Covariates,
    subjects: dict[str, float | None],
    people: list[int],
    progress: Progress,
) -> dict[str, float]:
    """The significant volume of each tested covariate. `subjects` gives their intracranial volumes."""
    settings, volumes = outputs.maps.settings, {}
    measured = [Term(_ICV, np.array(list(subjects.values()))[:, None] / 1e6, [])] if settings.icv else []
    terms = table.terms(list(subjects), measured)
    designs, warnings = _designs(table, terms, people, settings.test)
    outputs.methods(terms, people)
    for warning in warnings:
        outputs.warn(warning)
    stems = file_stems(table.names)
    for term, design in designs:
        fit = outputs.maps.fit(executor, design, telling(progress, f"testing {term.name}", 100))
        volumes[term.name] = outputs.effect(term, stems[term.name], fit)
    outputs.clusters()
    return volumes


def morphometry(
    out: PathLike,
    to: PathLike,
    *,
    covariates: PathLike | None = None,
    settings: MorphometrySettings | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Morphometry:
    """Map the mean and variance of a store's warped scans and log Jacobians, and the effects of covariates.

    Parameters
    ----------
    out : path
        The store.
    to : path
        The folder for the maps, which lie in template space, and the report.
    covariates : path, optional
        A CSV or TSV table with a column ``subject``, ``participant_id`` or ``eid``.
    settings : MorphometrySettings, optional
    workers, address, progress
        As in `register`.

    Returns
    -------
    Morphometry
        As `atlas` returns, with the subjects ``left_out`` and why, and ``significant_mm3`` by covariate.

    Examples
    --------
    >>> morphometry("results", "ageing", covariates="participants.tsv", settings=MorphometrySettings(test="age"))
    """
    store, to, progress = CohortStore.open(place(out)), local(to).absolute(), progress or Progress()
    settings, rows = settings or MorphometrySettings(), statuses(store)
    require_workers(workers)
    if not covariates and (settings.test or settings.adjust or settings.icv):
        raise UsageError("a test needs a table of covariates")
    if not is_vacant(to) and not (to / _SUMMARY).exists():
        raise UsageError(f"{to}: is neither an empty folder nor an earlier morphometry")

    failed, table, warnings = unfinished(rows), None, []
    left_out = {} if settings.include_flagged else flagged(rows)
    subjects = [row.subject for row in rows if row.subject not in failed and row.subject not in left_out]
    if covariates:
        table = Covariates.read(
            place(covariates), [row.subject for row in rows], (*settings.test, *settings.adjust), settings.categorical
        )
        left_out |= {subject: lack for subject in subjects if (lack := table.lack_of(subject))}
        subjects = [subject for subject in subjects if subject not in left_out]
        if table.unknown:
            warnings.append(f"{table.path.name} has subjects that the store does not: {some_of(table.unknown)}")
    warnings = grouped(left_out) + warnings
    for warning in warnings:
        progress.note(warning)
    if len(subjects) < 2:
        raise UsageError(f"{store.path}: {len(subjects)} subjects are left, and at least 2 are needed")
    if table:
        people = table.people(store.people())
        subjects.sort(key=people.__getitem__)
        _designs(table, table.terms(subjects), [people[each] for each in subjects], settings.test)  # errors come first

    kernels.load()
    template = template_of(store)
    labeller = Labeller.for_store(store, template) if settings.icv else None
    maps = Maps(store, template, settings, to / ".values" / "rows", labeller)
    with claimed(to), ExitStack() as stack:
        maps.matrix.parent.mkdir(exist_ok=True)
        stack.callback(remove, maps.matrix.parent)
        executor = stack.enter_context(executor_for(0, workers, address, progress))
        moments, unread, mapped = maps.moments(
            executor, subjects, bool(table), telling(progress, "averaging", len(subjects))
        )
        if not mapped:
            raise LearnregError(f"no scan can be read: {next(iter(unread.values()))}")
        no_scan = {subject: unread.pop(subject) for subject in mapped if subject in unread}
        absent = left_out | failed | unread
        failed |= unread | {subject: f"only its log Jacobian is used: {why}" for subject, why in no_scan.items()}
        _clear(to)
        outputs = Outputs(to, maps, Gallery(to / "report", f"Morphometry of {len(mapped)} subjects"))
        outputs.gallery.say(*warnings)
        volumes = _test(executor, outputs, table, mapped, [people[each] for each in mapped], progress) if table else {}
        outputs.moments(moments)

        outputs.gallery.tabulate("Left out", ("Subject", "Why"), list(absent.items()))
        outputs.gallery.tabulate(
            "Left out of the scans' mean and variance only", ("Subject", "Why"), list(no_scan.items())
        )
        columns: dict[str, Mapping[str, object]] = {"left_out_because": absent, "only_jacobian_because": no_scan}
        columns |= {"intracranial_mm3": mapped} if settings.icv else {}
        cells = ([row.subject, *(each.get(row.subject) for each in columns.values())] for row in rows)
        write_table(to / "subjects.tsv", ("subject", *columns), cells)
        summary = {
            "software": SOFTWARE,
            "settings": asdict(settings),
            "subjects": {name: each.subjects for name, each in moments.items()},
            "significant_mm3": volumes,
        }
        write_json(to / _SUMMARY, {**summary, "files": outputs.files})
        return Morphometry(to, outputs.gallery.write(), failed, warnings + outputs.warnings, left_out, volumes)
