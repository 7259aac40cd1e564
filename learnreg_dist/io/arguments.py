"""The forms in which the public functions take their arguments."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from ..errors import UsageError
from .places import Place, place

PathLike = str | os.PathLike[str]


def _file(image: Any) -> str:
    from .images import file_of

    if path := file_of(image):
        return path
    raise UsageError("a cohort's scans must be files: save this nibabel image first, or use register_pair")


def paths(inputs: PathLike | Sequence[PathLike]) -> list[Place]:
    """A nibabel image stands for its file. Results name their inputs, and so need one."""
    given = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    return [place(_file(each) if hasattr(each, "dataobj") else each) for each in given]


def names(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def require_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise UsageError("the number of workers must be 1 or more")
