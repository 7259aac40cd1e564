"""How each of a subject's other scans was aligned. The records lie in the report's folder, beside their pictures."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field

from ..io.places import Place, for_each
from .cohort import CohortStore, key_of
from .documents import read_json, write_json


@dataclass(frozen=True)
class Fit:
    subject: str
    name: str
    """The suffix or the column by which the file was found."""
    output: str
    """The result's name, which tells a subject's files apart."""
    file: str
    made_from: str = ""
    error: str | None = None
    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quality: dict[str, float] = field(default_factory=dict)

    @property
    def state(self) -> str:
        return "failed" if self.error else "flagged" if self.reasons else "done"

    def path(self, store: CohortStore, ending: str = "json") -> Place:
        return store.fits(self.subject) / f"{key_of(self.output)}.{ending}"

    def save(self, store: CohortStore) -> None:
        write_json(self.path(store), asdict(self))

    def discard(self, store: CohortStore) -> None:
        for ending in ("json", "jpg"):
            self.path(store, ending).unlink(missing_ok=True)


def fits_of(store: CohortStore, subject: str) -> list[Fit]:
    """A damaged record counts as absent, so its scan is done again."""
    found = []
    with suppress(FileNotFoundError):
        for path in store.fits(subject).iterdir():
            if path.name.endswith(".json") and not path.name.startswith("."):
                with suppress(ValueError, TypeError):
                    found.append(Fit(**read_json(path)))
    return sorted(found, key=lambda fit: fit.output)


def all_fits(store: CohortStore) -> list[Fit]:
    try:
        keys = {path.name for path in (store.report / "fits").iterdir()}
    except FileNotFoundError:
        return []
    subjects = [subject for subject in store.manifest() if key_of(subject) in keys]
    return [fit for some in for_each(lambda subject: fits_of(store, subject), subjects) for fit in some]
