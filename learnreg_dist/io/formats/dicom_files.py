"""Which files are DICOM, and whose they are."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_WHOSE = ("PatientID", "PatientName")
_ENDINGS = (".dcm", ".ima")


def is_dicom(path: Path) -> bool:
    """By its mark, or by its name, since the oldest files have no mark."""
    if path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in _ENDINGS:
        return path.is_file() or path.is_symlink()
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def files_of(path: Path) -> list[Path]:
    """The DICOM files anywhere in a folder, or those beside a file."""
    if not path.is_dir():
        return sorted(filter(is_dicom, path.parent.iterdir()))
    found: list[Path] = []
    for folder, inner, names in os.walk(path):
        inner[:] = [name for name in inner if not name.startswith(".")]
        found += filter(is_dicom, (Path(folder, name) for name in names))
    return sorted(found)


def read_tags(path: Path, names: Sequence[str] = ()) -> Any:
    """These tags, with those that `person_of` and `visit_of` need. None if the file is damaged."""
    import pydicom

    try:
        return pydicom.dcmread(
            path, stop_before_pixels=True, force=True, specific_tags=[*names, *_WHOSE, "StudyInstanceUID"]
        )
    except Exception:  # pydicom raises many kinds, and their messages may quote the header
        return None


def text_of(tags: Any, name: str) -> str:
    """From the raw bytes: pydicom would quote a value that breaks the standard in a warning."""
    value = getattr(tags.get_item(name), "value", None) if name in tags else None
    return value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else ""


def person_of(tags: Any) -> str:
    """A digest, so that no name is ever held where a message could show it."""
    return hashlib.sha256(ascii([text_of(tags, name) for name in _WHOSE]).encode()).hexdigest()


def visit_of(tags: Any) -> str:
    return person_of(tags) + text_of(tags, "StudyInstanceUID")
