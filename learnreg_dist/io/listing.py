"""The names in a tree of folders, on a file system or in S3."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from .filenames import without_voxel_files
from .places import Place
from .s3 import S3Path


class Entries(NamedTuple):
    """Sorted names. A broken link counts as a file."""

    files: list[str]
    folders: list[str]


class Listing:
    """Hidden names are passed over. S3 is listed once, since a request for each participant would take hours."""

    def __init__(self, top: Place) -> None:
        self._objects: dict[Place, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
        for path in top.files() if isinstance(top, S3Path) else ():
            self._objects[path.parent][0].add(path.name)
            while (path := path.parent) != top and path.name not in self._objects[path.parent][1]:
                self._objects[path.parent][1].add(path.name)

    def __call__(self, folder: Place) -> Entries:
        files, folders = (set(), set()) if isinstance(folder, Path) else self._objects[folder]
        if isinstance(folder, Path):
            with os.scandir(folder) as entries:
                for entry in entries:
                    (folders if entry.is_dir() else files).add(entry.name)
        files = files - folders  # S3's consoles make an empty object for each folder
        files = set(without_voxel_files(files))
        return Entries(*(sorted(name for name in names if not name.startswith(".")) for names in (files, folders)))
