"""What a store holds."""

from dataclasses import dataclass, field
from pathlib import Path

from ..errors import UsageError
from ..formats.bids import is_named
from ..store import flags
from ..store.cohort import CohortStore
from .arguments import PathLike


@dataclass(frozen=True)
class SubjectStatus:
    subject: str
    state: str
    """`done`, `failed` or `pending`."""
    image: str
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    """Why quality control wants a person to look at this subject."""
    quality: dict[str, float] = field(default_factory=dict)

    @property
    def flagged(self) -> bool:
        return bool(self.reasons)


def statuses(store: CohortStore) -> list[SubjectStatus]:
    rows = []
    for subject, image in store.roster().items():
        record = store.record(subject) or {"state": "pending", "error": None, "warnings": []}
        quality = record.get("quality", {})
        rows.append(SubjectStatus(subject, record["state"], image, record["error"], record["warnings"], [], quality))
    done = [row for row in rows if row.state == "done"]
    for row, reasons in zip(done, flags.reasons([row.quality for row in done]), strict=True):
        row.reasons.extend(reasons)
    return rows


def status(out: PathLike) -> list[SubjectStatus]:
    """Every subject of a store, in the order in which they were first given. It is safe during a run."""
    return statuses(CohortStore.open(Path(out)))


def select(store: CohortStore, names: list[str]) -> list[str]:
    """The ids that some names mean. A participant's label means all their scans."""
    roster = store.roster()
    found = {name: [subject for subject in roster if is_named(subject, name)] for name in names}
    if unknown := [name for name, subjects in found.items() if not subjects]:
        raise UsageError(f"{store.path}: has no subject {', '.join(map(repr, unknown))}")
    return list(dict.fromkeys(subject for subjects in found.values() for subject in subjects))
