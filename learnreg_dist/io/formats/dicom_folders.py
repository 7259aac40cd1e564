"""The visits in a tree of DICOM folders. Ids come from the folders' names, and never from a header."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ..filenames import is_document
from ..listing import Listing
from ..sources import image_stem
from .dicom_files import is_dicom, read_tags, visit_of

_SET_ASIDE = re.compile(r"sourcedata|derivatives|withdrawn|excluded?|rejected|trash|backups?|old", re.IGNORECASE)
_DEEPEST = 8
_FILES_TRIED = 5


@dataclass(frozen=True)
class Tree:
    """A folder that holds DICOM files, or leads to some. One file is read in each."""

    folder: Path
    has_files: bool
    visits: set[str]
    branches: list["Tree"]

    @staticmethod
    def is_set_aside(folder: Path) -> bool:
        return bool(_SET_ASIDE.fullmatch(folder.name))

    @classmethod
    def of(cls, folder: Path, depth: int = 0, among: Container[str] | None = None) -> "Tree":
        """With `among`, only the folders of these names are gone into."""
        try:
            names, folders = Listing(folder)(folder)
        except OSError:
            names, folders = [], []
        folders = [name for name in folders if depth < _DEEPEST and (among is None or name in among)]
        tried = islice(
            (folder / name for name in names if not image_stem(name) and not is_document(name)), _FILES_TRIED
        )
        tags = (read_tags(path) for path in tried if is_dicom(path))
        own = set(islice((visit_of(each) for each in tags if each), 1))
        inner = (cls.of(folder / name, depth + 1) for name in folders if not cls.is_set_aside(folder / name))
        branches = [each for each in inner if each.visits]
        return cls(folder, bool(own), own.union(*(each.visits for each in branches)), branches)

    def visit_folders(self) -> list[Path]:
        """The highest folders that hold one visit each. Those named as in BIDS are gone into in any case."""
        named = any(each.folder.name.startswith(("sub-", "ses-")) for each in self.branches)
        if self.has_files or (len(self.visits) == 1 and not named):
            return [self.folder]
        return [folder for each in self.branches for folder in each.visit_folders()]

    def whole_visits(self) -> list[Path]:
        """The folders just below this one that each hold all of a visit."""
        counts = Counter(visit for each in self.branches for visit in each.visits)
        return [each.folder for each in self.branches if [counts[visit] for visit in each.visits] == [1]]
