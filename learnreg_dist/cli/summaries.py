"""Results in words, on standard output."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from rich.filesize import decimal

from ..io.left_out import NAMED
from ..store.documents import json_line
from ..store.index import without_collection
from .terminal import console, duration, printable

if TYPE_CHECKING:
    from ..cohort.plan import Plan
    from ..cohort.status import SubjectStatus

_MOST_LINES = 50
_WATCH_SECONDS, _LOOKS_IN_PACE = 5.0, 30


def _print_some(lines: Sequence[str]) -> None:
    for line in lines[:_MOST_LINES]:
        print(printable(line))
    if len(lines) > _MOST_LINES:
        print(f"... and {len(lines) - _MOST_LINES} more; `learnreg status --json` has them all")


def _counts(rows: Sequence["SubjectStatus"]) -> str:
    states = Counter(row.state for row in rows)
    flagged = sum(row.flagged for row in rows)
    return f"{states['done']} done ({flagged} flagged), {states['failed']} failed, {states['pending']} pending"


def print_outcome(rows: Sequence["SubjectStatus"]) -> None:
    _print_some([f"{row.subject} is flagged: {'; '.join(row.reasons)}" for row in rows if row.flagged])
    if warned := sum(bool(row.warnings) for row in rows):
        print(f"{warned} with warnings; `learnreg status` lists them")
    print(_counts(rows))


def print_status(rows: Sequence["SubjectStatus"]) -> None:
    _print_some([f"failed   {row.subject}: {row.error}" for row in rows if row.error])
    _print_some([f"flagged  {row.subject}: {'; '.join(row.reasons)}" for row in rows if row.flagged])
    _print_some([f"warning  {row.subject}: {'; '.join(row.warnings)}" for row in rows if row.warnings])
    print(_counts(rows))


@without_collection()
def print_json(rows: Sequence["SubjectStatus"]) -> None:
    """A list, with a line for each subject."""
    print("[\n" + b",\n".join(json_line({**vars(row), "flagged": row.flagged}) for row in rows).decode() + "\n]")


def print_result(result: Any) -> bool:
    """What any workflow returned: subjects, or a path, or an object with a path. False if some subjects failed."""
    if isinstance(result, list):
        print_outcome(result)
        return all(row.state == "done" for row in result)
    failed = getattr(result, "failed", {})
    _print_some([*getattr(result, "warnings", ()), *(f"{subject} failed: {why}" for subject, why in failed.items())])
    for covariate, volume in getattr(result, "significant_mm3", {}).items():
        print(printable(f"{covariate}: significant in {volume:,.0f} mm³, after correction"))
    print(printable(f"Written: {getattr(result, 'path', result)}"))
    if hasattr(result, "report"):
        print(printable(f"Open {result.report}"))
    return not failed


def watch(look: Callable[[], list["SubjectStatus"]]) -> list["SubjectStatus"]:
    """A line on standard error for each look. Four fifths of the time are spent asleep, however large the store."""
    looks: deque[tuple[float, int]] = deque(maxlen=_LOOKS_IN_PACE)
    while True:
        started, rows = time.monotonic(), look()
        pending = sum(row.state == "pending" for row in rows)
        looks.append((started, pending))
        line, (since, then) = f"{time.strftime('%H:%M:%S')}  {_counts(rows)}", looks[0]
        if then > pending > 0:
            pace = (then - pending) / (started - since)
            line += f"; {3600 * pace:.0f} an hour, {duration(pending / pace)} left"
        console.print(line)
        if rows and not pending:
            return rows
        time.sleep(max(_WATCH_SECONDS, 4 * (time.monotonic() - started)))


def print_plan(plan: "Plan") -> None:
    for row in plan.subjects:
        state = "will fail" if row.error else "finished" if row.finished else "to do"
        print(printable(f"{state:10}{row.subject}: {row.error or row.image}"))
        for warning in row.warnings:
            print(f"{'':10}  warning: {warning}")
    if NAMED < len(plan.left_out) <= max(_MOST_LINES, len(plan.subjects)):  # the notes name the first few alone
        for each in plan.left_out:
            print(printable(f"{'left out':10}{each.name}: {each.reason}"))
    _print_some(plan.notes)
    failing, finished = sum(bool(row.error) for row in plan.subjects), sum(row.finished for row in plan.subjects)
    print(f"{len(plan.subjects)} subjects: {finished} finished already, {failing} whose headers show they will fail")
    disk = decimal(plan.disk_bytes) + f", with {decimal(plan.derivatives_bytes)} of derivatives" * bool(
        plan.derivatives_bytes
    )
    print(f"Estimated time {duration(plan.seconds)} on {plan.workers} cores; estimated disk {disk}")
