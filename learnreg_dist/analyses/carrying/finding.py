"""Finding each subject's other scans, by the ends of their names or in a list's columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import UsageError
from ...io import layouts, tables
from ...io.bids import Name, label_of, participant_of
from ...io.filenames import biobank_zip, is_phase
from ...io.listing import Listing
from ...io.places import Place, is_there, place
from ...io.sources import Source, image_stem
from ...io.subjects import listed_file, listed_id, read_list

BY_HEADER = "header"

_DATATYPES = ("anat", "func", "dwi", "perf", "pet", "fmap")
_USUAL_DATATYPE = {"bold": "func", "sbref": "func", "dwi": "dwi", "asl": "perf", "pet": "pet"}
_NOT_SEARCHED = ("derivatives", "sourcedata", "code")
_IN_ANOTHER_SPACE = re.compile(r"_space-(?!(T1w|anat|orig|native|individual|scanner)(_|$))")
_DEEPEST = 5


@dataclass(frozen=True)
class Wanted:
    """A kind of scan, as `FLAIR`; and perhaps the kind whose alignment it takes, as in `FA:dwi`."""

    name: str
    by: str | None

    @classmethod
    def of(cls, text: str) -> "Wanted":
        name, colon, by = (part.strip() for part in text.partition(":"))
        if not name or (colon and not by):
            raise UsageError(f"{text!r} names no scan; write a suffix or a column, as in FLAIR or FA:dwi")
        return cls(name, by or None)


@dataclass(frozen=True)
class Found:
    subject: str
    name: str
    """In lower case."""
    source: Source
    entities: Name
    """Of the result."""

    def output(self, space: str, suffix: str) -> str:
        """The result's place in its data set, less the extension. `space` is the entities that say where it lies."""
        folder, entities = Path(self.source.path).parent.name, dict(self.entities.entities)
        datatype = folder if folder in _DATATYPES else _USUAL_DATATYPE.get(self.name, "anat")
        description = f"_desc-{entities['desc']}" if "desc" in entities else ""
        path = self.entities.file(f"{space}{description}_{label_of(suffix)}")
        return str(path.parent.with_name(datatype) / path.name)


class _Owners:
    """Which subject a file belongs to. Among a person's scans, that of the same session comes first."""

    def __init__(self, subjects: Sequence[str]) -> None:
        self._ids, self._of_person = set(subjects), defaultdict[str, list[str]](list)
        spellings = Counter(map(tables.canonical, subjects))
        self._respelled = {tables.canonical(each): each for each in subjects if spellings[tables.canonical(each)] == 1}
        for subject in subjects:
            self._of_person[participant_of(subject).removeprefix("sub-")].append(subject)

    def of(self, name: str) -> str | None:
        if name in self._ids:
            return name
        session, theirs = _session(name), self._of_person.get(participant_of(name).removeprefix("sub-"), [])
        return min(
            theirs,
            key=lambda subject: _session(subject) != session,
            default=self._respelled.get(tables.canonical(name)),
        )

    def found(self, start: str, name: str, source: Source) -> Found | None:
        """`start` is what comes before the suffix: BIDS entities, or an id and perhaps some words of the user's."""
        if str(Name.of(start)) == start and (subject := self.of(start)):
            return Found(subject, name, source, Name.of(start))
        words = start.split("_")
        for count in range(len(words), 0, -1):
            if (subject := "_".join(words[:count])) in self._ids:
                rest = (("desc", label_of("".join(words[count:]))),) if words[count:] else ()
                return Found(subject, name, source, Name(Name.of(subject).entities + rest))
        return None


def _session(name: str) -> str | None:
    return dict(Name.of(name).entities).get("ses")


def _files(listing: Listing, folder: Place, depth: int) -> Iterator[Place]:
    try:
        entries = listing(folder)
    except OSError:
        return
    yield from (folder / name for name in entries.files)
    for name in entries.folders if depth else ():
        if name not in _NOT_SEARCHED:
            yield from _files(listing, folder / name, depth - 1)


def _in_folder(folder: Place, depth: int, names: Sequence[str], owners: _Owners) -> Iterator[Found | None]:
    for path in _files(Listing(folder), folder, depth):
        stem = image_stem(path.name) or ""
        if visit := biobank_zip(path.name):
            stem = f"{visit[0]}_{visit[1]}"
        elif stem.lower() in names:
            stem = f"{layouts.owner_of(path) or path.parent.name}_{stem}"
        if is_phase(stem) or _IN_ANOTHER_SPACE.search(stem):
            continue
        for name in (name for name in names if stem.lower().endswith(f"_{name}")):
            yield owners.found(stem[: -len(name) - 1], name, layouts.source_of(path).parts()[0])


def _in_list(path: Place, names: Sequence[str], owners: _Owners, unknown: list[str]) -> Iterator[Found]:
    table = read_list(path)
    if not {column.lower() for column in table.columns} & set(names):
        raise UsageError(f"{path}: has no column {' or '.join(names)}, but {', '.join(table.columns)}")
    for row in table.rows:
        if not (subject := owners.of(given := listed_id(row))):
            unknown.append(given)
            continue
        for name in names:
            if source := listed_file(row, name, path.parent):
                own = owners.found((image_stem(Path(source.path).name) or "").rpartition("_")[0], name, source)
                entities = (
                    own.entities if own and own.subject == subject else Name.of(given if _session(given) else subject)
                )
                yield Found(subject, name, source, entities)


def _beside(scans: Mapping[str, str], names: Sequence[str], owners: _Owners) -> Iterator[Found | None]:
    """In the participant's BIDS folder, or else in the scan's own."""
    folders: dict[Place, int] = {}
    for subject, scan in scans.items():
        source = layouts.source_of(place(re.sub(r"(?<=\.zip):.*", "", scan)))
        if source.format == "dicom" and Path(source.path).is_dir():
            yield from (Found(subject, name, Source(source.path, name), Name.of(subject)) for name in names)
            continue
        folder = place(source.path).parent
        person = folder.parent.parent if folder.parent.name.startswith("ses-") else folder.parent
        folders |= {person: 2} if folder.name == "anat" and person.name.startswith("sub-") else {folder: 0}
    for folder, depth in folders.items():
        yield from _in_folder(folder, depth, names, owners)


def find_scans(
    scans: Mapping[str, str], inputs: Sequence[Place], names: Sequence[str]
) -> tuple[list[Found], list[str]]:
    """The files of these kinds for the subjects of `scans`, whose first come first; and the unknown ids in lists."""
    owners, unknown, names = _Owners(list(scans)), list[str](), list(dict.fromkeys(map(str.lower, names)))
    found = [] if inputs else list(_beside(scans, names, owners))
    for path in inputs:
        if path.is_dir():
            found += _in_folder(path.absolute(), _DEEPEST, names, owners)
        elif path.suffix.lower() in tables.ENDINGS:
            found += _in_list(path.absolute(), names, owners, unknown)
        else:
            raise UsageError(f"{path}: {'neither a folder nor a list' if is_there(path) else 'no such file or folder'}")
    return list(dict.fromkeys(filter(None, found))), unknown


def partner_of(scan: Found, candidates: Sequence[Found]) -> Found | None:
    """The one whose entities contradict none of the scan's, and share the most. None if that is not one alone."""
    own = {key: value for key, value in scan.entities.entities if key != "desc"}
    theirs = {each: dict(each.entities.entities) for each in candidates}
    shared = {
        each: len(own.items() & entities.items())
        for each, entities in theirs.items()
        if all(entities.get(key, value) == value for key, value in own.items())
    }
    best = [each for each, count in shared.items() if count == max(shared.values())]
    best = [each for each in best if each.entities == scan.entities] or best
    return best[0] if len(best) == 1 else None
