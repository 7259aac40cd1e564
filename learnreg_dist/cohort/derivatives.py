"""A BIDS derivatives data set, which workers fill one subject at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from functools import cached_property

from ..errors import ScanError, UsageError
from ..execution.context import Context
from ..execution.executors import Executor
from ..io.arguments import PathLike, names
from ..io.bids import Name
from ..io.places import Place, for_each, place
from ..options import require_one_of
from ..preprocessing.preparation import Template
from ..progress import Progress
from ..store.cohort import CohortStore, Record
from ..store.derivatives import digest
from ..store.receipts import Receipt
from .anatomy import Labeller
from .outputs import FORMATS, OUTPUTS, WITH_REGISTER, Fresh, Result, Style, transform_stem

_RESOLUTIONS_MM = 0.4, 20.0


def require_resolution(resolution: float | None) -> None:
    least, most = _RESOLUTIONS_MM
    if resolution is not None and not least <= resolution <= most:
        raise UsageError(f"the resolution must be from {least:g} to {most:g} mm, and is {resolution:g}")


@dataclass(frozen=True)
class Request:
    """What is to be written, and where."""

    to: Place
    outputs: tuple[str, ...]
    style: Style

    @classmethod
    def of(cls, to: PathLike, outputs: Sequence[str], style: Style) -> "Request":
        require_one_of("format", style.format, FORMATS)
        asked = [word.strip().lower() for words in names(outputs) for word in words.split(",")]
        for name in asked:
            require_one_of("each of the outputs", name, OUTPUTS)
        require_resolution(style.resolution)
        return cls(place(to).absolute(), tuple(name for name in OUTPUTS if name in asked), style)

    @classmethod
    def beside_store(cls, to: PathLike | None, outputs: Sequence[str], resolution: float | None) -> "Request | None":
        """From the arguments of `register`."""
        if to is None and (outputs or resolution is not None):
            raise UsageError("--outputs and --resolution choose among the derivatives: add --derivatives DIR")
        return None if to is None else cls.of(to, outputs or WITH_REGISTER, Style(resolution=resolution))

    @property
    def needs_segmenter(self) -> bool:
        return any(OUTPUTS[name].needs_segmenter for name in self.outputs)

    def key(self, output: str) -> str:
        return output + OUTPUTS[output].variant(self.style)

    def missing(self, receipt: Receipt, record: Record | None) -> list[str]:
        """The outputs that are not finished for this record of a subject."""
        current = is_current(receipt, record)
        return [name for name in self.outputs if not (current and receipt.has(self.key(name)))]


@dataclass(frozen=True)
class Written:
    """How one subject's writing ended."""

    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    without_scan: bool = False
    """The error is that the input is gone or has changed. The outputs that do not need it are there."""


def _made_from(record: Record) -> str:
    """The settings are the data set's own. The affine tells two results of one input apart, should they differ."""
    return digest([each["sha256"] for each in record["inputs"]], record["affine"])


def is_current(receipt: Receipt, record: Record | None) -> bool:
    """Whether its files are of the result that the store holds now."""
    return record is not None and record["state"] == "done" and receipt.made_from == _made_from(record)


@dataclass(frozen=True)
class Derivatives:
    """It is the workers' task, too."""

    store: CohortStore
    request: Request
    template: Template | None = None
    """The store's, if the caller has it ready."""

    @cached_property
    def _labeller(self) -> Labeller:
        return Labeller.for_store(self.store, self.template)

    def ready(self) -> "Derivatives":
        """Load what every subject needs, so that a fault in it is the call's and not each subject's."""
        if self.request.needs_segmenter:
            _ = self._labeller
        return self

    def transform(self, subject: str) -> str | None:
        """Where in the data set the subject's transform lies, if one is among the outputs."""
        request, space = self.request, self.store.space
        if "field" in request.outputs:
            ending = f"{transform_stem(space, request.style.inverse)}_xfm.nii.gz"
        elif "h5" in request.outputs:
            ending = f"{transform_stem(space, request.style.inverse)}_xfm.h5"
        else:
            return None
        return str(Name.of(subject).file(ending))

    def _warnings(self, receipt: Receipt) -> list[str]:
        return receipt.warnings(map(self.request.key, self.request.outputs))

    def write(self, subject: str, fresh: Fresh | None = None) -> Written:
        """The outputs that are not finished."""
        request, record = self.request, self.store.finished(subject)
        warp = fresh.registration.warp if fresh else self.store.warp(subject)
        result = Result(self.store, record, warp, request.to, request.style, lambda: self._labeller, fresh)
        receipt, error = Receipt(request.to, subject), None
        receipt.begin(_made_from(record))
        for name in request.missing(receipt, record):
            result.written, result.warnings = [], []
            try:
                OUTPUTS[name].write(result)
                receipt.add(request.key(name), result.written, result.warnings)
            except ScanError as fault:
                if not OUTPUTS[name].needs_scan:
                    raise
                error = str(fault)
        receipt.save()
        return Written(self._warnings(receipt), error, without_scan=bool(error))

    def __call__(self, context: Context, subject: str) -> Written:
        return self.write(subject)

    def _standing(self, subject: str) -> Written | None:
        """None if there is something to write. Files whose result has left the store are deleted."""
        receipt, record = Receipt(self.request.to, subject), self.store.record(subject)
        if record is not None and record["state"] == "done":
            return None if self.request.missing(receipt, record) else Written(self._warnings(receipt))
        if receipt.made_from and (record is None or "finished" in record):  # a damaged record proves nothing
            receipt.discard()
        return Written(error=f"{subject} has no result: " + (record["error"] if record else "it is still pending"))

    def complete(
        self,
        subjects: list[str],
        executor_of: Callable[[list[str]], AbstractContextManager[Executor]],
        progress: Progress,
    ) -> Iterator[tuple[str, Written]]:
        """Each subject, once its outputs are there or have failed. `executor_of` is asked only if there is work."""
        standing = dict(zip(subjects, for_each(self._standing, subjects), strict=True))
        yield from ((subject, found) for subject, found in standing.items() if found)
        if not (todo := [subject for subject, found in standing.items() if not found]):
            return
        self.ready()
        inputs = [str(self.store.path / "zarr.json")]
        if any(OUTPUTS[name].needs_scan for name in self.request.outputs):
            inputs += [summary.inputs[0][0] for summary in self.store.summaries(todo).values() if summary.inputs]
        with (
            executor_of(todo) as executor,
            closing(executor.map(self, todo, self.request.to, inputs)) as outcomes,  # type: ignore[type-var]
        ):
            progress.update("exporting", len(subjects) - len(todo), len(subjects))
            for count, (subject, outcome) in enumerate(outcomes, len(subjects) - len(todo) + 1):
                yield subject, outcome if isinstance(outcome, Written) else Written(error=str(outcome))
                progress.update("exporting", count, len(subjects))
