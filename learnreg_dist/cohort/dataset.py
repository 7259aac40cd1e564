"""The files at the top of a derivatives data set: its description, and its tables of all subjects."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..execution.checks import stopping_when_full
from ..io.bids import Name
from ..io.places import Place, for_each
from ..io.tables import write_table
from ..io.templates import DEFAULT_SPACE, template_copy
from ..io.volumes import PARTIAL, write_nifti
from ..store.cohort import CohortStore, Record, fingerprint_of
from ..store.derivatives import DESCRIPTION, describe, require_fitting
from ..store.documents import read_json, remove_partial_files, write_bytes
from ..store.receipts import Receipt
from .anatomy import REGION_NAMES, VOLUME_NAMES
from .derivatives import Request, is_current
from .outputs import FORMATS, LABELS
from .status import SubjectStatus, statuses

_TABLES = "quality.tsv", "volumes.tsv"
_NAMES, _BATCH = "dseg.tsv", 64
_NOT_IN_BIDS = ("*_xfm.*", "*_jacobian.*", "*_variance.*", "*_meanwarp.*", "*_covariance.*", *_TABLES)
_README = """\
# Scans registered to {space} by learnreg

Of these files, a subject has those that were asked for.

| file | content |
|---|---|
| `*_from-T1w_to-{space}_mode-image_xfm.h5` | resamples the subject's images onto the template: an ITK composite |
| `*_from-{space}_to-T1w_mode-image_xfm.h5` | the other way |
| `*_xfm.nii.gz` | the same as one field, affine included, by {format}'s conventions |
| `*_desc-affine_xfm.mat` | the affine alone; do not apply it together with the field |
| `*_space-{space}_desc-preproc_T1w.nii.gz` | the scan on the template |
| `*_space-{space}_jacobian.nii.gz` | subject volume per unit of template volume |
| `*_desc-brain_mask.nii.gz` | model-labelled: the brain and the fluid around it |
| `*_dseg.nii.gz` | model-labelled regions, which `dseg.tsv` names |
| `*_label-GM_probseg.nii.gz`, `WM`, `CSF` | model-labelled probabilities of tissues |
| `*_desc-preproc_T1w.nii.gz` | the scan without its bias field |
| `quality.tsv` | state, flags and quality measures of every subject |
| `volumes.tsv` | model-labelled volumes in mm³. Look at the scan of a row that is `flagged` before you use it |

fMRIPrep would take `*_dseg.nii.gz` for a map of three tissues. Give it a data set without those files.
"""


def _made_how(format: str, fingerprint: str) -> str:
    return f"{format} transforms; settings {fingerprint}"


def require_no_labels_of_others(request: Request) -> None:
    """Our masks and labels have the usual names, and would replace those in a folder of scans."""
    to = request.to
    if not request.needs_segmenter or (to / DESCRIPTION).exists() or not to.is_dir():
        return
    if taken := next((each.name for each in to.iterdir() if each.name.startswith(("sub-", *_TABLES, _NAMES))), None):
        raise UsageError(f"{to}: holds {taken}, but no derivatives of learnreg; choose another folder")


def require_free(request: Request, out: Place, settings: Record) -> None:
    """The folder is new, or holds results of the store at `out`, or of a new one with these settings."""
    store = CohortStore.existing(out)
    require_no_labels_of_others(request)
    require_fitting(request.to, _made_how(request.style.format, fingerprint_of(store.settings if store else settings)))


def _write_quality(to: Place, rows: list[SubjectStatus]) -> None:
    measures = list(dict.fromkeys(name for row in rows for name in row.quality))

    def cells(row: SubjectStatus) -> list[Any]:
        words = ["; ".join(texts) or None for texts in (row.reasons, row.warnings)]
        head = [row.subject, str(Name.of(row.subject)), row.state, str(row.flagged).lower(), *words, row.error]
        return head + [row.quality.get(name) for name in measures]

    columns = ["subject", "bids_name", "state", "flagged", "reasons", "warnings", "error", *measures]
    write_table(to / "quality.tsv", columns, map(cells, rows))


def _write_volumes(store: CohortStore, to: Place, rows: list[SubjectStatus]) -> None:
    """From the sidecars of the labels that are whole and up to date, a batch at a time."""

    def cells(row: SubjectStatus) -> list[Any] | None:
        receipt, name = Receipt(to, row.subject), Name.of(row.subject)
        if not (receipt.has("labels") and is_current(receipt, store.record(row.subject))):
            return None
        facts = read_json(to / str(name.file(f"{LABELS}.json")))
        flagged = str(row.flagged or bool(facts["Doubt"])).lower()
        return [row.subject, str(name), flagged, facts["Confidence"], *map(facts["Volumes"].get, VOLUME_NAMES)]

    batches = (for_each(cells, rows[start : start + _BATCH]) for start in range(0, len(rows), _BATCH))
    columns = ["subject", "bids_name", "flagged", "confidence", *VOLUME_NAMES]
    write_table(to / "volumes.tsv", columns, (each for batch in batches for each in batch if each))


@contextmanager
def filling(store: CohortStore, request: Request, subjects: Collection[str]) -> Iterator[None]:
    """Describe the data set before the block. After it, put these subjects and earlier ones in the tables."""
    to, space, format = request.to, store.space, request.style.format
    # Another export may be at work here. A partial file that outlasts the block has no living writer.
    abandoned = [*to.glob(f"{PARTIAL}*"), *to.glob(f"sourcedata/{PARTIAL}*")] if isinstance(to, Path) else []
    require_no_labels_of_others(request)
    with stopping_when_full(to):
        describe(to, f"Scans registered to {space}", _made_how(format, store.fingerprint), _NOT_IN_BIDS)
        if space != DEFAULT_SPACE and not (template := to / template_copy(space)).exists():
            write_nifti(template, store.grid, store.template().values, space=space)
        if not (to / "README.md").exists():
            write_bytes(to / "README.md", _README.format(space=space, format=format.upper()).encode())
        if "labels" in request.outputs:
            write_table(to / _NAMES, ("index", "name"), REGION_NAMES.items())
        yield
        rows = statuses(store)
        present = for_each(lambda row: row.subject in subjects or Receipt(to, row.subject).is_present(), rows)
        rows = [row for row, is_present in zip(rows, present, strict=True) if is_present]
        _write_quality(to, rows)
        if (to / _NAMES).exists():
            _write_volumes(store, to, rows)
    for path in abandoned:
        path.unlink(missing_ok=True)


def require_own(to: Place, store: CohortStore) -> Place:
    """A mistyped folder must not pass for one that has been cleared, nor lose files of the same names."""
    if not (to / DESCRIPTION).exists():
        raise UsageError(f"{to}: holds no derivatives")
    require_fitting(to, *(_made_how(format, store.fingerprint) for format in FORMATS))
    return to


def remove_subjects(to: Place, subjects: Sequence[str]) -> None:
    """Delete their files, and their rows in the tables."""
    for_each(lambda subject: Receipt(to, subject).discard(), subjects)
    remove_partial_files(to)
    gone = {str(Name.of(subject)) for subject in subjects}
    for path in (to / name for name in _TABLES if (to / name).exists()):
        try:
            columns, *rows = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig")), delimiter="\t")
            at = columns.index("bids_name")
        except (ValueError, csv.Error):
            raise UsageError(f"{path}: is not as learnreg wrote it. Delete it, and run this again") from None
        write_table(path, columns, (row for row in rows if gone.isdisjoint(row[at : at + 1])))
