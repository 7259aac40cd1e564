"""Finding the atlases, and registering them as the store's subjects were registered."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...cohort.arrays import unfinished
from ...cohort.register import carry_out
from ...cohort.run_config import RunConfig
from ...cohort.templates import require_own_template
from ...errors import LearnregError, ScanError, UsageError
from ...execution.executors import Executor
from ...io.arguments import PathLike, paths
from ...io.places import place
from ...io.subjects import Subject, label_finder, survey
from ...io.tables import some_of
from ...io.templates import fingerprint
from ...io.volumes import write_nifti
from ...methods import table
from ...presets import released_model
from ...progress import Progress
from ...settings import Settings
from ...store.cohort import CohortStore
from ...store.derivatives import digest
from ...store.models import load_model
from ..results import run_each
from .tasks import ids_of, prepare_atlas


def find_atlases(inputs: PathLike | Sequence[PathLike], progress: Progress) -> list[Subject]:
    """A shell pattern names label files too, and a lone scan has its labels beside it."""
    given, labels_of = survey(paths(inputs)), label_finder()
    found = [
        each if each.labels or each.listed_at else replace(each, labels=labels_of(place(each.image.path)))
        for each in given.subjects
    ]
    labels = {each.labels.path for each in found if each.labels}
    for note in replace(given, left_out=[each for each in given.left_out if each.name not in labels]).notes:
        progress.note(note)
    if bare := [str(each.image) for each in found if not each.labels]:
        raise UsageError(f"an atlas needs labels, as <id>_dseg or in a list's `labels` column: {some_of(bare)}")
    return found


def _model_for(store: CohortStore, role: str, atlases: list[Subject]) -> str:
    """The folder of the store's model in this role. An error says why it cannot serve these atlases."""
    recorded = store.models[role]
    if not (folder := released_model(recorded["checksum"]) or recorded.get("folder")):
        raise UsageError("the store does not record its folder")
    model = load_model(Path(folder), table.kinds_for(role))
    if model.checksum != recorded["checksum"]:
        raise UsageError(f"{folder} now holds another model")
    require_own_template(model, "the store's template", fingerprint(store.template()))
    for atlas in atlases if model.config.uses_age else ():
        model.config.require_age(atlas.months)
    return str(folder)


def run_config_for(store: CohortStore, template: Path, atlases: list[Subject]) -> tuple[RunConfig, list[str]]:
    """The store's own, without uncertainty; and a warning for each model that the atlases must do without."""
    recorded, folders, warnings = store.settings, {}, []
    roles = "init", "synthesis", "features", *["anatomy"] * bool(recorded.get("segmenter"))
    for role in [role for role in roles if role in store.models]:
        try:
            folders[role] = _model_for(store, role, atlases)
        except LearnregError as error:
            warnings.append(
                f"The atlases are registered without the store's {store.models[role]['kind']} model: {error}"
            )
    settings = Settings(
        preset=recorded["preset"],
        init=folders.get("init", "none"),
        anatomy=folders.get("anatomy", "none"),
        refine=recorded["refine"],
        metric=recorded["metric"],
        features=folders.get("features"),
        synthesis=folders.get("synthesis"),
        weighting=recorded.get("weighting") is not False,
        samples=recorded.get("samples") or Settings.samples,
    )
    if warnings and settings.init == settings.refiner == "none":  # or the atlases would get the affine alone
        settings = replace(settings, preset=Settings.preset, refine=None)
    # The store's schedule may count on the model that is lacking.
    return RunConfig.check(template, settings, None if warnings else recorded), warnings


def prepared_atlases(
    store: CohortStore, atlases: list[Subject], folder: Path, executor: Callable[[], Executor], progress: Progress
) -> tuple[list[Path], dict[str, str], list[str]]:
    """Register them to the store's template, once. Returns their folders, the failures, and warnings."""
    if not (template := folder / f"tpl-{store.space}.nii").exists():
        write_nifti(template, store.grid, store.template().values, space=store.space)
    run, warnings = run_config_for(store, template, atlases)
    registered = folder / digest(run.described)
    rows = carry_out(run, atlases, registered, lambda _: nullcontext(executor()), progress)
    failed, own, places = unfinished(rows), CohortStore.open(registered), {}
    for each in atlases:
        try:
            if each.id not in failed and each.labels:
                files = [file["sha256"] for file in own.finished(each.id)["inputs"]]
                places[each] = folder / digest(run.described, files, each.labels.checksum())
        except ScanError as error:
            failed[each.id] = str(error)
    if todo := {each.id: (each, path) for each, path in places.items() if ids_of(path) is None}:
        files = [each.labels.path for each, _ in todo.values() if each.labels]
        failed |= run_each(
            executor(), folder, files, partial(prepare_atlas, own, run.pipeline.template), todo, "atlases", progress
        )
    if len(failed) == len(atlases):
        raise LearnregError(f"no atlas can be used: {'; '.join(failed.values())}")
    warnings += [f"The atlas {row.subject} is flagged: {'; '.join(row.reasons)}" for row in rows if row.flagged]
    ready = sorted({path for each, path in places.items() if each.id not in failed})
    return ready, {f"the atlas {name}": why for name, why in failed.items()}, warnings
