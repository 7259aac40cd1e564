"""Training a momentum model on a cohort."""

import hashlib
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import ray

from ..errors import LearnregError, UsageError
from ..formats.cohort import Subject, find_subjects, with_companions
from ..formats.templates import default_template, space_of
from ..learning.design import MOST_REGIONS, design_for
from ..registration.preparation import Template
from ..report.loss_plot import plot_loss
from ..runtime.graphs import Failure, in_lanes, one_task
from ..runtime.preparing import IMAGE_MM, store_scan, store_target
from ..runtime.session import Session
from ..runtime.training import Course, run_course
from ..settings import TrainingSettings
from ..store.documents import as_json, differences, remove
from ..store.locking import LOCK, claimed, is_vacant
from ..store.models import CARD, save_model
from ..store.training import TrainingStore
from .arguments import PathLike, paths, require_workers
from .common import ray_session, read_template
from .progress import Progress

_TARGET_TIME = {"targets": 0.35, "both": 0.12}  # share of the minutes that LDDMM may take
_TARGETS_PER_SCAN = 20
_SCANS_FOR_REGIONS = 16
_VALIDATION_PAIRS, _VALIDATION_TARGETS = 12, 2


@dataclass(frozen=True)
class TrainedModel:
    path: Path
    scores: dict[str, float]
    """On people who were not trained on. Empty if the cohort was too small to spare any."""
    failed: dict[str, str]
    """Subjects that were left out, and why."""


def split_by_person(subjects: Sequence[Subject], share: float, seed: int) -> set[str]:
    """The ids to hold out. All scans of one person fall on one side, and at least two people are left to train on."""
    people = sorted(
        {each.participant for each in subjects}, key=lambda p: hashlib.sha256(f"{seed} {p!a}".encode()).digest()
    )
    held_out = set(people[: max(0, min(int(np.ceil(share * len(people))), len(people) - 2))])
    return {each.id for each in subjects if each.participant in held_out}


class _Preparation:
    """Fills the store, or what an earlier run left of it, and says what the course is made of."""

    def __init__(self, session: Session, store: TrainingStore, settings: TrainingSettings, progress: Progress) -> None:
        self.session, self.store, self.settings, self.progress = session, store, settings, progress
        self.design, self.started = design_for(settings), time.monotonic()

    def align(self, scans: dict[str, Subject], template: Template) -> dict[str, str]:
        """Returns the scans that failed, and why."""
        shared, failed = ray.put(template), {}
        todo = [name for name in scans if not self.store.has(name)]

        def submit(name: str, _: int) -> ray.ObjectRef:
            return one_task(
                scans[name].id, store_scan, self.store, name, scans[name], shared, self.settings, self.design
            )

        for done, (name, result) in enumerate(in_lanes(todo, self.session.workers, submit), 1):
            if isinstance(result, Failure):
                failed[name] = str(result)
                self.progress.note(f"{scans[name].id} is left out: {result}")
            self.progress.update("aligning", done, len(todo))
        return failed

    def find_targets(self, prefix: str, pairs: Iterator[tuple[str, str]], seconds: float) -> list[str]:
        """LDDMM momenta for as many of the pairs as the time allows, and for two at least."""
        deadline, found = time.monotonic() + seconds, []
        named = ((f"{prefix}/{fixed}-{moving}".replace("scans/", ""), fixed, moving) for fixed, moving in pairs)
        in_time = takewhile(lambda numbered: numbered[0] < 2 or time.monotonic() < deadline, enumerate(named))

        def submit(item: tuple[str, str, str], _: int) -> ray.ObjectRef:
            remove(self.store.path / item[0])
            return one_task(item[0], store_target, self.store, *item, self.design)

        for (name, *_), result in in_lanes((item for _, item in in_time), self.session.workers, submit):
            if isinstance(result, Failure):
                raise LearnregError(f"LDDMM failed on the pair {name}: {result}")
            found.append(name)
            if seconds:
                self.progress.update("LDDMM targets", min(seconds, time.monotonic() - deadline + seconds), seconds)
        return sorted(found)

    def regions(self, labelled: list[str]) -> list[int]:
        """The ids that fill most voxels in the first few label maps."""
        sizes: Counter[int] = Counter()
        for name in labelled[:_SCANS_FOR_REGIONS]:
            if labels := self.store.read_scan(name).labels:
                ids, counts = np.unique(labels.labels[labels.labels > 0], return_counts=True)
                sizes.update(dict(zip(ids.tolist(), counts.tolist(), strict=True)))
        if len(sizes) < 2:
            raise LearnregError("the anatomy network needs training scans whose labels hold at least 2 regions")
        return sorted(region for region, _ in sizes.most_common(MOST_REGIONS))

    def course(self, subjects: list[Subject], atlas: Subject | None, template: Template) -> dict[str, Any]:
        settings, seconds = self.settings, 60 * self.settings.minutes
        scans = {f"scans/{number}": subject for number, subject in enumerate(subjects)}
        fixed = "scans/atlas" if atlas else None
        failed = self.align(scans | ({"scans/atlas": atlas} if atlas else {}), template)
        usable = {name: subject for name, subject in scans.items() if name not in failed}
        if fixed in failed or len(usable) < (1 if atlas else 2):
            raise LearnregError(f"too few usable scans to train on: {'; '.join(failed.values())}")
        held_out = split_by_person(list(usable.values()), settings.validation, settings.seed)
        training = [name for name, subject in usable.items() if subject.id not in held_out]
        validation = [name for name, subject in usable.items() if subject.id in held_out]
        partners = validation if len(validation) > 1 else training[:1]
        pairs = [(fixed or partners[number - 1], name) for number, name in enumerate(validation[:_VALIDATION_PAIRS])]
        labelled = [name for name in training if usable[name].labels and settings.labels]
        targets, validation_targets = [], []
        if share := _TARGET_TIME.get(settings.chosen_loss):
            candidates = islice(_all_pairs(training, fixed), _TARGETS_PER_SCAN * len(training))
            targets = self.find_targets("targets", candidates, share * seconds)
            validation_targets = self.find_targets("validation", iter(pairs[:_VALIDATION_TARGETS]), 0)
        return {
            "seconds": max(seconds - (time.monotonic() - self.started), seconds / 2),
            "atlas": fixed,
            "scans": training,
            "labelled": labelled,
            "regions": self.regions(labelled) if settings.anatomy else [],
            "targets": targets,
            "validation_pairs": pairs,
            "validation_targets": validation_targets,
            "held_out": sorted(held_out),
            "failed": {scans[name].id: why for name, why in failed.items()},
        }


def _all_pairs(scans: list[str], atlas: str | None) -> Iterator[tuple[str, str]]:
    """Every scan once before any is used again."""
    if atlas:
        return ((atlas, scan) for scan in scans)
    return ((scans[number - gap], scan) for gap in range(1, len(scans)) for number, scan in enumerate(scans))


@contextmanager
def _watching(store: TrainingStore, seconds: float, progress: Progress) -> Iterator[None]:
    """Pass on the first worker's progress, while Ray Train holds this thread."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(1):
            progress.update("training", min((store.read_note("progress") or {}).get("seconds", 0), seconds), seconds)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _open(out: Path, call: dict[str, Any]) -> TrainingStore:
    """The working folder, new or left by the same call."""
    store = TrainingStore(out / "work")
    if (out / CARD).exists():
        raise UsageError(f"{out}: a finished model is here already; choose another folder")
    earlier = store.read_note("call")
    if earlier is None and not is_vacant(out):
        raise UsageError(f"{out}: the folder is not empty")
    if earlier is not None and (changed := differences(earlier, as_json(call))):
        raise UsageError(f"{out}: holds an unfinished training with other settings ({'; '.join(changed)})")
    store.write_note("call", call)
    return store


def train_momentum(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    template: PathLike | None = None,
    settings: TrainingSettings | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> TrainedModel:
    """Train a model for `Settings(init=out)`. After an interruption, the same call goes on from its checkpoint."""
    out, settings, progress = Path(out).absolute(), settings or TrainingSettings(), progress or Progress()
    template_path = Path(template or default_template())
    require_workers(workers)
    design, subjects = design_for(settings), find_subjects(paths(inputs))
    if settings.anatomy and not any(each.labels for each in subjects):
        raise UsageError("the anatomy network needs labels: `<id>_dseg` files, or a list with a `labels` column")
    if settings.cross_contrast and (lacking := [each.id for each in subjects if each.t2 in (None, each.image)]):
        raise UsageError(f"training across contrasts needs a T1 and a T2 scan of {', '.join(lacking[:5])}")
    if len(subjects) < 2 and settings.pairs == "image":
        raise UsageError("image-to-image training needs at least 2 scans")
    prepared = read_template(template_path, IMAGE_MM)[1]
    lone = with_companions(template_path)
    files = [
        (each.id, [source.stamp() for source in (*each.steering, each.labels, each.t2) if source]) for each in subjects
    ]
    call = asdict(settings) | {
        "template": lone.image.checksum(),
        "set of scans": hashlib.sha256(ascii(files).encode()).hexdigest(),
    }
    with claimed(out):
        store = _open(out, call)
        with ray_session(workers, progress, dashboard=True) as session:
            plan = store.read_note("course")
            if plan is None:
                atlas = replace(lone, t2=None) if settings.pairs == "atlas" else None
                plan = _Preparation(session, store, settings, progress).course(subjects, atlas, prepared)
                store.write_note("course", plan)
            elif checkpoint := store.read_checkpoint():
                progress.note(f"Resuming from the checkpoint at {checkpoint[1]['seconds']:.0f} seconds.")
            held_out, failed = plan.pop("held_out"), plan.pop("failed")
            design = replace(design, regions=len(plan["regions"]))
            with _watching(store, plan["seconds"], progress):
                run_course(session, Course(store, settings, design, **plan))
            progress.update("training", plan["seconds"], plan["seconds"])
        checkpoint = store.read_checkpoint()
        assert checkpoint
        state, log = checkpoint
        plot_loss(out / "loss.png", log["anatomy_losses"], log["losses"], log["validation"])
        data = {
            "credit": settings.credit,
            "scans": len(plan["scans"]),
            "labelled": len(plan["labelled"]),
            "held_out": held_out,
            "left_out": sorted(failed),
            "aligned_to": space_of(template_path),
            "lddmm_targets": len(plan["targets"]),
        }
        run = {name: log[name] for name in ("seconds", "updates", "resumed_at", "worker_checksums")}
        training = asdict(replace(settings, loss=settings.chosen_loss)) | run | {"pairs_seen": len(log["losses"])}
        del training["credit"]
        weights = {name.removeprefix("weights/"): array for name, array in state.items() if name.startswith("weights/")}
        save_model(out, design, weights, training_data=data, training=training, scores=log["scores"])
        remove(store.path)
    (out / LOCK).unlink(missing_ok=True)
    return TrainedModel(out, log["scores"], failed)
