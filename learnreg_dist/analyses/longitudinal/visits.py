"""Each person's visits in order, from a list's `date` or `age` column."""

import re
from collections.abc import Sequence
from datetime import date

from ...errors import ScanError, UsageError
from ...io import tables
from ...io.subjects import Subject

UNITS_IN_A_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([T ].*)?")
_SHORTEST_YEARS = 6 / 365.25


def by_person(subjects: Sequence[Subject], age_unit: str | None) -> dict[str, list[Subject]]:
    """The call is wrong if nobody has two visits, or if times are lacking altogether."""
    people: dict[str, list[Subject]] = {}
    for subject in subjects:
        people.setdefault(subject.participant, []).append(subject)
    if not any(each.date or each.age for each in subjects):
        raise UsageError(
            "no visit has a time: give a list with the columns subject, image, person, and date or age; or a BIDS data"
            " set whose sessions.tsv files have acq_time or age"
        )
    if all(len(visits) < 2 for visits in people.values()):
        raise UsageError("nobody has two visits: name each scan's person in the list's `person` column")
    if not age_unit and not any(each.date for each in subjects):
        raise UsageError(f"the visits have ages: say with --age-unit whether they are {' or '.join(UNITS_IN_A_YEAR)}")
    return people


def _years(visit: Subject, age_unit: str | None) -> float:
    if age_unit:
        if visit.age and visit.age.doubt:
            raise ScanError(visit.age.doubt)
        if visit.age is None or (age := tables.as_number(visit.age.text)) is None:
            raise ScanError(
                f"{visit.listed_at}: the age is {f'{visit.age.text!r}, no number' if visit.age else 'missing'}"
            )
        return age / UNITS_IN_A_YEAR[age_unit]
    found = _DATE.fullmatch(visit.date or "")
    try:
        return date(*(map(int, found.groups()[:3]) if found else (0, 0, 0))).toordinal() / UNITS_IN_A_YEAR["days"]
    except ValueError:  # 03/04/2020 is never guessed at
        given = repr(visit.date) if visit.date else "missing"
        raise ScanError(f"{visit.listed_at}: the date is {given}; write it as 2024-12-31") from None


def timed(visits: Sequence[Subject], age_unit: str | None) -> list[tuple[Subject, float]]:
    """One person's, with the years since the first. Ages are used if they have a unit, and else dates."""
    if len(visits) < 2:
        raise ScanError(f"{visits[0].listed_at or visits[0].image}: this person has only one visit")
    ordered = sorted(((visit, _years(visit, age_unit)) for visit in visits), key=lambda pair: pair[1])
    if ordered[-1][1] - ordered[0][1] < _SHORTEST_YEARS:
        raise ScanError(f"{visits[0].listed_at}: this person's visits lie within a week")
    return [(visit, years - ordered[0][1]) for visit, years in ordered]
