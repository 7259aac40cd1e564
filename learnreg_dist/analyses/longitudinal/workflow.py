"""Change over time in each person's own brain."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...cohort.templates import read_template
from ...errors import ScanError
from ...execution.executors import executor_for
from ...io.arguments import PathLike, paths, require_workers
from ...io.images import ImageLike
from ...io.places import local
from ...io.sources import Source
from ...io.subjects import Subject, find_subjects, refuse_clashes
from ...io.tables import write_table
from ...io.templates import find_template
from ...io.volumes import read_scan
from ...options import require_one_of
from ...progress import Progress
from ...report.gallery import Gallery
from ...report.strips import Strip, symmetric_limits
from ...store.derivatives import Derivative, describe, digest
from ...store.inputs import Checksums
from ...store.locking import claimed
from ..results import PICTURED, Analysis, run_each
from . import AGE_UNITS
from .sessions import with_session_times
from .tasks import ENDING, regress_person
from .visits import by_person, timed

_TABLE, _COLUMNS = "change.tsv", ("person", "visits", "years", "whole_brain_per_cent_a_year")

_Item = tuple[str, list[tuple[Subject, float]], Derivative]


def _result(out: Path, person: str, visits: list[tuple[Subject, float]], template: str, sums: Checksums) -> Derivative:
    files = sums.of({f"{number} {years}": each.steering for number, (each, years) in enumerate(visits)})
    result = Derivative(out, person, ENDING, digest(template, files))
    stamps = [(years, [source.stamp() for source in each.steering]) for each, years in visits]
    if facts := Derivative(out, person, ENDING, digest(template, stamps)).facts():  # as the first release knew scans
        result.finish(**facts)
    return result


def _report(out: Path, items: Sequence[_Item], rows: list[list[object]], failed: dict[str, str]) -> Path:
    gallery = Gallery(out / "report", "Yearly change of volume")
    gallery.say(
        "Each person's later visits were aligned rigidly to the first, and one geodesic from it was fitted to them all."
        " The maps show the change of volume along it in the first year: red grows, and blue shrinks."
    )
    gallery.tabulate("People", ("Person", "Visits", "Years", "Whole brain, % a year"), rows)
    gallery.tabulate("Failed", ("Person", "Why"), list(failed.items()))
    for person, visits, result in items[:PICTURED]:
        try:
            scan, change = visits[0][0].read()[0], read_scan(Source(str(result.image)))[0]
            gallery.show(person, [Strip("Per cent a year", scan, change, symmetric_limits(change))])
        except ScanError as error:
            gallery.say(f"{person} cannot be shown: {error}")
    return gallery.write()


def regress(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    age_unit: str | None = None,
    template: ImageLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Fit one geodesic to each person's visits, and write its initial momentum and a map of yearly volume change.

    A second call skips the people whose scans and times are the same.

    Parameters
    ----------
    inputs : path or sequence of paths
        Lists with the columns ``subject``, ``image``, ``person``, and ``date`` or ``age``; or BIDS data sets whose
        ``sessions.tsv`` files have ``acq_time`` or ``age``.
    out : path
        The folder for the maps, in per cent a year on each first visit's grid, ``change.tsv`` and the report.
    age_unit : {"years", "months", "days"}, optional
        Use the ages, which are in this unit, and not the dates.
    template : path or nibabel image, optional
        It serves only to find the brain.
    workers, address, progress
        As in `register`.

    Returns
    -------
    Analysis
        As `atlas` returns, with ``failed`` by person.

    Examples
    --------
    >>> regress("visits.csv", "change").report
    """
    out, progress, source = local(out).absolute(), progress or Progress(), find_template(template)
    require_workers(workers)
    require_one_of("age unit", age_unit, (None, *AGE_UNITS))
    subjects, unit = with_session_times(find_subjects(paths(inputs), progress=progress))
    age_unit = age_unit or (None if any(each.date for each in subjects) else unit)
    people, prepared = by_person(subjects, age_unit), read_template(source)[1]
    refuse_clashes(Subject(person, visits[0].image) for person, visits in people.items())
    describe(out, "Yearly change of volume", "geodesic regression", ("*_desc-yearly_*", _TABLE, "report"))

    items: dict[str, _Item] = {}
    failed, shared = {}, source.checksum()
    with claimed(out):
        checksums = Checksums(out / ".checksums.json")
        for person, visits in people.items():
            try:
                ordered = timed(visits, age_unit)
                items[person] = person, ordered, _result(out, person, ordered, shared, checksums)
            except ScanError as error:
                failed[person] = str(error)
        checksums.save()
        if todo := {person: item for person, item in items.items() if not item[2].facts()}:
            for *_, result in todo.values():
                result.discard()
            scans = [file.path for each in subjects for file in each.steering]
            with executor_for(len(todo), workers, address, progress, paths=scans) as executor:
                failed |= run_each(executor, out, scans, partial(regress_person, prepared), todo, "fitting", progress)
        finished = [item for person, item in items.items() if person not in failed]
        rows: list[list[object]] = [
            [person, len(visits), round(visits[-1][1], 3), (result.facts() or {}).get("WholeBrain")]
            for person, visits, result in finished
        ]
        write_table(out / _TABLE, _COLUMNS, [*rows, *([person, len(people[person]), None, None] for person in failed)])
        return Analysis(out, _report(out, finished, rows, failed), failed)
