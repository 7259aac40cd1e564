"""Taking a cohort's other scans to the template, and an atlas to each subject."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ...cohort.apply_checks import doubt_about_atlas
from ...cohort.arrays import unfinished
from ...cohort.derivatives import require_resolution
from ...cohort.interpolation import INTERPOLATIONS
from ...cohort.outputs import Style
from ...cohort.report import FITS_PAGE, write_report
from ...cohort.status import SubjectStatus, select, statuses
from ...errors import UsageError
from ...execution.checks import stopping_when_full
from ...execution.executors import executor_for
from ...io.arguments import PathLike, names, paths, require_workers
from ...io.headers import read_header
from ...io.images import ImageLike, source_of
from ...io.places import for_each, local, place
from ...io.tables import some_of, write_table
from ...io.templates import DEFAULT_SPACE, template_copy
from ...io.volumes import write_nifti
from ...options import require_one_of
from ...progress import Progress
from ...store.cohort import CohortStore
from ...store.derivatives import Derivative, describe, digest
from ...store.fits import Fit, all_fits, fits_of
from ...store.locking import claimed
from ..results import Analysis, run_each
from .finding import BY_HEADER, Found, Wanted, find_scans, partner_of
from .regions import Atlas
from .tasks import Carried, CarrySubject, OtherScan, Work

_FITS, _MEASURES = "fits.tsv", ("agreement", "overlap", "moved_mm", "rotation")
_LABEL_SUFFIXES = ("dseg", "mask")


def _words(given: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(word.strip() for words in names(given) for word in words.split(",")))


def _work_of(
    task: CarrySubject, to: Path, row: SubjectStatus, found: list[Found], wanted: list[Wanted], labels: set[str]
) -> Work:
    """The quality measures stand for the registration, which cannot change while they stay the same."""
    space, scans = f"space-{task.store.space}{Style(resolution=task.resolution).res}", dict[str, OtherScan]()
    for kind in wanted:
        by_name, is_labels = (kind.by or "").lower(), kind.name.lower() in labels
        for each in (each for each in found if each.name == kind.name.lower()):
            partner, output = (
                partner_of(each, [one for one in found if one.name == by_name]),
                each.output(space, kind.name),
            )
            files = [(str(one.source), one.source.stamp()) for one in (each, partner) if one]
            made_from = digest(row.quality, files, by_name, is_labels, task.interpolation, output)
            fit = Fit(row.subject, kind.name, output.replace(f"_{space}", ""), str(each.source), made_from)
            if by_name not in ("", BY_HEADER) and not partner:
                fit = replace(fit, error=f"{each.source}: found no single {kind.by} scan to align it by")
            scan = OtherScan(
                fit,
                Carried(to, output, made_from),
                each.source,
                partner.source if partner else None,
                by_name == BY_HEADER,
                is_labels,
            )
            if (earlier := scans.setdefault(output.lower(), scan)) is not scan:
                raise UsageError(f"{earlier.source} and {each.source} would both be written as {output}")
    atlas = task.atlas
    regions = (
        Derivative(to, row.subject, f"seg-{atlas.label}_dseg", digest(row.quality, atlas.checksum)) if atlas else None
    )
    return Work(row.subject, list(scans.values()), regions)


def _lacking(work: Sequence[Work], wanted: list[Wanted]) -> Iterator[str]:
    for kind in wanted:
        without = [each.subject for each in work if not any(scan.fit.name == kind.name for scan in each.scans)]
        if len(without) == len(work):
            raise UsageError(
                f"found no {kind.name} scan: no file's name ends in _{kind.name}, and no list has one in such a column."
                " Without --inputs, only the folders of the registered scans are searched"
            )
        if without:
            yield f"No {kind.name} scan was found for {len(without):,} of {len(work):,} subjects: {some_of(without)}"


def _settle(store: CohortStore, work: Work, wanted: list[Wanted], failure: str | None) -> list[Fit]:
    """The subject's fits. The record of a file that is gone goes, and a scan that a crash left without one gets one."""
    fits, outputs = fits_of(store, work.subject), {scan.fit.output for scan in work.scans}
    for fit in fits:
        if fit.output not in outputs and any(fit.name == kind.name for kind in wanted):
            fit.discard(store)
    for scan in work.scans if failure else ():
        if not any(fit.made_from == scan.fit.made_from for fit in fits):
            replace(scan.fit, error=failure).save(store)
    return [fit for fit in fits_of(store, work.subject) if fit.output in outputs]


def _write_fits(to: Path, fits: list[Fit]) -> None:
    def cells(fit: Fit) -> list[object]:
        findings = fit.error or "; ".join(fit.reasons) or None
        return [fit.subject, fit.name, fit.file, fit.state, *map(fit.quality.get, _MEASURES), findings]

    write_table(to / _FITS, ["subject", "scan", "file", "state", *_MEASURES, "findings"], map(cells, fits))


def _write_regions(to: Path, atlas: Atlas, work: Sequence[Work], flagged: set[str]) -> None:
    def rows() -> Iterator[list[object]]:
        for each in work:
            for image in ((each.regions and each.regions.facts()) or {}).get("Images", ()):
                doubted = str(image["Flagged"] or each.subject in flagged).lower()
                for id, volume, mean in zip(atlas.ids, image["VolumesInCubicMillimetres"], image["Means"], strict=True):
                    yield [each.subject, image["Image"], doubted, id, atlas.names.get(id), volume, mean]

    columns = "subject", "image", "flagged", "index", "name", "volume_mm3", "mean"
    write_table(to / f"seg-{atlas.label}_regions.tsv", columns, rows())


def carry(
    out: PathLike,
    to: PathLike,
    *,
    scans: Sequence[str] = (),
    inputs: PathLike | Sequence[PathLike] = (),
    labels: Sequence[str] = (),
    atlas: ImageLike | None = None,
    resolution: float | None = None,
    interpolation: str = "linear",
    subjects: Sequence[str] = (),
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Take each subject's other scans to the template, or an atlas to each subject, or both.

    Each scan is aligned rigidly with the one that was registered, and interpolated once. A second call skips what is
    finished, and a file that fails does not stop the rest.

    Parameters
    ----------
    out : path
        The store. Its report gains a page of the fits.
    to : path
        The folder for the images, ``fits.tsv``, and the atlas's table.
    scans : sequence of str
        BIDS suffixes, or columns of the lists. ``FA:dwi`` gives the FA map the alignment of the `dwi` scan, and
        ``FA:header`` trusts its header.
    inputs : path or sequence of paths
        Folders to search, or lists with a column ``subject``. By default, the folders of the registered scans.
    labels : sequence of str
        Those of `scans` that hold ids, besides ``dseg`` and ``mask``.
    atlas : path or nibabel image, optional
        Labels in the template's space. Their volumes and mean values are measured in each scan's own voxels. A table
        of the same name, with the columns ``index`` and ``name``, names them.
    resolution : float, optional
        Voxel size of the results in mm. By default the template's, and for a 4D series about its own.
    interpolation : {"linear", "cubic"}
    subjects : sequence of str
        Only these. By default, all.
    workers, address, progress
        As in `register`.

    Returns
    -------
    Analysis
        Its `path`; the `report`; the files and subjects that `failed`, and why; and `warnings`, which name each
        flagged fit.

    Examples
    --------
    >>> carry("results", "carried", scans=["FLAIR", "bold"], atlas="atlas.nii.gz").failed
    """
    store, to, progress = CohortStore.open(place(out)), local(to).absolute(), progress or Progress()
    require_workers(workers)
    require_resolution(resolution)
    require_one_of("interpolation", interpolation, INTERPOLATIONS)
    wanted = [Wanted.of(each) for each in _words(scans)]
    if not wanted and atlas is None:
        raise UsageError("name the scans to carry, as in --scans FLAIR,bold, or give an --atlas")
    for name in _words(labels):
        require_one_of("scan among the labels", name, [kind.name for kind in wanted])
    source = None if atlas is None else source_of(atlas, "atlas")
    regions = Atlas.read(replace(source, path=str(place(source.path).absolute()))) if source else None
    task, warnings = CarrySubject(store, regions, resolution, interpolation), []
    if regions and (doubt := doubt_about_atlas(read_header(regions.source), store.template())):
        warnings.append(f"{regions.source}: {doubt}")

    rows = statuses(store)
    asked, done = (
        set(select(store, names(subjects)) if subjects else store.manifest()),
        [row for row in rows if row.state == "done"],
    )
    kinds = [name for kind in wanted for name in (kind.name, kind.by) if name and name.lower() != BY_HEADER]
    found, unknown = find_scans({row.subject: row.image for row in done}, paths(inputs), kinds) if kinds else ([], [])
    by_subject, with_ids = defaultdict(list), {name.lower() for name in (*_LABEL_SUFFIXES, *_words(labels))}
    for each in found:
        by_subject[each.subject].append(each)
    every = for_each(lambda row: _work_of(task, to, row, by_subject.get(row.subject, []), wanted, with_ids), done)
    work, failed = (
        [each for each in every if each.subject in asked],
        unfinished(row for row in rows if row.subject in asked),
    )
    warnings += _lacking(work, wanted) if work else ()
    warnings += [f"Listed, but not registered: {some_of(unknown)}"] * bool(unknown)

    describe(to, "Other scans in the template's space", f"carry; settings {store.fingerprint}", ("*.tsv", "*_xfm.mat"))
    with stopping_when_full(to), claimed(to):
        if store.space != DEFAULT_SPACE and not (to / template_copy(store.space)).exists():
            write_nifti(to / template_copy(store.space), store.grid, store.template().values, space=store.space)
        finished = for_each(lambda each: each.is_done(store), work)
        todo = {each.subject: (each.subject, each) for each, is_done in zip(work, finished, strict=True) if not is_done}
        if len(todo) < len(work):
            progress.note(f"Skipping {len(work) - len(todo)} finished of {len(work)} subjects.")
        if todo:
            files = [
                str(store.path / "zarr.json"),
                *(scan.source.path for _, each in todo.values() for scan in each.scans),
            ]
            with executor_for(len(todo), workers, address, progress, paths=files) as executor:
                failed |= run_each(executor, to, files, task, todo, "carrying", progress)
        settled = for_each(lambda each: _settle(store, each, wanted, failed.get(each.subject)), work)
        for fits in settled:
            failed |= {Path(fit.output).name: fit.error for fit in fits if fit.error and fit.subject not in failed}
            warnings += [f"{fit.file} is flagged: {'; '.join(fit.reasons)}" for fit in fits if fit.reasons]
        if wanted:
            _write_fits(to, all_fits(store))
        if regions:
            _write_regions(to, regions, every, {row.subject for row in rows if row.flagged})
        report = write_report(out, progress=progress)
    return Analysis(to, Path(report).with_name(FITS_PAGE) if wanted else Path(report), failed, warnings)
