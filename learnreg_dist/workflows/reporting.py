"""The cohort's report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ScanError
from ..report.methods import methods
from ..report.page import MEASURES, write_page
from ..report.pictures import Overlay
from ..store.cohort import CohortStore, key_of
from .arguments import PathLike
from .progress import Progress
from .status import SubjectStatus, statuses

_WORST_FIRST = ("failed", "flagged", "pending", "done")


def _state(row: SubjectStatus) -> str:
    return "flagged" if row.flagged else row.state


def _cells(row: SubjectStatus) -> list[Any]:
    findings, picture = row.error or "; ".join(row.reasons), key_of(row.subject) if row.state == "done" else ""
    measures = [round(row.quality[name], 3) if name in row.quality else None for name, *_ in MEASURES]
    return [row.subject, _state(row), findings, "; ".join(row.warnings), row.image, picture, *measures]


def _with_pictures(store: CohortStore, rows: list[SubjectStatus], progress: Progress) -> list[SubjectStatus]:
    """Draw the pictures that are missing. The store deletes a subject's picture along with its result."""
    overlay = Overlay(store.template_preview())
    overlay.save(store.report / "pictures" / "template.jpg", store.template_preview())
    missing = [
        number for number, row in enumerate(rows) if row.state == "done" and not store.picture(row.subject).exists()
    ]
    for drawn, number in enumerate(missing, 1):
        row = rows[number]
        try:
            overlay.save(store.picture(row.subject), store.preview(row.subject))
        except ScanError as error:
            rows[number] = replace(row, state="failed", error=str(error), reasons=[])
        progress.update("drawing", drawn, len(missing))
    return rows


def write_report(out: PathLike, *, progress: Progress | None = None) -> Path:
    """Write `report/index.html` in a store, and return its path. The `report` folder stands alone."""
    store = CohortStore.open(Path(out))
    rows = _with_pictures(store, statuses(store), progress or Progress())
    rows.sort(key=lambda row: (_WORST_FIRST.index(_state(row)), row.quality.get("similarity", 0)))
    paragraph, references = methods(store.settings, store.space, store.attributes["software"])
    cells = [_cells(row) for row in rows]
    write_page(
        store.report / "index.html",
        cells,
        name=store.path.name,
        space=store.space,
        methods=paragraph,
        references=references,
    )
    return Path(out) / "report" / "index.html"
