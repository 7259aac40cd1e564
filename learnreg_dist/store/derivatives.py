"""Folders of results in BIDS's layout, which are filled one subject at a time."""

import hashlib
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..io.bids import Name
from ..io.places import Place
from ..version import SOFTWARE
from .documents import read_json, write_bytes, write_json

DESCRIPTION = "dataset_description.json"


def digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


def require_folder(path: Path) -> Path:
    if path.exists() and not path.is_dir():
        raise UsageError(f"{path}: is a file, and a folder is needed")
    return path


def require_fitting(to: Place, *made_how: str) -> None:
    """A data set may be added to by results that were made in the same way, and by no others."""
    try:
        earlier = read_json((require_folder(to) if isinstance(to, Path) else to) / DESCRIPTION)
        fits = earlier["GeneratedBy"][0]["Description"] in made_how
    except FileNotFoundError:
        return
    except OSError as error:
        raise UsageError(f"{to}: cannot be read ({error.strerror})") from None
    except (ValueError, LookupError, TypeError):
        fits = False
    if not fits:
        raise UsageError(f"{to}: holds another data set, or results of another format or settings")


def describe(to: Place, name: str, made_how: str, ignored: tuple[str, ...]) -> None:
    """Write the data set's own files."""
    require_fitting(to, made_how)
    made_by = {"Name": "learnreg", "Version": SOFTWARE, "Description": made_how}
    facts = {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": [made_by]}
    write_json(to / DESCRIPTION, facts)
    lines = (to / ".bidsignore").read_bytes().splitlines() if (to / ".bidsignore").exists() else []
    if new := [line.encode() for line in ignored if line.encode() not in lines]:
        write_bytes(to / ".bidsignore", b"\n".join([*lines, *new, b""]))


class Derivative:
    """A subject's image and its sidecar. The sidecar is written last, and names all that the image depends on."""

    def __init__(self, to: Path, subject: str, ending: str, made_from: str) -> None:
        self.image, self._sidecar = (to / Name.of(subject).file(f"{ending}.{kind}") for kind in ("nii.gz", "json"))
        self._made_from = made_from

    def facts(self) -> dict[str, Any] | None:
        """None unless it is finished and up to date."""
        try:
            facts = read_json(self._sidecar)
            return facts if facts["MadeFrom"] == self._made_from and self.image.exists() else None
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None

    def discard(self) -> None:
        for path in (self._sidecar, self.image):
            path.unlink(missing_ok=True)

    def finish(self, **facts: Any) -> None:
        write_json(self._sidecar, {**facts, "MadeFrom": self._made_from})
