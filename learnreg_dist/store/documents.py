"""The JSON and file handling that the stores share."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..formats.volumes import PARTIAL, whole_or_absent
from ..geometry import Grid

SOFTWARE = version("learnreg")


def write_json(path: Path, document: Any, *, indent: int | None = 1) -> None:
    with whole_or_absent(path) as partial:
        partial.write_text(json.dumps(document, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def remove(folder: Path) -> None:
    if folder.exists():
        shutil.rmtree(folder)


def remove_partial_files(folder: Path) -> None:
    """Delete what writers that were killed left behind."""
    for path in folder.glob(f"{PARTIAL}*"):
        path.unlink()


def as_json(value: Any) -> Any:
    """The value as it would come back from a file, so that the two can be compared."""
    return json.loads(json.dumps(value))


def grid_to_json(grid: Grid) -> dict[str, Any]:
    return {"shape": list(grid.shape), "voxel_to_world": grid.voxel_to_world.tolist()}


def grid_from_json(fields: Any) -> Grid:
    return Grid(fields["shape"], fields["voxel_to_world"])


def require_version(where: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise UsageError(
            f"{where}: its format version is {found!r}, and this learnreg reads up to {newest}; upgrade it"
        )


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """The settings that differ between two documents, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = dict.fromkeys([*old, *new])
        return [each for key in keys for each in differences(old.get(key), new.get(key), f"{name} {key}".strip())]
    if old == new:
        return []
    return [f"{name} was {old}, and is now {new}" if len(f"{old}{new}") < 60 else f"another {name}"]
