"""Whether a node can do a run's work. It is asked before it gets any, and again after anything fails there."""

import errno
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from uuid import uuid4

from .. import kernels
from ..errors import LearnregError
from ..io.places import Place, place
from ..store.documents import write_bytes
from ..version import build

_SAMPLED_INPUTS = 16
_PATIENCE_SECONDS = 3  # a network file system may show a new file late


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def stopping_when_full(out: Place) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_full_disk(error):
            raise
        raise LearnregError(
            f"the disk is full ({error.strerror}: {error.filename or f'{out}, or the temporary folder of a node'})."
            " Finished subjects are kept: make room, and run this again"
        ) from None


def _sees(path: str) -> bool:
    try:
        with place(path).open("rb"):
            return True
    except OSError:
        return False


@dataclass(frozen=True)
class Needs:
    marker: Place
    """A new file in the output folder. It tells the driver's folder from another of the same name."""
    inputs: tuple[str, ...]
    software: str = field(default_factory=build)

    def _of_output(self) -> str | None:
        for _ in range(_PATIENCE_SECONDS):
            if self.marker.exists():
                break
            time.sleep(1)
        else:
            return f"cannot see {self.marker.parent}"
        trial = self.marker.parent / f"{self.marker.name}-{uuid4().hex[:8]}"
        write_bytes(trial, b"")
        trial.unlink()
        return None

    def unmet(self) -> tuple[str | None, list[str]]:
        """On a node: what is wrong there, and the inputs that it cannot read."""
        if self.software != build():
            return f"has learnreg {build()}, and the driver has {self.software}", []
        try:
            if problem := self._of_output():
                return problem, []
            unseen = [path for path in self.inputs if not _sees(path)]
        except (OSError, LearnregError) as error:
            if is_full_disk(error):
                raise
            return f"cannot write to {self.marker.parent} ({getattr(error, 'strerror', error)})", []
        return None, unseen

    def prepare(self) -> tuple[str | None, list[str]]:
        """`unmet`, on a new node. The kernels are compiled here once, and its workers find them in the cache."""
        kernels.load()
        return self.unmet()

    @staticmethod
    def verdict(problem: str | None, unseen: list[str]) -> str | None:
        """On the driver. An input that it cannot read either is no fault of the node."""
        return problem or next((f"cannot read {path}" for path in unseen if _sees(path)), None)


@contextmanager
def needs_of(out: Place, inputs: Sequence[str]) -> Iterator[Needs]:
    """Of the inputs, a few are tried: one from each top folder, and some from along the list."""
    tops = {"/".join(path.split("/", 3)[:-1]): path for path in inputs}
    along = inputs[:: len(inputs) // _SAMPLED_INPUTS + 1]
    sample = dict.fromkeys([*list(tops.values())[:_SAMPLED_INPUTS], *along])
    for stale in [path for path in out.iterdir() if path.name.startswith(".run-")]:
        stale.unlink(missing_ok=True)
    marker = out / f".run-{uuid4().hex[:12]}"
    write_bytes(marker, b"")
    try:
        yield Needs(marker, tuple(filter(_sees, sample)))
    finally:
        with suppress(OSError):
            marker.unlink(missing_ok=True)
