"""The scans in a folder, be it flat, BIDS, UK Biobank's or FreeSurfer's, and an account of all else that it holds."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pathspec import GitIgnoreSpec

from ..errors import UsageError
from . import tables
from .bids import Name, participant_of
from .filenames import (
    CONTRASTS,
    biobank_visit,
    biobank_zip,
    companions_among,
    contrast_in_zip,
    identify,
    is_document,
    is_phase,
    without_voxel_files,
)
from .formats import dicom_files
from .formats.dicom_folders import Tree
from .formats.dicom_series import series_among
from .left_out import Kind, LeftOut
from .listing import Entries, Listing
from .places import Place, is_there, place
from .sources import Source, image_stem, named

NO_SCAN = "labels, a mask or a phase by its name, and not used; a list can give it a role"
NOT_MAGNITUDE = "a phase, or a real or imaginary part"
NOT_READ = "in no format that is read; convert scans first"
SAME_IN_NIFTI = "the same scan is there in another format"

_BIOBANK_BRAINS = {"T1w": "T1/T1_unbiased_brain.nii.gz", "FLAIR": "T2_FLAIR/T2_FLAIR_unbiased_brain.nii.gz"}
_BIOBANK_FOLDER = re.compile(r"\d+|bulk|brain[ _]mri|t1|t2[ _]flair", re.IGNORECASE)
_BIOBANK_DEPTH = 5  # Bulk/Brain MRI/T1/10/<an unzipped visit>
_FREESURFER = {"T1w": ("T1.mgz", "nu.mgz", "orig.mgz"), "T2w": ("T2.mgz",), "FLAIR": ("FLAIR.mgz",)}
_FREESURFER_TEMPLATE = re.compile(r"fsaverage(\d|_sym)?|cvs_avg35(_inMNI152)?")
_BIDS_WITHOUT_SCANS = ("code", "docs", "logs", "phenotype", "stimuli")
_BIDS_OTHER_DATA = re.compile(r"func|dwi|fmap|perf|pet|mrs|[em]eg|ieeg|nirs|beh|micr|motion|figures|log")
_TEMPLATE = "a template of FreeSurfer"
_NOT_SEARCHED = "not searched; give a folder as an input of its own"


class Scan(NamedTuple):
    id: str
    image: Source
    labels: Source | None = None
    mask: Source | None = None
    t2: Source | None = None


@dataclass
class Contents:
    scans: list[Scan] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    other_contrast: list[str] = field(default_factory=list)
    """Ids of the scans that are taken though their names give another contrast than the one wanted."""

    def leave(self, kind: Kind, name: object, reason: str, subject: str | None = None) -> None:
        self.left_out.append(LeftOut(kind, str(name), reason, subject))

    def lacks(self, subject: str, contrast: str) -> None:
        self.left_out.append(lacking(subject, contrast))


def lacking(subject: str, contrast: str) -> LeftOut:
    return LeftOut("visit" if "_ses-" in subject else "person", subject, f"no {contrast} scan", subject)


def source_of(path: Place) -> Source:
    """Links are not followed: under DataLad the target's name says nothing of the file."""
    if path.name.lower().endswith(".zip"):
        return Source(str(path.absolute()), _BIOBANK_BRAINS[contrast_in_zip(path.name) or "T1w"])
    return named(path.absolute())


def with_series(source: Source, contrast: str) -> Source:
    """A DICOM folder that names no series gives that of the contrast. T1, the default, may give way to another."""
    is_open = contrast != "T1w" and not source.member and source.format == "dicom" and Path(source.path).is_dir()
    return Source(source.path, contrast) if is_open else source


def _plain(path: Place) -> Place:
    """Without `.` and `..`, so that it has a name."""
    return Path(os.path.abspath(path)) if isinstance(path, Path) else path  # noqa: PTH100 (resolve follows links)


def _folder_id(folder: Place) -> str:
    """An unzipped visit of UK Biobank has the id of its zip."""
    name = _plain(folder).name
    return visit[0] if (visit := biobank_visit(name)) else name


def owner_of(scan: Place) -> str | None:
    """The id that its folders give to a file of FreeSurfer, or of an unzipped visit of UK Biobank."""
    folder = _plain(scan).parent
    return _folder_id(folder.parent) if folder.name in ("mri", "T1", "T2_FLAIR") else None


def by_role(paths: Iterable[Place], contrast: str = "T1w", *, bids: bool = False) -> dict[str, dict[str, list[Source]]]:
    """Images by id and by role. A `.hdr`/`.img` pair is one image."""
    found: dict[str, dict[str, list[Source]]] = {}
    for path in paths:
        subject, role = identify(path.name, contrast) or ("", "")
        if bids and subject.endswith("_UNIT1") and not role:
            subject, role = subject.removesuffix("_UNIT1"), "UNIT1"
        if subject:
            source = source_of(path)
            header = source.parts()[0]
            source = header if header == source or is_there(place(header.path)) else source
            same = found.setdefault(subject, {}).setdefault(role, [])
            same += [source] * (source not in same)
            same.sort(key=lambda each: bool(each.format))
    return found


def _bidsignore(root: Place) -> GitIgnoreSpec | None:
    if not (path := root / ".bidsignore").is_file():
        return None
    try:
        return GitIgnoreSpec.from_lines(tables.read_text(path).splitlines())
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None


class _Search:
    def __init__(self, top: Place, contrast: str) -> None:
        self.contents, self._contrast, self._listing = Contents(), contrast, Listing(top)
        self._top, root = top, _plain(top)
        for entity in ("ses-", "sub-"):
            root = root.parent if root.name.startswith(entity) else root
        self._ignore, self._below_root = _bidsignore(root), str(_plain(top))[len(str(root)) :]
        self._taken: set[str] = set()

    def _entries(self, folder: Place) -> Entries:
        try:
            return self._listing(folder)
        except OSError as error:
            self.contents.leave("folder", folder, f"cannot be read: {error.strerror}")
            return Entries([], [])

    def _is_ignored(self, path: Place, subject: str | None = None) -> bool:
        if not self._ignore or not self._ignore.match_file(self._below_root + str(path)[len(str(self._top)) :]):
            return False
        self.contents.leave("file", path, "listed in .bidsignore", subject)
        return True

    def _take(self, subject: str, scans: Sequence[Source], files: dict[str, list[Source]]) -> None:
        labels, mask, t2 = (files.get(role, [None])[0] for role in ("dseg", "mask", "T2w"))
        for scan in scans:
            if scan.format and not all(each.format for each in scans):
                self.contents.leave("file", scan, SAME_IN_NIFTI, subject)
            else:
                self.contents.scans.append(Scan(subject, scan, labels, mask, t2))
        for spare in (*files.get("dseg", [])[1:], *files.get("mask", [])[1:]):
            self.contents.leave("file", spare, NO_SCAN, subject)

    def _take_nested(self, subject: str, scan: Place) -> None:
        """It gives way to a scan that was found nearer the top, as an unzipped visit does to its zip."""
        if (name := Name.of(subject).derivative_stem.lower()) in self._taken:
            self.contents.leave("file", scan, "another scan in the folder has its id", subject)
        else:
            self._taken.add(name)
            self.contents.scans.append(Scan(subject, source_of(scan)))

    def _loose(self, folder: Place, names: Sequence[str]) -> None:
        """The images that lie in the top folder itself."""
        paths = (folder / name for name in names if image_stem(name) and not self._is_ignored(folder / name))
        images = by_role(paths, self._contrast)
        named = {subject for subject, files in images.items() if files.keys() & CONTRASTS}
        companions = companions_among([subject for subject, files in images.items() if "" in files], named)
        for subject, files in images.items():
            scans = files.get(self._contrast, []) + files.get("", []) * (subject not in companions)
            if is_phase(subject) or not (scans or subject in named):
                for file in (file for some in files.values() for file in some):
                    self.contents.leave("file", file, NOT_MAGNITUDE if is_phase(subject) else NO_SCAN, subject)
            elif scans:
                self._take(subject, scans, files)
            elif self._contrast == "T1w":  # the default, which must not keep a folder of T2 scans from being read
                self._take(subject, files["T2w"], files)
                self.contents.other_contrast.append(subject)
            else:
                self.contents.lacks(subject, self._contrast)

    def _zips(self, folder: Place, names: Sequence[str], *, nested: bool) -> None:
        """UK Biobank's zips. Of the other files, all are named but documents and the images that `_loose` reads."""
        visits = {name: biobank_zip(name) for name in names}
        served = {visit[0] for visit in visits.values() if visit and visit[1] == self._contrast}
        for name, visit in visits.items():
            if not visit:
                if not is_document(name) and (nested or not image_stem(name)):
                    self.contents.leave("file", folder / name, _NOT_SEARCHED if image_stem(name) else NOT_READ)
            elif visit[1] != self._contrast:
                if visit[0] not in served:
                    self.contents.lacks(visit[0], self._contrast)
            elif nested:
                self._take_nested(visit[0], folder / name)
            else:
                self.contents.scans.append(Scan(visit[0], source_of(folder / name)))

    def _anat(self, folder: Place, visit: str) -> None:
        """Scans of other contrasts are passed over: the visit is named if it has nothing else."""
        wanted, usable = ("T1w", "UNIT1") if self._contrast == "T1w" else (self._contrast,), []
        for name in self._entries(folder).files:
            path, stem = folder / name, image_stem(name)
            if is_document(name):
                continue
            if not any(contrast.lower() in name.lower() for contrast in wanted):
                usable += [path] * ("_space-" not in name)
            elif not stem:
                self.contents.leave("file", path, NOT_READ, visit)
            elif is_phase(stem) or "_space-" in name:
                self.contents.leave("file", path, NOT_MAGNITUDE if is_phase(stem) else "not in native space", visit)
            elif not stem.endswith(tuple(f"_{role}" for role in (*wanted, "dseg", "mask"))):
                self.contents.leave("file", path, f"its name does not end in _{self._contrast}", visit)
            elif not self._is_ignored(path, visit):
                usable.append(path)
        for subject, files in by_role(usable, self._contrast, bids=True).items():
            if found := [files[contrast] for contrast in wanted if contrast in files]:
                self._take(subject, found[0], files)
                for scan in (scan for spare in found[1:] for scan in spare):
                    self.contents.leave("file", scan, "a T1w scan has its id", subject)

    def _bids(self, folder: Place, entries: Entries, visit: str) -> None:
        """The folder of a participant, or of one of their sessions."""
        scans, accounted = len(self.contents.scans), len(self.contents.left_out)
        for name in entries.folders:
            if name == "anat":
                self._anat(folder / name, visit)
            elif name.startswith("ses-") and "_ses-" not in visit:
                self._bids(folder / name, self._entries(folder / name), f"{visit}_{name}")
            elif not _BIDS_OTHER_DATA.fullmatch(name):
                self.contents.leave("folder", folder / name, _NOT_SEARCHED, visit)
        if folder != self._top:
            for name in (name for name in entries.files if not is_document(name)):
                self.contents.leave("file", folder / name, "not in an anat folder", visit)
        if len(self.contents.scans) == scans:
            rest = self.contents.left_out[accounted:]
            self.contents.left_out[accounted:] = [each for each in rest if each.kind != "visit"]
            self.contents.lacks(visit, self._contrast)

    def _biobank_brains(self, folder: Place, entries: Entries) -> dict[str, Place]:
        members = {contrast: member.split("/") for contrast, member in _BIOBANK_BRAINS.items()}
        return {
            contrast: folder / inner / name
            for contrast, (inner, name) in members.items()
            if inner in entries.folders and name in self._entries(folder / inner).files
        }

    def _own_folder(self, folder: Place, entries: Entries) -> bool:
        """Whether this is a subject's folder of FreeSurfer or an unzipped visit of UK Biobank."""
        subject = _folder_id(folder)
        if "mri" in entries.folders and any(map(image_stem, files := self._entries(folder / "mri").files)):
            scans = [folder / "mri" / name for name in _FREESURFER[self._contrast] if name in files]
            if not any(name.endswith(".mgz") for name in files):
                return False
            if _FREESURFER_TEMPLATE.fullmatch(subject):
                self.contents.leave("folder", folder, _TEMPLATE, subject)
                return True
        elif brains := self._biobank_brains(folder, entries):
            scans = [path for contrast, path in brains.items() if contrast == self._contrast]
        elif biobank_visit(_plain(folder).name):
            scans = []
        else:
            return False
        if scans:
            self._take_nested(subject, scans[0])
        else:
            self.contents.lacks(subject, self._contrast)
        return True

    def _subfolder(self, folder: Place, depth: int) -> None:
        """Only folders with known names are searched further: `withdrawn/` must not be."""
        entries = self._entries(folder)
        if folder.name.startswith("sub-") and any(n == "anat" or n.startswith("ses-") for n in entries.folders):
            self._bids(folder, entries, folder.name)
        elif self._own_folder(folder, entries):
            return
        elif folder.name.startswith("sub-"):
            self._bids(folder, entries, folder.name)
        elif _BIOBANK_FOLDER.fullmatch(folder.name) and depth < _BIOBANK_DEPTH:
            scans, accounted = len(self.contents.scans), len(self.contents.left_out)
            self._zips(folder, entries.files, nested=True)
            for name in entries.folders:
                self._subfolder(folder / name, depth + 1)
            if len(self.contents.scans) == scans and not any(e.subject for e in self.contents.left_out[accounted:]):
                self.contents.left_out[accounted:] = [LeftOut("folder", str(folder), _NOT_SEARCHED)]
        else:
            self.contents.leave("folder", folder, _NOT_SEARCHED)

    def _absent_participants(self, folders: Sequence[str]) -> None:
        known = {participant_of(name) for name in (*folders, *(scan.id for scan in self.contents.scans))}
        with suppress(UsageError):  # no scan depends on this table
            for row in tables.read_table(self._top / "participants.tsv", ["participant_id"]).rows:
                if (name := row.cells["participant_id"]) and name.removeprefix("sub-") not in known:
                    self.contents.leave("person", name, "in participants.tsv, but without a folder", name)

    def run(self) -> Contents:
        top, entries = self._top, self._listing(self._top)
        self._loose(top, entries.files)
        self._zips(top, entries.files, nested=False)
        self.contents.scans.sort(key=lambda scan: scan.image.path)
        if entries.folders:
            self._taken = {Name.of(scan.id).derivative_stem.lower() for scan in self.contents.scans}
        own, is_bids = _plain(top), any(name.startswith("sub-") for name in entries.folders)
        if not self.contents.scans and not is_bids:
            if self._own_folder(top, entries):
                return self.contents
            if own.name.startswith(("sub-", "ses-")):
                self._bids(top, entries, f"{own.parent.name}_" * own.name.startswith("ses-") + own.name)
                return self.contents
        for name in entries.folders:
            if not (is_bids and name in _BIDS_WITHOUT_SCANS):
                self._subfolder(top / name, 1)
        if is_bids and "participants.tsv" in entries.files:
            self._absent_participants(entries.folders)
        return self.contents


def _add_dicom(top: Path, contents: Contents, contrast: str) -> None:
    """Beside other scans, DICOM files may be their originals: then only a folder that is a whole visit is taken."""
    if (top / "dataset_description.json").exists():
        return
    if contents.scans:
        passed = [Path(each.name) for each in contents.left_out if each.reason == _NOT_SEARCHED and not each.subject]
        ids = {scan.id for scan in contents.scans}
        folders = [
            each for each in Tree.of(top, among={each.name for each in passed}).whole_visits() if each.name not in ids
        ]
    else:
        folders = Tree.of(top).visit_folders()
    for folder in folders:
        subject = "_".join(folder.relative_to(top).parts) or _plain(top).name
        contents.scans.append(Scan(subject, with_series(Source(str(folder)), contrast)))
    taken, above = set(folders), {parent for folder in folders for parent in folder.parents}
    people = {participant_of(scan.id) for scan in contents.scans if Path(scan.image.path) in taken}

    def still_left(each: LeftOut) -> LeftOut | None:
        path = Path(each.name)
        if each.kind in ("person", "visit"):
            return None if participant_of(each.name) in people else each
        if path in above or not taken.isdisjoint([path, *path.parents]):
            return each if each.kind == "folder" and Tree.is_set_aside(path) and path not in taken else None
        if each.reason == NOT_READ and dicom_files.is_dicom(path):  # a scanner may have named it after the patient
            return LeftOut(
                "folder", str(path.parent), "its DICOM files lie beside other scans; name one to take its series"
            )
        return each

    contents.left_out = list(dict.fromkeys(filter(None, map(still_left, contents.left_out))))


def in_folder(folder: Place, contrast: str) -> Contents:
    """No image is opened, but for one header in each folder of DICOM files."""
    contents = _Search(folder := folder.absolute(), contrast).run()
    if isinstance(folder, Path) and contents.left_out:
        _add_dicom(folder, contents, contrast)
    return contents


def _in_dicom(sources: dict[Place, Source]) -> dict[Place, Contents]:
    """A series is one scan, however many of its files are named. Its id is its folder's, or its only file's."""
    files = [Path(source.path) for source in sources.values() if not source.member]
    series = series_among(files)
    crowded, scans = Counter(each.files[0].parent for each in series), dict[Source, Scan]()
    for each in series:
        first, folder = Source(str(each.files[0])), each.files[0].parent
        subject = _plain(folder).name + f"_{each.number}" * (crowded[folder] > 1)
        scans[first] = Scan(each.files[0].stem if each.images > len(each.files) == 1 else subject, first)
    known = {str(path) for each in series for path in each.files}
    for source in sources.values():
        if source.member or (source.path not in known and not series):
            scans[source] = Scan(_plain(Path(source.path)).name, source)
    return {path: Contents([scans[source]] if source in scans else []) for path, source in sources.items()}


def in_files(files: Sequence[Place], contrast: str) -> list[Contents]:
    """The part of each of some files that were named one by one, perhaps by a shell pattern that caught too much."""
    parts = _in_dicom({path: source for path in files if (source := source_of(path)).format == "dicom"})
    kept = set(without_voxel_files([str(path) for path in files]))
    plain = [path for path in files if path not in parts and str(path) in kept]
    found = iter(_in_plain_files(plain, contrast))
    return [parts[path] if path in parts else next(found) if str(path) in kept else Contents() for path in files]


def _in_plain_files(files: Sequence[Place], contrast: str) -> list[Contents]:
    identities = [identify(path.name, contrast) or (path.stem, "") for path in files]
    scans = {subject for subject, role in identities if role in CONTRASTS}
    companions = companions_among({subject for subject, role in identities if not role}, scans)
    wanted = {subject for subject, role in identities if role == contrast}
    sources, owners = {source_of(path) for path in files}, dict[str, set[str | None]]()
    for path, (subject, _) in zip(files, identities, strict=True):
        owners.setdefault(subject, set()).add(owner_of(path))

    def reason_against(subject: str, role: str) -> str | None:
        if is_phase(subject):
            return NOT_MAGNITUDE
        return NO_SCAN if role in ("dseg", "mask") or (not role and subject in companions) else None

    has_scan = any(
        not reason_against(*identity) and not is_document(path.name)
        for path, identity in zip(files, identities, strict=True)
    )
    parts = [Contents() for _ in files]
    for path, (subject, role), part in zip(files, identities, parts, strict=True):
        source, visit = source_of(path), biobank_zip(path.name)
        if (header := source.parts()[0]) != source and header in sources:
            continue
        if source.member and contrast_in_zip(path.name) != contrast:
            part.lacks(visit[0] if visit else subject, contrast)
        elif visit:
            part.scans.append(Scan(visit[0], source))
        elif has_scan and is_document(path.name):
            continue
        elif has_scan and (reason := reason_against(subject, role)):
            part.leave("file", source, reason, subject)
        elif len(owners[subject]) > 1 and _FREESURFER_TEMPLATE.fullmatch(owner_of(path) or ""):
            part.leave("file", source, _TEMPLATE, subject)
        elif role in ("dseg", "mask"):
            part.scans.append(Scan(f"{subject}_{role}", source))
        elif role and role != contrast and subject in wanted:
            part.leave("file", source, f"a {contrast} scan has its id", subject)
        else:
            part.scans.append(Scan((owner_of(path) if len(owners[subject]) > 1 else None) or subject, source))
            part.other_contrast += [part.scans[0].id] * (role not in ("", contrast))
    return parts
