"""The cohort's report."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ScanError
from ..io.arguments import PathLike
from ..io.places import place
from ..io.volumes import whole_or_absent
from ..progress import Progress
from ..report.details import draw_details, has_details
from ..report.methods import FITS_PARAGRAPH, methods_paragraph
from ..report.page import FIT_MEASURES, MEASURES, write_page
from ..report.pictures import Overlay
from ..store.cohort import CohortStore, key_of
from ..store.fits import Fit, all_fits
from .status import SubjectStatus, statuses

FITS_PAGE = "fits.html"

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
    with whole_or_absent(store.report / "pictures" / "template.jpg") as path:
        overlay.save(path, store.template_preview())
    there = set((store.report / "pictures").iterdir())
    missing = [
        number for number, row in enumerate(rows) if row.state == "done" and store.picture(row.subject) not in there
    ]
    template = store.template() if missing and has_details(store) else None
    for drawn, number in enumerate(missing, 1):
        row = rows[number]
        try:
            if template:
                with whole_or_absent(store.picture(row.subject, details=True)) as path:
                    draw_details(path, store, row.subject, template)
            with whole_or_absent(store.picture(row.subject)) as path:
                overlay.save(path, store.preview(row.subject))
        except ScanError as error:
            rows[number] = replace(row, state="failed", error=str(error), reasons=[])
        progress.update("drawing", drawn, len(missing))
    return rows


def _fit_cells(fit: Fit) -> list[Any]:
    picture = f"../fits/{key_of(fit.subject)}/{key_of(fit.output)}" if fit.quality else ""
    measures = [round(fit.quality[name], 3) if fit.quality else None for name, *_ in FIT_MEASURES]
    findings = fit.error or "; ".join(fit.reasons)
    return [Path(fit.output).name, fit.state, findings, "; ".join(fit.warnings), fit.file, picture, *measures]


def _write_fits(store: CohortStore) -> tuple[str, str] | None:
    """The page of the scans that `carry` has aligned, if there are any. Returns the address and the words of a link."""
    if not (fits := all_fits(store)):
        (store.report / FITS_PAGE).unlink(missing_ok=True)
        return None
    fits.sort(key=lambda fit: (_WORST_FIRST.index(fit.state), fit.quality.get("agreement", 1)))
    with whole_or_absent(store.report / FITS_PAGE) as path:
        words = {"name": store.path.name, "space": store.space, "methods": FITS_PARAGRAPH}
        write_page(
            path, list(map(_fit_cells, fits)), FIT_MEASURES, "scan", link=("index.html", "The subjects"), **words
        )
    states = Counter(fit.state for fit in fits)
    return FITS_PAGE, f"{len(fits):,} other scans: {states['failed']:,} failed, {states['flagged']:,} flagged"


def write_report(out: PathLike, *, progress: Progress | None = None) -> Path | str:
    """Write a store's report, which shows the worst subjects first. Its folder can be copied and opened anywhere.

    Parameters
    ----------
    out : path
        The store.
    progress : Progress, optional

    Returns
    -------
    Path or str
        Of ``report/index.html``: its path, or its address in S3.

    Examples
    --------
    >>> webbrowser.open(write_report("results").as_uri())
    """
    store = CohortStore.open(place(out))
    rows = _with_pictures(store, statuses(store), progress or Progress())
    rows.sort(key=lambda row: (_WORST_FIRST.index(_state(row)), row.quality.get("similarity", 0)))
    paragraph, references = methods_paragraph(store)
    cells = [_cells(row) for row in rows]
    with whole_or_absent(store.report / "index.html") as path:
        write_page(
            path,
            cells,
            name=store.path.name,
            space=store.space,
            link=_write_fits(store),
            methods=paragraph,
            references=references,
            details=has_details(store),
        )
    page = place(out) / "report" / "index.html"
    return page if isinstance(page, Path) else str(page)
