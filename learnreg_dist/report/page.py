"""The cohort's page: one file, with its style, script and data inside it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from ..io.volumes import whole_or_absent

MEASURES = (  # name in the store, heading, explanation
    ("similarity", "Similarity", "Squared local correlation with the template, from 0 to 1"),
    ("agreement", "Agreement", "Signed correlation of the inner brain's detail with the template's, up to 1"),
    ("worst_region_similarity", "Worst region", "Similarity in the part of the brain where it is lowest"),
    ("coverage", "Coverage", "Share of the template's brain that lies in the scan's field of view"),
    ("overlap", "Overlap", "Share of the template's tissue where the scan has tissue"),
    ("scale", "Size", "Linear size of the brain, relative to the template"),
    ("sdlogj", "SD log J", "Strength of the deformation: the spread of its log Jacobian determinant"),
    ("least_jacobian", "Least J", "Smallest Jacobian determinant; 0 or less would be a fold"),
)
FIT_MEASURES = (
    ("agreement", "Agreement", "Share of small blocks that match better here than a step away, from 0 to 1"),
    ("overlap", "Overlap", "Share of the smaller scan's tissue that the other has in view"),
    ("moved_mm", "Moved, mm", "Mean distance from where the header put it"),
    ("rotation", "Turned, °", "Rotation from where the header put it"),
)


def render(template: str, path: Path, **context: Any) -> None:
    environment = Environment(loader=PackageLoader(__package__, "assets"), autoescape=True)
    with whole_or_absent(path) as partial:
        partial.write_text(environment.get_template(template).render(**context), encoding="utf-8", errors="replace")


def write_page(
    path: Path, rows: Sequence[list[Any]], measures: Sequence[Any] = MEASURES, noun: str = "subject", **context: Any
) -> None:
    """A row is [id, state, findings, warnings, scan, picture, *measures]; lists keep 100,000 of them small."""
    data = json.dumps({"measures": measures, "rows": rows, "noun": noun}, separators=(",", ":")).replace("<", "\\u003c")
    render("page.html", path, data=data, noun=noun, **context)
