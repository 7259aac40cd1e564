"""Labelling a registered cohort by the segmenter, or from labelled atlases."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from ...cohort.anatomy import REGION_NAMES, Labeller
from ...cohort.arrays import unfinished
from ...cohort.status import SubjectStatus, select, statuses
from ...cohort.templates import template_of
from ...errors import ScanError, UsageError
from ...execution.executors import executor_for
from ...io.arguments import PathLike, names, require_workers
from ...io.places import for_each, local, place
from ...io.sources import Source
from ...io.tables import write_table
from ...io.volumes import read_labels
from ...progress import Progress
from ...report.gallery import Gallery
from ...report.strips import Strip
from ...store.cohort import CohortStore
from ...store.derivatives import Derivative, describe, digest
from ...store.inputs import subject_of
from ...store.locking import claimed
from ..results import PICTURED, Analysis, grouped, run_each
from . import SegmentationSettings
from .atlases import find_atlases, prepared_atlases
from .labelling import NetworkLabelling
from .tasks import Segmenter, ids_of

_VOLUMES = "volumes.tsv"


def _write_volumes(
    to: Path, columns: list[str], rows: list[SubjectStatus], results: dict[str, Derivative]
) -> list[str]:
    """Returns a warning for each subject whose labels are in doubt."""
    doubts: dict[str, str] = {}

    def cells(row: SubjectStatus) -> list[object]:
        facts = (row.subject in results and results[row.subject].facts()) or {}
        if facts.get("Doubt"):
            doubts[row.subject] = facts["Doubt"]
        volumes = facts.get("VolumesInCubicMillimetres", {})
        return [row.subject, str(row.flagged or row.subject in doubts).lower(), *map(volumes.get, columns)]

    write_table(to / _VOLUMES, ["subject", "flagged", *columns], map(cells, rows))
    return grouped(doubts)


def _report(
    to: Path,
    segmenter: Segmenter | NetworkLabelling,
    worst_first: dict[str, Derivative],
    failed: dict[str, str],
    warnings: list[str],
) -> Path:
    gallery = Gallery(to / "report", f"Segmentation of {len(worst_first)} subjects")
    gallery.say(
        f"{segmenter.method} {_VOLUMES} has the volumes in mm³. The subjects that match the template least are shown.",
        *warnings,
    )
    gallery.tabulate("Not segmented", ("Subject", "Why"), list(failed.items()))
    for subject, result in list(worst_first.items())[:PICTURED]:
        try:
            scan = subject_of(segmenter.store.finished(subject)).read()[0]
            gallery.show(subject, [Strip("", scan, read_labels(Source(str(result.image))))])
        except ScanError as error:
            gallery.say(f"{subject} cannot be shown: {error}")
    return gallery.write()


def segment(
    out: PathLike,
    atlases: PathLike | Sequence[PathLike] | None = None,
    to: PathLike | None = None,
    *,
    settings: SegmentationSettings | None = None,
    subjects: Sequence[str] = (),
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Label the subjects of a store, each on its own grid, and write a table of regional volumes.

    A second call skips those whose scan, registration, atlases and settings are the same.

    Parameters
    ----------
    out : path
        The store.
    atlases : path or sequence of paths, optional
        Scans with labels: ``<id>_T1w`` beside ``<id>_dseg``, or lists with a ``labels`` column. Without them, the
        segmenter labels the subjects, and the table has named regions and the intracranial volume.
    to : path
        The folder for the label maps, ``volumes.tsv`` in mm³, and the report.
    settings : SegmentationSettings, optional
        How atlases vote.
    subjects : sequence of str
        Only these. By default, all.
    workers, address, progress
        As in `register`.

    Returns
    -------
    Analysis
        As `atlas` returns.

    Examples
    --------
    >>> segment("results", to="labels").failed
    >>> segment("results", "atlases", "labels").failed
    """
    if to is None:
        raise UsageError("`to` is needed: the folder for the labels")
    store, to, progress = CohortStore.open(place(out)), local(to).absolute(), progress or Progress()
    require_workers(workers)
    settings, manifest = settings or SegmentationSettings(), store.manifest()
    if atlases is None and settings != SegmentationSettings():
        raise UsageError("fusion and refinement are for atlases, and none is given")
    found = [] if atlases is None else find_atlases(atlases, progress)
    asked = set(select(store, names(subjects)) if subjects else manifest)
    name, how = ("Multi-atlas", "segment") if found else ("Model-labelled", "segment by the segmenter")
    describe(to, f"{name} segmentations", f"{how}; settings {store.fingerprint}", (_VOLUMES, "report"))
    files, count = [store.path, *manifest.values(), *(each.image for each in found)], max(len(found), len(asked))

    with claimed(to), ExitStack() as stack:
        executor = cache(lambda: stack.enter_context(executor_for(count, workers, address, progress, paths=files)))
        segmenter: Segmenter | NetworkLabelling
        if found:
            ready, failed, warnings = prepared_atlases(store, found, to / ".atlases", executor, progress)
            ids = [0, *sorted({id for folder in ready for id in ids_of(folder) or ()} - {0})]
            segmenter = Segmenter(store, template_of(store), ready, ids, settings)
            shared = digest([each.name for each in ready], settings)
        else:
            segmenter, failed, warnings = NetworkLabelling(store, Labeller.for_store(store)), {}, []
            shared = segmenter.labeller.model.checksum
            write_table(to / "dseg.tsv", ("index", "name"), REGION_NAMES.items())

        rows = statuses(store)
        done = sorted((row for row in rows if row.state == "done"), key=lambda row: row.quality["similarity"])
        results = {row.subject: Derivative(to, row.subject, "dseg", digest(shared, row.quality)) for row in done}
        wanted = [item for item in results.items() if item[0] in asked]
        finished = for_each(lambda item: item[1].facts(), wanted)
        todo = {item[0]: item for item, facts in zip(wanted, finished, strict=True) if not facts}
        failed |= unfinished(row for row in rows if row.subject in asked)
        for _, result in todo.values():
            result.discard()
        if todo:
            failed |= run_each(
                executor(), to, [manifest[each] for each in todo], segmenter, todo, "segmenting", progress
            )
        stack.close()

        listed = [
            row for row in rows if row.subject in asked or (row.subject in results and results[row.subject].facts())
        ]
        warnings += _write_volumes(to, segmenter.columns, listed, results)
        report = _report(
            to, segmenter, {name: result for name, result in wanted if name not in failed}, failed, warnings
        )
    return Analysis(to, report, failed, warnings)
