"""Training any method on a cohort: the checks, resuming, and the card."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..cohort.templates import read_template, require_own_template
from ..errors import ScanError, UsageError
from ..execution.allocation import available_cores
from ..execution.executors import FEW, executor_for
from ..io.arguments import PathLike, paths, require_workers
from ..io.images import ImageLike
from ..io.places import local, place
from ..io.sources import Source
from ..io.subjects import Subject, find_subjects, with_companions
from ..io.templates import find_template, fingerprint, space_of
from ..methods import table
from ..methods.declaration import Method, imported
from ..methods.protocols import Model
from ..methods.trainers import Trained, Trainer, TrainingData
from ..presets import Presets, released_model
from ..progress import Progress
from ..store.documents import as_json, differences, remove
from ..store.inputs import Checksums
from ..store.locking import LOCK, claimed, is_vacant
from ..store.models import CARD, load_model, save_model
from ..store.training import TrainingStore
from .subjects import SubjectFiles
from .workspace import TrainingWorkspace

_DOCSTRING = """{summary}

    After an interruption, the same call goes on from its checkpoint.

    Parameters
    ----------
    inputs : path or sequence of paths
        The scans to learn from, as for `register`.
    out : path
        A new folder for the model.
    template : path or nibabel image, optional
        To which the scans are aligned. By default the 1 mm MNI152 2009a brain.
    settings : {settings}, optional
    workers, address, progress
        As for `register`.

    Returns
    -------
    TrainedModel
        Its `path`, its `scores` on people who were not trained on, and the subjects that `failed`.

    Examples
    --------
    >>> model = {name}("scans", "model", settings={settings}(minutes=10))
    """


@dataclass(frozen=True)
class TrainedModel:
    path: Path
    scores: dict[str, float]
    """On people who were not trained on. Empty if the cohort was too small to spare any."""
    failed: dict[str, str]
    """Subjects that were left out, and why."""


def _training_data(subjects: list[Subject], source: Source, progress: Progress) -> TrainingData:
    (image, template), path = read_template(source), place(source.path)
    voxels = fingerprint(image)

    def load(name: str, kind: str) -> Model:
        bundled = Presets.load().segmenter if kind == "anatomy" else Presets.load().bundled
        model = load_model(bundled if name == "bundled" else released_model(name) or local(name), [kind])
        return require_own_template(model, path, voxels)

    def with_labels() -> SubjectFiles:
        return SubjectFiles(with_companions(path))

    files = [SubjectFiles(each) for each in subjects]
    return TrainingData([*files], template, image, with_labels, space_of(path), voxels, load, progress)


def _open(out: Path, call: dict[str, Any], files: dict[str, Any]) -> TrainingStore:
    """The working folder, new or left by the same call."""
    store = TrainingStore(out / "work")
    if (out / CARD).exists():
        raise UsageError(f"{out}: a finished model is here already; choose another folder")
    earlier, checksums = store.read_note("call"), Checksums(store.path / "checksums.json")
    if earlier is None and not is_vacant(out):
        raise UsageError(f"{out}: the folder is not empty")
    call = as_json(call | {"set of scans": checksums.of(files)})
    if earlier is not None and (changed := differences(earlier, call)):
        raise UsageError(f"{out}: holds an unfinished training with other settings ({'; '.join(changed)})")
    store.write_note("call", call)
    checksums.save()
    return store


def _save(out: Path, method: Method, trainer: Trainer, trained: Trained, note: dict[str, Any]) -> None:
    training = asdict(trainer.settings) | trained.training
    for setting in fields(trainer.settings):
        if setting.metadata.get("model") is not None and training[setting.name]:
            training[setting.name] = Path(training[setting.name]).name  # a card travels without this machine's folders
    data = {"credit": training.pop("credit"), "held_out": note["held_out"], "left_out": sorted(note["failed"])}
    data |= {"aligned_to": trainer.data.space, **trained.data}
    save_model(
        out, method.kind, trained.config, trained.weights, training_data=data, training=training, scores=trained.scores
    )


def trainer_of(declared: Method) -> Callable[..., TrainedModel]:
    """The public function that trains a method. Job files take their keys from its signature."""

    def train(
        inputs: PathLike | Sequence[PathLike],
        out: PathLike,
        *,
        template: ImageLike | None = None,
        settings: Any = None,
        workers: int | None = None,
        address: str | None = None,
        progress: Progress | None = None,
    ) -> TrainedModel:
        folder, settings, progress = local(out).absolute(), settings or declared.settings(), progress or Progress()
        method, source = table.methods()[getattr(settings, "kind", declared.kind)], find_template(template)
        require_workers(workers)
        subjects = {each.id: each for each in find_subjects(paths(inputs), progress=progress)}
        try:
            trainer = imported(method.trainer)(_training_data(list(subjects.values()), source, progress), settings)
        except ScanError as error:
            raise UsageError(str(error)) from None
        used = [subjects[each.id] for each in trainer.subjects]
        files = {each.id: (each.image, each.mask, each.lesion, each.labels, each.t2) for each in used}
        read = [file.path for some in files.values() for file in some if file]
        ages = {each.id: each.age.text for each in used if each.age} if trainer.uses_age else None
        in_parallel = trainer.data_parallel and (workers or available_cores()) > 1
        with claimed(folder):
            call = asdict(trainer.settings) | {"template": trainer.data.fingerprint, "ages": ages}
            store, count = _open(folder, call, files), None if in_parallel else len(used)
            watched = in_parallel or len(used) > FEW
            with executor_for(count, workers, address, progress, paths=[source, *read], dashboard=watched) as executor:
                workspace, note = TrainingWorkspace(trainer, executor, folder, store, read), store.read_note("plan")
                if note is None:
                    note = {
                        "plan": trainer.prepare(workspace),
                        "held_out": workspace.held_out,
                        "failed": workspace.failed,
                    }
                    store.write_note("plan", note)
                trained = trainer.train(workspace, as_json(note["plan"]))
            _save(folder, method, trainer, trained, note)
            remove(store.path)
        (folder / LOCK).unlink(missing_ok=True)
        return TrainedModel(folder, trained.scores, note["failed"])

    train.__name__ = train.__qualname__ = (declared.workflow or f"train {declared.kind}").replace(" ", "_")
    summary = declared.summary if not declared.workflow else "Train a model of the kind that `settings` names."
    train.__doc__ = _DOCSTRING.format(summary=summary, settings=declared.settings.__name__, name=train.__name__)
    train.__annotations__["settings"] = declared.settings | None
    return train


train_momentum, train_features, train_dictionary, train_forest, train_vae, train_anatomy = (
    trainer_of(table.methods()[kind]) for kind in ("momentum", "sae", "dictionary", "forest", "vae", "anatomy")
)
