"""Results in words, on standard output."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.filesize import decimal

from .terminal import duration, printable

if TYPE_CHECKING:
    from ..workflows.registering import Plan
    from ..workflows.status import SubjectStatus

_MOST_LINES = 50


def _print_some(lines: Sequence[str]) -> None:
    for line in lines[:_MOST_LINES]:
        print(printable(line))
    if len(lines) > _MOST_LINES:
        print(f"... and {len(lines) - _MOST_LINES} more; `learnreg status --json` has them all")


def _print_counts(rows: Sequence["SubjectStatus"]) -> None:
    states = Counter(row.state for row in rows)
    flagged = sum(row.flagged for row in rows)
    print(f"{states['done']} done ({flagged} flagged), {states['failed']} failed, {states['pending']} pending")


def print_outcome(rows: Sequence["SubjectStatus"]) -> None:
    _print_some([f"{row.subject} is flagged: {'; '.join(row.reasons)}" for row in rows if row.flagged])
    if warned := sum(bool(row.warnings) for row in rows):
        print(f"{warned} with warnings; `learnreg status` lists them")
    _print_counts(rows)


def print_status(rows: Sequence["SubjectStatus"]) -> None:
    _print_some([f"failed   {row.subject}: {row.error}" for row in rows if row.error])
    _print_some([f"flagged  {row.subject}: {'; '.join(row.reasons)}" for row in rows if row.flagged])
    _print_some([f"warning  {row.subject}: {'; '.join(row.warnings)}" for row in rows if row.warnings])
    _print_counts(rows)


def print_plan(plan: "Plan") -> None:
    for row in plan.subjects:
        state = "will fail" if row.error else "finished" if row.finished else "to do"
        print(printable(f"{state:10}{row.subject}: {row.error or row.image}"))
        for warning in row.warnings:
            print(f"{'':10}  warning: {warning}")
    failing, finished = sum(bool(row.error) for row in plan.subjects), sum(row.finished for row in plan.subjects)
    print(f"{len(plan.subjects)} subjects: {finished} finished already, {failing} whose headers show they will fail")
    print(f"Estimated time {duration(plan.seconds)} on {plan.workers} cores; estimated disk {decimal(plan.disk_bytes)}")
