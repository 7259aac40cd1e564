"""The dates and ages of visits in a BIDS data set, from its `sessions.tsv` and `scans.tsv` files."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from ...errors import UsageError
from ...io import tables
from ...io.bids import Name
from ...io.places import Place, place
from ...io.subjects import Age, Subject
from . import AGE_UNITS


def _same(cell: str, key: str, label: str) -> bool:
    return tables.canonical(cell).removeprefix(f"{key}-") == tables.canonical(label)


def _unit_beside(table: Place, root: Place) -> str | None:
    for path in (table.parent / table.name.replace(".tsv", ".json"), root / "sessions.json"):
        with suppress(UsageError, ValueError, LookupError, TypeError, AttributeError):
            unit = json.loads(tables.read_text(path))["age"]["Units"].lower().removesuffix("s")
            return f"{unit}s" if f"{unit}s" in AGE_UNITS else None
    return None


def with_session_times(subjects: Sequence[Subject]) -> tuple[list[Subject], str | None]:
    """The subjects with any time that they lacked, and the unit of the ages, if the sidecars give one."""
    units: set[str | None] = set()

    @cache
    def rows_of(path: Place, key: str) -> list[tables.Row]:
        return tables.read_table(path, [key]).rows if path.is_file() else []

    def rows_for(scan: Place, person: str, session: str) -> Iterator[tuple[Place, tables.Row]]:
        visit = scan.parent.parent
        for path in (visit.parent / f"sub-{person}_sessions.tsv", visit.parent.parent / "sessions.tsv"):
            rows = [row for row in rows_of(path, "session_id") if _same(row.cells["session_id"], "ses", session)]
            rows = [row for row in rows if _same(row.cells.get("participant_id", person), "sub", person)]
            if any(row.cells != rows[0].cells for row in rows):
                raise UsageError(f"{rows[-1].where}: the session {session} is given twice")
            yield from ((path, row) for row in rows[:1])
        path = visit / f"sub-{person}_ses-{session}_scans.tsv"
        yield from ((path, row) for row in rows_of(path, "filename") if row.cells["filename"].endswith(scan.name))

    def completed(subject: Subject) -> Subject:
        entities, scan = dict(Name.of(subject.id).entities), place(subject.image.path)
        if subject.date or subject.age or "ses" not in entities:
            return subject
        for path, row in rows_for(scan, entities["sub"], entities["ses"]):
            date, age = (
                None if tables.is_missing(cell := row.cells.get(key, "")) else cell for key in ("acq_time", "age")
            )
            if age and not subject.age:
                doubt = next((text for _, text in tables.with_thousands([row], ["age"])), None)
                subject = replace(subject, age=Age(age, doubt))
                units.add(_unit_beside(path, scan.parent.parent.parent.parent))
            subject = replace(subject, date=subject.date or date, listed_at=subject.listed_at or row.where)
        return replace(subject, listed_at=subject.listed_at or f"{scan}, which is in no sessions.tsv")

    found = [completed(each) for each in subjects]
    return found, next(iter(units)) if len(units) == 1 else None
