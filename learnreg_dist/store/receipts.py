"""Which of a subject's derivatives are finished, and of which result.

The receipt is a hidden file beside them. It names the result before any file is written, and lists an output only once
all its files are whole. So after a kill at any moment, what it lists can be trusted, and the rest is written again.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..io.bids import Name
from ..io.places import Place, size_of
from ..io.volumes import PARTIAL
from .documents import read_json, write_json

Entry = dict[str, Any]
"""The `files` of an output with their sizes, and its `warnings`."""

_ENDING = "learnreg.json"
# What follows the subject's name, and tells the files of `sub-1` from those of `sub-1_run-2`.
_OURS = rf"(from-.*_xfm|space-|desc-|label-(GM|WM|CSF)_probseg|dseg\.|{_ENDING}).*"


class Receipt:
    def __init__(self, to: Place, subject: str) -> None:
        name = Name.of(subject)
        self._to, self._stem, self._folder = to, name.derivative_stem, to / str(name.file("").parent)
        self._path = self._folder / f".{self._stem}_{_ENDING}"
        self.made_from: str | None = None
        self._entries: dict[str, Entry] = {}
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
            kept = read_json(self._path)
            self.made_from, self._entries = kept["made_from"], dict(kept["outputs"])

    def has(self, output: str) -> bool:
        """False if it was never written, or if one of its files has gone or has another size."""
        entry = self._entries.get(output)
        return bool(entry and all(size_of(self._folder / name) == size for name, size in entry["files"].items()))

    def warnings(self, outputs: Iterable[str]) -> list[str]:
        found = (self._entries[output]["warnings"] for output in outputs if output in self._entries)
        return list(dict.fromkeys(warning for some in found for warning in some))

    def _files(self, start: str) -> list[Place]:
        pattern = re.compile(rf"{start}\.?{re.escape(self._stem)}_{_OURS}")
        with suppress(FileNotFoundError):
            return [path for path in self._folder.iterdir() if pattern.fullmatch(path.name)]
        return []

    def _partial_files(self) -> list[Place]:
        return self._files(rf"{re.escape(PARTIAL)}\w+-") if isinstance(self._folder, Path) else []

    def is_present(self) -> bool:
        """The first release left files and no receipt."""
        return bool(self.made_from or self._files(""))

    def begin(self, made_from: str) -> None:
        """Clear away what a killed writer left, and the files of any other result."""
        if self.made_from not in (None, made_from):
            self.discard()
        for path in self._partial_files():
            path.unlink(missing_ok=True)
        if self.made_from is None:
            self.made_from = made_from
            self.save()

    def add(self, output: str, files: list[Place], warnings: list[str]) -> None:
        self._entries[output] = {"files": {path.name: size_of(path) for path in files}, "warnings": warnings}

    def save(self) -> None:
        write_json(self._path, {"made_from": self.made_from, "outputs": dict(sorted(self._entries.items()))})

    def discard(self) -> None:
        """Delete the subject's files, the receipt last, and the folders that this leaves empty."""
        for path in sorted(self._files("") + self._partial_files(), key=lambda path: path == self._path):
            path.unlink(missing_ok=True)
        self.made_from, self._entries, folder = None, {}, self._folder
        with suppress(OSError):
            while isinstance(folder, Path) and folder != self._to:
                with suppress(FileNotFoundError):
                    folder.rmdir()
                folder = folder.parent
