"""Finding the subjects in scans, folders, BIDS data sets, UK Biobank zips and lists."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from ..errors import ScanError, UsageError
from ..geometry import Grid, Image, LabelMap
from ..progress import Progress, Warned
from . import layouts, tables
from .bids import Name, chosen_by, participant_of
from .filenames import CONTRASTS, contrast_in_zip
from .left_out import LeftOut, counted
from .places import Place, is_address, is_there, place
from .sources import Source
from .volumes import read_mask, read_scan

LESION = "lesion"

_NOBODY = ("none", "unknown", "missing", "not available", "tbd")


@dataclass(frozen=True)
class Age:
    """A list's cell. It passes for a file among a result's inputs, so that a changed age is a changed input."""

    text: str
    doubt: str | None = None
    """Why the number cannot be trusted. It is an error only for work that uses the age."""
    path = "age"
    member = None

    def stamp(self) -> str:
        return self.text

    def checksum(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


class Lesion(Source):
    """Its stamp tells it from a brain mask, so that a file that moves between those columns is a changed input."""

    def stamp(self) -> str:
        return f"{LESION} {super().stamp()}"


@dataclass(frozen=True)
class Subject:
    id: str
    image: Source
    labels: Source | None = None
    mask: Source | None = None
    t2: Source | None = None
    """A T2 scan aligned with `image`, for training across contrasts."""
    person: str | None = None
    listed_at: str | None = None
    age: Age | None = None
    lesion: Source | None = None
    date: str | None = None

    @property
    def participant(self) -> str:
        return self.person or participant_of(self.id)

    @property
    def steering(self) -> list[Source]:
        """The files that a registration depends on."""
        return [source for source in (self.image, self.mask, self.lesion) if source]

    @property
    def inputs(self) -> list[Source | Age]:
        """All that a registration depends on."""
        return [*self.steering, *filter(None, [self.age])]

    @property
    def months(self) -> float | None:
        if self.age is None:
            return None
        if self.age.doubt:
            raise ScanError(self.age.doubt)
        if (months := tables.as_number(self.age.text)) is None or months < 0:
            raise ScanError(f"{self.listed_at}: the age is {self.age.text!r}; give a number of months, as in 0.5")
        return months

    def read_lesion(self, scan: Grid) -> LabelMap | None:
        """On the scan's grid. An empty mask is that of a patient without a lesion."""
        mask = read_mask(self.lesion, may_be_empty=True) if self.lesion else None
        if mask is None or not mask.labels.any():
            return None
        if not (mask := mask.resampled(scan)).labels.any():
            raise ScanError(f"{self.lesion}: the lesion does not overlap {self.image}")
        return mask

    def read(self) -> tuple[Image, list[str]]:
        """The scan, blanked outside its mask if it has one, and the warnings."""
        scan, warnings = read_scan(self.image)
        if self.mask is None:
            return scan, warnings
        inside = read_mask(self.mask).resampled(scan.grid).labels > 0
        if not inside.any():
            raise ScanError(f"{self.mask}: the mask does not overlap {self.image}")
        scan.values[~inside] = min(scan.values.min(), 0)
        return scan, warnings


@dataclass(frozen=True)
class Survey:
    """What some inputs hold."""

    subjects: list[Subject]
    left_out: list[LeftOut]
    other_contrast: list[str]
    """Ids of the subjects whose scans have another contrast than the one wanted, by their names."""

    @property
    def notes(self) -> list[str]:
        """What the user should know, in a few short lines."""
        other = f"Taken in another contrast, for want of the one asked for: {tables.some_of(self.other_contrast)}"
        return counted(self.left_out) + [other] * bool(self.other_contrast)


def listed_file(row: tables.Row, column: str, folder: Place) -> Source | None:
    cell = row.cells.get(column, "")
    if tables.is_missing(cell):
        return None
    if is_address(cell) or cell.startswith("/"):
        return layouts.source_of(place(cell))
    as_written = folder / cell
    return layouts.source_of(
        as_written if "\\" not in cell or is_there(as_written) else folder / cell.replace("\\", "/")
    )


def listed_id(row: tables.Row) -> str:
    subject, session = row.cells.get("subject", row.cells.get("participant_id", "")), row.cells.get("session_id", "")
    if not subject or "subject" in row.cells or tables.is_missing(session) or "_ses-" in subject:
        return subject
    return f"sub-{subject.removeprefix('sub-')}_ses-{session.removeprefix('ses-')}"


def read_list(path: Place, *required: str) -> tables.Table:
    try:
        return tables.read_table(path, ("subject", *required))
    except tables.NoHeader as error:
        try:
            return tables.read_table(path, ("participant_id", *required))
        except tables.NoHeader:
            raise UsageError(f"{error} (participant_id may stand for subject)") from None


def _listed_subject(row: tables.Row, folder: Place, doubt_about_age: str | None) -> Subject:
    def given(column: str) -> str | None:
        return None if tables.is_missing(cell := row.cells.get(column, "")) else cell

    image, labels, mask, t2, found = (
        listed_file(row, name, folder) for name in ("image", "labels", "mask", "t2", "lesion")
    )
    column = "subject" if "subject" in row.cells else "participant_id"
    subject, person = listed_id(row), given("person" if "person" in row.cells else "participant_id")
    if not subject or image is None:
        raise UsageError(f"{row.where}: the {'image' if subject else column} cell is empty")
    if column == "participant_id":
        person = participant_of(person) if person and "person" not in row.cells else person
    if person and tables.canonical(person) in _NOBODY:
        person = None
    age, lesion = Age(text, doubt_about_age) if (text := given("age")) else None, found and Lesion(found.path)
    return Subject(subject, image, labels, mask, t2, person, row.where, age, lesion, given("date"))


def _in_list(path: Place, contrast: str) -> Survey:
    table = read_list(path, "image")
    found = Survey([], [LeftOut("row", row.where, "a row of totals") for row in table.totals], [])
    ages = [name.lower() for name in table.columns if name.lower() == "age"]
    doubts = {row.where: doubt for row, doubt in tables.with_thousands(table.rows, ages)}
    for row in table.rows:
        subject = _listed_subject(row, path.parent, doubts.get(row.where))
        subject = replace(subject, image=layouts.with_series(subject.image, contrast))
        if (
            subject.image.member
            and not subject.image.format
            and contrast_in_zip(place(subject.image.path).name) != contrast
        ):
            found.left_out.append(layouts.lacking(subject.id, contrast))
        else:
            found.subjects.append(subject)
    return found


def _surveyed(contents: layouts.Contents) -> Survey:
    return Survey([Subject(*scan) for scan in contents.scans], contents.left_out, contents.other_contrast)


def _nothing_in(where: object, left_out: Sequence[LeftOut]) -> UsageError:
    return UsageError("\n".join([f"{where}: found no scans", *counted(left_out)]))


def _in_inputs(inputs: Sequence[Place], contrast: str) -> list[Survey]:
    found: dict[int, Survey] = {}
    for number, path in enumerate(inputs):
        try:
            if path.is_dir():
                found[number] = _surveyed(layouts.in_folder(path, contrast))
            elif not is_there(path) and layouts.source_of(path).format != "dicom":
                raise UsageError(f"{path}: no such file or folder")
            elif path.suffix.lower() in tables.ENDINGS:
                found[number] = _in_list(path, contrast)
            else:
                continue
        except OSError as error:
            raise UsageError(f"{error.filename or path}: cannot be read ({error.strerror})") from None
        if not found[number].subjects and not any(each.subject for each in found[number].left_out):
            raise _nothing_in(path, found[number].left_out)
    files = {number: path for number, path in enumerate(inputs) if number not in found}
    found |= zip(files, map(_surveyed, layouts.in_files(list(files.values()), contrast)), strict=True)
    return [found[number] for number in range(len(inputs))]


def _with_one_spelling(subjects: list[Subject]) -> list[Subject]:
    """Each person under the spelling that the lists give most often, or else first."""

    def key(subject: Subject) -> str:
        return tables.canonical(subject.participant).removeprefix("sub-")

    counts = Counter((key(each), each.person) for each in subjects if each.person)
    spellings = {person: spelling for (person, spelling), _ in reversed(counts.most_common())}
    if not spellings:
        return subjects
    return [replace(each, person=spellings.get(key(each))) for each in subjects]


def refuse_clashes(subjects: Iterable[Subject]) -> None:
    """Two subjects may share neither an id nor the name of their exported files, in any letter case."""
    seen: dict[str, Subject] = {}
    for subject in subjects:
        name = Name.of(subject.id).derivative_stem
        other = seen.setdefault(name.lower(), subject)
        if other is not subject:
            first, second = (
                f"{each.listed_at}: " * bool(each.listed_at) + str(each.image) for each in (other, subject)
            )
            if other.id == subject.id:
                hint = "" if subject.listed_at else "; a list with the columns subject and image can name each scan"
                raise UsageError(f"the subject {subject.id!r} is given twice ({first}; {second}){hint}")
            raise UsageError(f"the subjects {other.id!r} ({first}) and {subject.id!r} ({second}) would both be {name}")


def _of_participants(found: Survey, participants: Sequence[str]) -> Survey:
    chosen, unknown = chosen_by(participants, [each.id for each in found.subjects])
    theirs = set(chosen_by(participants, [each.subject for each in found.left_out if each.subject])[0])
    left_out, ids = [each for each in found.left_out if each.subject in theirs], set(chosen)
    if unknown:
        lines = [f"no scans were found for the participants {tables.some_of(unknown)}", *counted(left_out)]
        raise UsageError("\n".join(lines))
    subjects = [each for each in found.subjects if each.id in ids]
    return Survey(subjects, left_out, [each for each in found.other_contrast if each in ids])


def survey(inputs: Sequence[Place], participants: Sequence[str] = (), contrast: str = "T1w") -> Survey:
    """Every subject in the inputs, or those of some participants, and all that is left out. No image is opened."""
    if contrast not in CONTRASTS:
        raise UsageError(f"unknown contrast {contrast!r}; choose from {', '.join(CONTRASTS)}")
    if not inputs:
        raise UsageError("no input was given")
    parts = _in_inputs(inputs, contrast)
    subjects = _with_one_spelling([each for part in parts for each in part.subjects])
    # What one input lacks, another may give.
    given = {name for each in subjects for name in (each.id, each.image.path)}
    left_out = list(dict.fromkeys(each for part in parts for each in part.left_out if each.name not in given))
    if not subjects:
        raise _nothing_in(tables.some_of([str(path) for path in inputs], 3), left_out)
    found = Survey(subjects, left_out, [each for part in parts for each in part.other_contrast])
    found = _of_participants(found, participants) if participants else found
    refuse_clashes(found.subjects)
    return found


def find_subjects(
    inputs: Sequence[Place], participants: Sequence[str] = (), contrast: str = "T1w", progress: Progress | None = None
) -> list[Subject]:
    """The subjects of `survey`. What is left out is noted, or without `progress` becomes a Python warning."""
    found = survey(inputs, participants, contrast)
    for note in found.notes:
        (progress or Warned()).note(note)
    return found.subjects


def without_ages(subjects: Iterable[Subject]) -> list[Subject]:
    """For work that no age steers, so that a changed or unreadable one does not count."""
    return [replace(each, age=None) if each.age else each for each in subjects]


def label_finder() -> Callable[[Place], Source | None]:
    """A function that gives the labels beside a scan. It lists each folder once, however many scans are asked for."""

    @cache
    def beside(folder: Place) -> dict[str, dict[str, list[Source]]]:
        paths = (path for path in folder.iterdir() if "_dseg." in path.name and not path.name.startswith("."))
        return layouts.by_role(sorted(paths, key=str))

    def labels_of(scan: Place) -> Source | None:
        files = beside(scan.parent).get(layouts.in_files([scan], "T1w")[0].scans[0].id, {})
        return next(iter(files.get("dseg", ())), None)

    return labels_of


def with_companions(scan: Place) -> Subject:
    """A lone scan, such as a template, with the labels that lie beside it."""
    (alone,) = survey([scan]).subjects
    return replace(alone, labels=label_finder()(scan))
