"""A store as a BIDS derivatives data set that other tools read."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from ..execution.executors import Executor, executor_for
from ..io.arguments import PathLike, names, require_workers
from ..io.places import Place, place
from ..progress import Progress
from ..store.cohort import CohortStore
from .dataset import filling
from .derivatives import Derivatives, Request
from .outputs import WITH_EXPORT, Style
from .status import select


@dataclass(frozen=True)
class Export:
    """In S3, the paths are addresses."""

    path: Path | str
    transforms: dict[str, Path | str] = field(default_factory=dict)
    """Each subject's field, or else its `.h5` file, if either is among the outputs."""
    failed: dict[str, str] = field(default_factory=dict)
    """Subjects that lack files, and why."""
    warnings: list[str] = field(default_factory=list)
    subjects: list[str] = field(default_factory=list)
    """Those whose files are there, from this call or an earlier one."""


def _public(path: Place) -> Path | str:
    return path if isinstance(path, Path) else str(path)


def export(
    out: PathLike,
    to: PathLike,
    *,
    outputs: Sequence[str] = (),
    format: str = "itk",
    inverse: bool = False,
    resolution: float | None = None,
    subjects: Sequence[str] = (),
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Export:
    """Write transforms, warped scans, Jacobians and a quality table, as BIDS derivatives.

    What an earlier call finished is skipped, unless the subject has been registered again since.

    Parameters
    ----------
    out : path
        The store.
    to : path
        The folder to write in, or an ``s3://`` address.
    outputs : sequence of str
        Of the names in ``docs/outputs.md``. By default `field`, `jacobian` and `scan`, and any `uncertainty` and
        `synthesis` that the store holds.
    format : {"itk", "fsl"}
        Of the fields. Each resamples a scan onto the template's grid.
    inverse : bool
        Write instead the fields that resample the template onto each scan's grid. `h5` always goes both ways.
    resolution : float, optional
        Voxel size in mm of the images in the template's space. By default, the template's own.
    subjects : sequence of str
        By default, all.
    workers, progress
        As for `register`.
    address : str, optional
        A running Ray cluster. Without one, the work is done in threads of this process.

    Returns
    -------
    Export
        Its `path`, the `subjects` that are there with their `transforms`, those that `failed` and why, and any
        `warnings`.

    Examples
    --------
    >>> export("results", "derivatives", outputs=["h5", "scan"], resolution=2).failed
    """
    request = Request.of(to, outputs or WITH_EXPORT, Style(format, inverse, resolution))
    require_workers(workers)
    store, told = CohortStore.open(place(out)), progress or Progress()
    chosen = select(store, names(subjects)) if subjects else list(store.manifest())
    derivatives, result = Derivatives(store, request), Export(_public(place(to)))

    def executor_of(_: list[str]) -> AbstractContextManager[Executor]:
        return executor_for(0, workers, address, told)  # nothing here is apt to crash or hang, so threads will do

    with filling(store, request, set(chosen)):
        outcomes = dict(derivatives.complete(chosen, executor_of, told))
    for subject in chosen:
        written = outcomes[subject]
        result.warnings.extend(f"{subject}: {warning}" for warning in written.warnings)
        if written.without_scan and not outputs:
            result.warnings.append(f"{subject}: the warped scan is left out ({written.error})")
        elif written.error:
            result.failed[subject] = written.error
            continue
        result.subjects.append(subject)
        if name := derivatives.transform(subject):
            result.transforms[subject] = _public(place(to) / name)
    return result
