"""Building an unbiased template of a cohort."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...cohort.arrays import flagged, unfinished
from ...cohort.register import carry_out
from ...cohort.run_config import RunConfig
from ...errors import LearnregError, UsageError
from ...execution.executors import Executor, executor_for
from ...io.arguments import PathLike, paths, require_workers
from ...io.images import ImageLike
from ...io.places import local
from ...io.sources import Source
from ...io.subjects import Subject, find_subjects
from ...io.volumes import read_scan, write_nifti
from ...progress import Progress
from ...quality.flags import DEFORMED_TOO_FAR
from ...report.gallery import Gallery
from ...report.strips import Strip
from ...settings import Settings
from ...store.cohort import CohortStore
from ...store.derivatives import digest
from ...store.documents import differences, read_json, remove, write_bytes, write_json
from ...store.inputs import Checksums
from ...store.locking import claimed, is_vacant
from ..results import Analysis, grouped, telling
from . import ATLAS_ROUNDS
from .averaging import average
from .mean_shape import sharpness

_SPACE = "template"  # its own, even if it lies as an MNI start does
_RUN_CONFIG, _FACTS = "atlas.json", "round.json"
_IMAGES = _TEMPLATE, _DEVIATION, _AFFINE_MEAN = "template.nii.gz", "deviation.nii.gz", "affine_mean.nii.gz"


@dataclass(frozen=True)
class _Rounds:
    first: RunConfig
    subjects: list[Subject]
    out: Path
    keep_pose: bool
    include_flagged: bool
    progress: Progress

    def folder(self, number: int) -> Path:
        return self.out / "rounds" / str(number)

    def run(self, executor: Executor, number: int) -> None:
        run = self.first.with_template(self.folder(number - 1) / _TEMPLATE) if number > 1 else self.first
        folder = self.folder(number)
        rows = carry_out(
            run, self.subjects, folder / "store", lambda _: nullcontext(executor), _RoundProgress(self.progress, number)
        )
        failed = unfinished(rows)
        if len(failed) == len(rows):
            raise LearnregError(f"no scan could be registered: {next(iter(failed.values()))}")
        # To leave out whoever is merely far from the template would hold the template to the shape it started with.
        left_out = flagged([row for row in rows if not all(each.startswith(DEFORMED_TOO_FAR) for each in row.reasons)])
        if self.include_flagged or 2 * len(left_out) > len(rows) - len(failed):  # then it is the start that is odd
            left_out = {}
        kept = [row.subject for row in rows if row.subject not in failed and row.subject not in left_out]

        tell = telling(self.progress, f"round {number}, averaging", len(kept))
        found = average(executor, CohortStore.open(folder / "store"), run.pipeline.template, kept, self.keep_pose, tell)
        for name, each in zip(_IMAGES, (found.image, found.deviation, found.affine_mean), strict=True):
            write_nifti(folder / name, each.grid, each.values, space=_SPACE)
        facts = {"scans": len(kept) - len(found.failed), "bias_mm": found.bias_mm, "sharpness": sharpness(found.image)}
        facts |= {"affine_sharpness": sharpness(found.affine_mean)}
        write_json(folder / _FACTS, {**facts, "failed": failed | found.failed, "flagged": left_out})


class _RoundProgress(Progress):
    def __init__(self, progress: Progress, number: int) -> None:
        self._progress, self._number = progress, number

    def note(self, message: str) -> None:
        self._progress.note(message)

    def update(self, stage: str, completed: float, total: float) -> None:
        self._progress.update(f"round {self._number}, {stage}", completed, total)


def _require_same(
    out: Path, earlier: dict[str, Any], run: RunConfig, subjects: list[Subject], own: dict[str, Any]
) -> None:
    stamps = digest([(each.id, [source.stamp() for source in each.inputs]) for each in subjects])
    if earlier["set of scans"] == stamps:  # the first release knew the scans by their dates
        earlier = earlier | {"set of scans": own["set of scans"]}
    if changed := run.differences_from(earlier) + differences({name: earlier.get(name) for name in own}, own):
        raise UsageError(
            f"{out}: holds an atlas of other scans or settings ({'; '.join(changed)}); choose another folder"
        )


def _report(out: Path, rounds: list[dict[str, Any]]) -> Path:
    atlas, deviation, affine_mean = (read_scan(Source(str(out / name)))[0] for name in _IMAGES)
    gallery, last = Gallery(out / "report", f"An atlas of {rounds[-1]['scans']} scans"), rounds[-1]
    gallery.say(
        "In each round the scans were registered to the template, and averaged with their mean deformation removed."
        " The bias is the mean length of that deformation; if the last is not small, ask for more rounds."
        " Sharpness is the mean gradient over the mean intensity."
    )
    strips = [Strip("The atlas", atlas), Strip("The mean after the affine alone", affine_mean)]
    gallery.show("The atlas", [*strips, Strip("Standard deviation of the registered scans", atlas, deviation)])
    names = "scans", "bias_mm", "sharpness", "affine_sharpness"
    columns = "Round", "Scans", "Bias removed, mm", "Sharpness", "Sharpness of the affine mean"
    gallery.tabulate("Rounds", columns, [[number, *map(each.get, names)] for number, each in enumerate(rounds, 1)])
    gallery.tabulate("Left out", ("Subject", "Why"), list((last["failed"] | last["flagged"]).items()))
    return gallery.write()


def atlas(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: ImageLike | None = None,
    settings: Settings | None = None,
    rounds: int = ATLAS_ROUNDS,
    keep_pose: bool = False,
    include_flagged: bool = False,
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Build an unbiased template, with a cohort's mean shape and appearance. A second call resumes, or adds rounds.

    Parameters
    ----------
    inputs : path or sequence of paths
        The scans, as in `register`.
    out : path
        The folder for ``template.nii.gz`` and the report.
    template : path or nibabel image, optional
        The image to start from. By default the 1 mm MNI152 2009a brain.
    settings : Settings, optional
        How the scans are registered.
    rounds : int
        Of registering and averaging.
    keep_pose : bool
        Whether the result lies as the start does, and not in the cohort's mean pose.
    include_flagged : bool
        Whether scans that quality control flags are averaged too.
    workers, address, progress
        As in `register`.

    Returns
    -------
    Analysis
        With the template's ``path``, the ``report``, the scans that ``failed`` and why, and ``warnings``.

    Examples
    --------
    >>> register("scans", "results", template=atlas("scans", "atlas").path)
    """
    out, progress = local(out).absolute(), progress or Progress()
    require_workers(workers)
    if rounds < 1:
        raise UsageError("an atlas needs at least 1 round")
    earlier = read_json(out / _RUN_CONFIG) if (out / _RUN_CONFIG).exists() else None
    if not earlier and not is_vacant(out):
        raise UsageError(f"{out}: is neither an empty folder nor an atlas")
    run = RunConfig.check(template, settings or Settings(), earlier)
    subjects = run.subjects(find_subjects(paths(inputs), progress=progress))
    checksums = Checksums(out / ".checksums.json")
    if len(subjects) < 2:
        raise UsageError("an atlas needs at least 2 scans")
    if bound := [each for each in run.pipeline.models.values() if each.config.own_template]:
        raise UsageError(f"{bound[0].folder}: this model serves one template, and an atlas has a new one in each round")
    scans = checksums.of({each.id: (each.image, each.mask, each.lesion, each.age) for each in subjects})
    own = {"set of scans": scans, "keep_pose": keep_pose, "include_flagged": include_flagged}
    if earlier:
        _require_same(out, earlier, run, subjects, own)

    work, numbers = _Rounds(run, subjects, out, keep_pose, include_flagged, progress), range(1, rounds + 1)
    with claimed(out):
        write_json(out / _RUN_CONFIG, run.described | own)
        checksums.save()
        if todo := [number for number in numbers if not (work.folder(number) / _FACTS).exists()]:
            if todo[0] > 1:
                progress.note(f"Resuming at round {todo[0]}.")
            files = [source.path for each in subjects for source in each.steering]
            with executor_for(len(subjects), workers, address, progress, paths=files) as executor:
                for number in todo:
                    remove(work.folder(number - 1) / "store")
                    work.run(executor, number)
        remove(work.folder(rounds) / "store")
        for name in _IMAGES:
            write_bytes(out / name, (work.folder(rounds) / name).read_bytes())
        facts = [read_json(work.folder(number) / _FACTS) for number in numbers]
        return Analysis(out / _TEMPLATE, _report(out, facts), facts[-1]["failed"], grouped(facts[-1]["flagged"]))
