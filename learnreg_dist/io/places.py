"""A place is a path on a file system, or an `s3://` address."""

import os
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from ..errors import UsageError
from .s3 import S3Path

Place = Path | S3Path

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_ADDRESS = re.compile(r"(s3|gs|az|abfss?|https?|ftp):/+(.*)", re.DOTALL)  # pathlib leaves one of the two slashes
_BATCH, _THREADS = 512, 32


def is_address(text: str) -> bool:
    return bool(_ADDRESS.match(text))


def place(given: str | os.PathLike[str] | S3Path) -> Place:
    if isinstance(given, S3Path):
        return given
    found = _ADDRESS.match(os.fspath(given))
    if not found:
        return Path(given)
    if found[1] != "s3" or not found[2]:
        raise UsageError(f"{found[1]}://{found[2]}: neither a path nor an address of the form s3://BUCKET/KEY")
    return S3Path(found[2].rstrip("/"))


def local(given: str | os.PathLike[str]) -> Path:
    """A place that cannot be in S3."""
    found = place(given)
    if isinstance(found, S3Path):
        raise UsageError(
            f"{found}: this must lie on a file system; only scans, templates, stores and derivatives may lie in S3"
        )
    return found


def is_there(path: Place) -> bool:
    """Whether anything has this name, be it a broken link."""
    return path.exists() if isinstance(path, S3Path) else os.path.lexists(path)


def size_of(path: Place) -> int | None:
    """None if there is no such file."""
    try:
        return path.size_and_version()[0] if isinstance(path, S3Path) else path.stat().st_size
    except FileNotFoundError:
        return None


def for_each(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Ask the storage about many items: in turn while it answers from memory, and in threads once it makes us wait."""
    answers: list[Answer] = []
    while len(answers) < len(items):
        batch = items[len(answers) : len(answers) + min(_BATCH, len(answers) + 4)]
        started, worked = time.perf_counter(), time.thread_time()
        answers += map(function, batch)
        if time.perf_counter() - started > 4 * (time.thread_time() - worked) + 0.01:
            break
    rest = items[len(answers) :]
    size = min(len(rest) // _THREADS + 1, _BATCH // 8)
    with ThreadPoolExecutor(_THREADS) as pool:
        for some in pool.map(lambda start: list(map(function, rest[start : start + size])), range(0, len(rest), size)):
            answers += some
    return answers
