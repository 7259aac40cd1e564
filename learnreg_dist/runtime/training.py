"""Data-parallel training with Ray Train: a worker for each GPU, or for each core with gloo."""

import hashlib
import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray.train
import torch
import torch.distributed
from ray.train.torch import TorchTrainer, get_device, prepare_model

from ..learning import anatomy, lessons
from ..learning.augmentation import plain_pair, varied_pair
from ..learning.design import Design
from ..learning.trainer import Trainer
from ..settings import TrainingSettings
from ..store.training import TrainingStore
from .preparing import IMAGE_MM
from .session import Session

_TARGETS_UNTIL = 0.3  # share of the time for which the loss `both` copies LDDMM
_ANATOMY_UNTIL = 0.5  # share of the time that goes to the anatomy network, if there is one
_SCANS_FOR_CODES = 4
_EXAMINATIONS = 10
_CHECKPOINTS, _LONGEST_UNSAVED_SECONDS = 10, 60.0


@dataclass(frozen=True)
class Course:
    """All that a training worker needs. Scans and targets are named as in the store."""

    store: TrainingStore
    settings: TrainingSettings
    design: Design
    seconds: float
    atlas: str | None
    scans: list[str]
    labelled: list[str]
    regions: list[int]
    """The ids that the anatomy network learns."""
    targets: list[str]
    validation_pairs: list[tuple[str, str]]
    validation_targets: list[str]


def _is_anatomy_time(course: Course, seconds: float) -> bool:
    return bool(course.regions) and seconds < _ANATOMY_UNTIL * course.seconds


def _lesson(trainer: Trainer, course: Course, seconds: float, random: np.random.Generator) -> float:
    """Learn from one scan or pair. Which updates are made depends on `seconds` alone, which all workers share."""
    start = _ANATOMY_UNTIL * course.seconds * bool(course.regions)
    if _is_anatomy_time(course, seconds):
        trainer.progress, scan = seconds / start, course.store.read_scan(random.choice(course.labelled))
        return lessons.learn_anatomy(trainer, scan, np.array(course.regions), random)
    trainer.progress = (seconds - start) / (course.seconds - start)
    loss = course.settings.chosen_loss
    copying = loss == "targets" or (loss == "both" and trainer.progress < _TARGETS_UNTIL)
    if copying:
        value = lessons.learn_from_target(trainer, *course.store.read_target(random.choice(course.targets)))
    if loss != "targets":
        moving, fixed = random.choice(course.scans, 2, replace=len(course.scans) < 2)
        pair = varied_pair(
            course.store.read_scan(course.atlas or fixed), course.store.read_scan(moving), IMAGE_MM, random
        )
        value = lessons.learn_from_deformation(trainer, pair, random, first_scale=not copying)
    return value


def _examine(trainer: Trainer, course: Course, *, briefly: bool) -> dict[str, float]:
    """Mean scores on people who are not trained on."""
    rows = []
    for names in course.validation_pairs[: 2 if briefly else None]:
        fixed, moving = map(course.store.read_scan, names)
        rows.append(lessons.examine(trainer, plain_pair(fixed, moving, IMAGE_MM)))
    for name in course.validation_targets:
        rows.append({"l1": lessons.learn_from_target(trainer, *course.store.read_target(name), learn=False)})
    names = dict.fromkeys(name for row in rows for name in row)  # type: ignore[assignment]
    return {name: round(float(np.mean([row[name] for row in rows if name in row])), 5) for name in names}


def _leaders_clock(seconds: float) -> float:
    clock = torch.tensor([seconds], dtype=torch.float64, device=get_device())
    torch.distributed.broadcast(clock, 0)
    return float(clock)


def _digests(trainer: Trainer) -> list[str]:
    """A checksum of every worker's weights."""
    own = hashlib.sha256(b"".join(array.tobytes() for array in trainer.weights().values())).hexdigest()
    digests = [own] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(digests, own)
    return digests


def _work(config: dict[str, Course]) -> None:
    course, rank = config["course"], ray.train.get_context().get_world_rank()
    torch.set_num_threads(1)
    torch.manual_seed(course.settings.seed)
    trainer = Trainer(course.design, str(get_device()), prepare_model)
    log: dict[str, Any] = {"seconds": 0.0, "anatomy_losses": [], "losses": [], "validation": [], "resumed_at": []}
    if checkpoint := course.store.read_checkpoint():
        trainer.restore(checkpoint[0])
        log = checkpoint[1]
        log["resumed_at"].append(log["seconds"])
    elif course.regions:
        maps = (course.store.read_scan(name).labels for name in course.labelled[:_SCANS_FOR_CODES])
        trainer.set_codes(anatomy.choose_codes(filter(None, maps), np.array(course.regions)))
    random = np.random.default_rng([course.settings.seed, rank, len(log["losses"]) + len(log["anatomy_losses"])])
    torch.manual_seed(int(random.integers(2**31)))
    started, saved = time.monotonic() - log["seconds"], log["seconds"]
    while log["seconds"] < course.seconds or not log["losses"]:
        losses = log["anatomy_losses" if _is_anatomy_time(course, log["seconds"]) else "losses"]
        loss = _lesson(trainer, course, log["seconds"], random)
        log["seconds"] = seconds = _leaders_clock(time.monotonic() - started)
        losses.append([round(seconds, 1), round(loss, 5)])
        if rank > 0:
            continue
        course.store.write_note("progress", {"seconds": seconds, "loss": loss})
        # Examining takes a few seconds, which a short run cannot spare often.
        interval = max(course.seconds / _EXAMINATIONS, 45.0)
        last = log["validation"][-1]["seconds"] if log["validation"] else 0.0
        if log["losses"] and last + interval <= seconds < course.seconds:
            log["validation"].append({"seconds": round(seconds, 1), **_examine(trainer, course, briefly=True)})
        if seconds - saved >= min(course.seconds / _CHECKPOINTS, _LONGEST_UNSAVED_SECONDS):
            course.store.write_checkpoint(trainer.state(), log)
            saved = seconds
    log["worker_checksums"] = _digests(trainer)
    if rank == 0:
        log["updates"], log["scores"] = trainer.steps, _examine(trainer, course, briefly=False)
        course.store.write_checkpoint(trainer.state(), log)


def run_course(session: Session, course: Course) -> None:
    """Train until the time is spent, from the store's checkpoint if it has one. The result is its last checkpoint."""
    logging.getLogger("ray.train").setLevel(logging.ERROR)
    scaling = ray.train.ScalingConfig(num_workers=session.gpus or session.workers, use_gpu=bool(session.gpus))
    run = ray.train.RunConfig(
        name="learnreg", storage_path=str(session.token_file.parent), failure_config=ray.train.FailureConfig(2)
    )
    TorchTrainer(_work, train_loop_config={"course": course}, scaling_config=scaling, run_config=run).fit()
