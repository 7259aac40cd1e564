"""Registering a cohort."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import replace as replaced_in
from functools import cache
from typing import Any

from ..errors import UsageError
from ..execution.allocation import available_cores
from ..execution.checks import stopping_when_full
from ..execution.executors import FEW, MOST_THREADS_FOR_AN_ITEM, Executor, executor_for
from ..io.arguments import PathLike, names, paths, require_workers
from ..io.images import ImageLike
from ..io.places import Place, place
from ..io.subjects import Subject, find_subjects
from ..io.templates import find_template
from ..presets import released_model
from ..progress import Progress
from ..quality.flags import own_reasons
from ..quality.previews import preview
from ..settings import TIMEOUT_MINUTES, Settings
from ..store.cohort import CohortStore
from ..store.derivatives import DESCRIPTION
from ..store.index import Summary
from ..store.inputs import describe_input
from ..store.locking import claimed
from .dataset import filling, require_free
from .derivatives import Derivatives, Request
from .plan import seconds_for
from .replacing import refuse_replacing, replaced_by
from .resume import manifest_with, resume
from .run_config import RunConfig
from .status import SubjectStatus, statuses
from .task import RegisterSubject
from .templates import space_for

_WORTH_WATCHING_SECONDS = 180.0  # the dashboard takes longer to start than a few subjects take


def _open_or_create(run: RunConfig, folder: Place, space: str | None) -> CohortStore:
    if store := CohortStore.existing(folder):
        run.require_same_as(store)
    else:
        space = space_for(folder, run.template_source, run.image, space)
        store = CohortStore.create(folder, run.described, run.models, space, run.image.grid)
    store.keep_template(run.image, preview(run.pipeline.template.image))
    return store


def _registered(
    executor: Executor, run: RunConfig, store: CohortStore, todo: list[Subject], minutes: float, request: Request | None
) -> Iterator[tuple[Subject, Any]]:
    """Results go from the workers straight to the store. A bundled network sees a brain at once, and needs no help."""
    tiled = any(not released_model(model.checksum) for model in run.pipeline.models.values())
    inputs = [str(request.to / DESCRIPTION)] if request else []  # every node must see the derivatives, too
    inputs += [source.path for each in todo for source in each.steering]
    task, spread = RegisterSubject(run.pipeline, store, request), MOST_THREADS_FOR_AN_ITEM if tiled else 1
    yield from executor.map(task, todo, store.path, inputs, spread=spread, minutes=minutes)


def _with_derivatives(
    rows: list[SubjectStatus], derivatives: Derivatives, executor_of: Callable[..., Any], progress: Progress
) -> list[SubjectStatus]:
    """Write what the workers have not: of subjects that an earlier call registered, or whose writing failed."""
    by_id = {row.subject: row for row in rows}
    for subject, written in derivatives.complete(list(by_id), executor_of, progress):
        row = by_id[subject]
        by_id[subject] = replaced_in(row, warnings=list(dict.fromkeys(row.warnings + written.warnings)))
        if written.error and row.state == "done":
            error = f"it is registered, but its derivatives could not be written: {written.error}"
            progress.note(f"{subject} failed: {error}")
            by_id[subject] = replaced_in(row, state="failed", error=error)
    return list(by_id.values())


def _record_failure(store: CohortStore, subject: Subject, failure: str, progress: Progress) -> Summary:
    error = failure if any(source.path in failure for source in subject.steering) else f"{subject.image}: {failure}"
    progress.note(f"{subject.id} failed: {error}")
    return store.write_failure(subject.id, error)


def carry_out(
    run: RunConfig,
    subjects: list[Subject],
    folder: Place,
    executor_of: Callable[[list[Subject]], AbstractContextManager[Executor]],
    progress: Progress,
    minutes: float = TIMEOUT_MINUTES,
    *,
    replace: bool = True,
    request: Request | None = None,
    space: str | None = None,
) -> list[SubjectStatus]:
    """`executor_of` is asked only if some subjects are still to do, and with none if only derivatives are.

    `replace` lets an id pass to another scan. That suits the stores that analyses keep as caches, and not a user's.
    """
    subjects, total = run.subjects(subjects), len(subjects)
    with stopping_when_full(folder), claimed(folder) as lease, ExitStack() as stack:
        store, asked = _open_or_create(run, folder, space), {subject.id for subject in subjects}
        for warning in run.warnings:
            progress.note(f"Warning: {warning}.")
        manifest = manifest_with(store, subjects)
        summaries, describe = store.summaries(manifest), cache(describe_input)
        replaced = replaced_by(subjects, store, summaries, describe)
        if not replace:
            refuse_replacing(store, replaced, subjects)
        store.write_manifest(manifest)
        people = {subject: person for subject, person in store.people().items() if subject not in replaced}
        store.write_people(people | {each.id: each.person for each in subjects if each.person})
        if request:
            stack.enter_context(filling(store, request, asked))
        index, todo, counts = resume(store, summaries, subjects, describe, progress)
        if len(todo) < total:
            progress.note(f"Skipping {total - len(todo)} finished of {total} subjects.")
        if todo:
            with (
                executor_of(todo) as executor,
                executor.reporting(counts),
                closing(_registered(executor, run, store, todo, minutes, request)) as outcomes,  # type: ignore[type-var]
            ):
                progress.update("registering", counts["done"], total)
                for subject, outcome in outcomes:
                    lease.require_held()
                    if not isinstance(outcome, Summary):
                        outcome = _record_failure(store, subject, str(outcome), progress)
                    index.add(subject.id, outcome)
                    counts["pending"] -= 1
                    counts[outcome.state] += 1
                    counts["flagged"] += bool(outcome.quality and own_reasons(outcome.quality))
                    progress.update("registering", total - counts["pending"], total)
        index.flush()
        rows = [row for row in statuses(store) if row.subject in asked]
        if request:
            return _with_derivatives(rows, Derivatives(store, request), lambda _: executor_of([]), progress)
        return rows


def register(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: ImageLike | None = None,
    space: str | None = None,
    download: bool = False,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    contrast: str = "T1w",
    replace: bool = False,
    derivatives: PathLike | None = None,
    outputs: Sequence[str] = (),
    resolution: float | None = None,
    workers: int | None = None,
    address: str | None = None,
    timeout_minutes: float = TIMEOUT_MINUTES,
    dashboard: bool | None = None,
    progress: Progress | None = None,
) -> list[SubjectStatus]:
    """Register a cohort to a template, into a store that later calls resume and add to.

    Subjects that are finished already are skipped. One that fails does not stop the rest, and is tried again by the
    next call.

    Parameters
    ----------
    inputs : path or sequence of paths
        Scans, folders, BIDS data sets, DICOM, UK Biobank's or FreeSurfer's folders, or CSV and TSV lists.
    out : path
        The store: a folder, or an ``s3://`` address.
    template : path, nibabel image or str, optional
        An image, or a TemplateFlow name such as ``"MNI152NLin2009cAsym"``. By default the MNI152NLin2009aSym brain.
    space : str, optional
        The template's name in the names of files. By default a known template's own, or else one from its file name.
    download : bool
        Fetch a TemplateFlow template that the user's folder lacks. Otherwise nothing touches the network.
    settings : Settings, optional
        They must be those of the store, if it exists.
    participants : sequence of str
        Only these people, with all their scans.
    contrast : {"T1w", "T2w", "FLAIR"}
        Which scan to take where a person has several. People without one are named as left out.
    replace : bool
        Discard the result of an id that the store holds for another scan. Otherwise such a call is refused.
    derivatives : path, optional
        A folder or an ``s3://`` address. Each worker writes its subject's files there, as `export` would later.
    outputs : sequence of str
        Which derivatives, of the names in ``docs/outputs.md``. By default `h5`, `scan`, `mask` and `labels`.
    resolution : float, optional
        Voxel size in mm of the derivatives in the template's space. By default, the template's own.
    workers : int, optional
        CPU cores to use. By default, all that are granted.
    address : str, optional
        A running Ray cluster. Without one, up to 8 scans run in this process, and more on a private Ray.
    timeout_minutes : float
        For one attempt at one subject on Ray. Any value but the default makes even a few scans use Ray.
    dashboard : bool, optional
        Whether a private Ray serves its dashboard. By default it does if the run takes over three minutes.
    progress : Progress, optional
        Is told of the people and files that are left out, too. Without it they are named in Python warnings.

    Returns
    -------
    list of SubjectStatus
        How each subject of the inputs ended. One that lacks a derivative has `failed`, but the store keeps its result.

    Raises
    ------
    UsageError
        Before any work, if the call itself is wrong.

    Examples
    --------
    >>> rows = register("scans", "results", settings=Settings(preset="fast"))
    >>> [row.subject for row in rows if row.flagged or row.state != "done"]
    """
    if not timeout_minutes > 0:
        raise UsageError("timeout_minutes must be above 0")
    require_workers(workers)
    request = Request.beside_store(derivatives, outputs, resolution)
    subjects = find_subjects(paths(inputs), names(participants), contrast, progress)
    folder, progress = place(out), progress or Progress()
    run = RunConfig.for_store(folder, find_template(template, download=download), settings or Settings())
    space = space_for(folder, run.template_source, run.image, space)
    if request:
        require_free(request, folder, run.described)

    def executor_of(todo: list[Subject]) -> AbstractContextManager[Executor]:
        long = len(todo) > FEW and seconds_for(run, len(todo), workers or available_cores()) > _WORTH_WATCHING_SECONDS
        files, watched = (
            [folder, derivatives, *(file.path for each in todo for file in each.steering)],
            long if dashboard is None else dashboard,
        )
        if not todo:
            return executor_for(0, workers, address, progress)
        return executor_for(
            len(todo), workers, address, progress, paths=files, dashboard=watched, minutes=timeout_minutes
        )

    return carry_out(
        run, subjects, folder, executor_of, progress, timeout_minutes, replace=replace, request=request, space=space
    )
