"""Training the segmenter on a cohort of labelled T1 scans."""

from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
from torch import nn

from ...errors import ScanError, UsageError
from ...preprocessing.affine import LEAST_AFFINE_SIMILARITY
from ...preprocessing.alignment import align_for_training
from ...preprocessing.preparation import Template
from ..learning.networks import TorchNetworks
from ..learning.task import TrainingTask
from ..learning.train_state import TrainState
from ..protocols import Model
from ..trainers import Entries, Trained, Trainer, TrainingData, TrainingSubject, Workspace
from . import METHOD, AnatomySettings
from .config import SegmenterConfig
from .examples import Head, random_example
from .region_atlas import RegionAtlas
from .regions import REGIONS
from .segmenter import build_networks, network_weights
from .steps import learn_regions, random_shape, validate
from .view import SPACING_MM, view_grid

_VALIDATED_ON_THE_WAY, _MOST_VALIDATED = 3, 32
_HEADS_FOR_ATLAS = 32
_DRAWN = "T2", "FLAIR", "PD"


def store_head(store: Entries, name: str, subject: TrainingSubject, template: Template) -> None:
    if (labels := subject.labels()) is None:
        raise ScanError("it has no labels")
    alignment = align_for_training(template, subject.image(), LEAST_AFFINE_SIMILARITY, invert_contrast=False)
    store.write(name, **vars(Head.of(alignment.scan, labels.resampled(alignment.scan.grid), alignment.affine)))


@dataclass(frozen=True, kw_only=True)
class AnatomyTask(TrainingTask):
    settings: AnatomySettings
    validation: list[str]
    first_weights: dict[str, np.ndarray]

    def build(self) -> nn.ModuleDict:
        return build_networks(self.config, self.settings.rate)

    def start(self, state: TrainState) -> None:
        state.set_weights(state.weights() | self.first_weights)  # an added block starts as the identity

    def step(self, state: TrainState, progress: float, random: np.random.Generator) -> tuple[str, float]:
        state.progress, head = progress, Head(**self.store.read(random.choice(self.scans)))
        example = random_example(head, random_shape(self.settings.box, random), random)
        return "Regions", learn_regions(state, example, random)

    def validate(self, state: TrainState, progress: float) -> dict[str, float]:
        infer, random = TorchNetworks(state.networks), np.random.default_rng(self.settings.seed)
        names, rows = self.validation[: _VALIDATED_ON_THE_WAY if progress < 1 else _MOST_VALIDATED], []
        for name, sequence in zip(names, cycle(_DRAWN)):
            head = Head(**self.store.read(name))
            rows.append([*validate(infer, head, None, random), *validate(infer, head, sequence, random)])
        if not rows:
            return {}
        dice, mask, drawn_dice, drawn_mask = np.transpose(rows)
        scores = {"dice": dice.mean(), "worst_mask_dice": mask.min()}
        scores |= {"synthetic_dice": drawn_dice.mean(), "synthetic_worst_mask_dice": drawn_mask.min()}
        return {name: round(float(score), 4) for name, score in scores.items()}


def _config(settings: AnatomySettings, earlier: Model | None) -> SegmenterConfig:
    old: SegmenterConfig = earlier.config if earlier else SegmenterConfig()
    try:
        width = old.width if settings.width is None else settings.width
        new = replace(old, width=width, depths=tuple(old.depths if settings.depths is None else settings.depths))
    except ValueError as error:
        raise UsageError(str(error)) from None
    if earlier and (new.width != old.width or np.less(new.depths, old.depths).any()):
        raise UsageError(f"{settings.start}: its width of {old.width} must stay, and its depths {old.depths} only grow")
    return new


def _region_atlas(store: Entries, scans: list[str]) -> RegionAtlas:
    heads = (store.read(name, "classes", "standard_to_scan") for name in scans[:_HEADS_FOR_ATLAS])
    return RegionAtlas.learn([head["classes"].resampled(view_grid(), head["standard_to_scan"]) for head in heads])


def _totals(trained: Trained, earlier: Model | None) -> dict[str, Any]:
    """Over this run and all that it continues."""
    before: Any = earlier.card["training"]["total"] if earlier else {"core_seconds": 0, "steps": 0, "curve": []}
    run, cores = trained.training, len(trained.training["worker_checksums"])

    def core_seconds(cpu_seconds: float) -> int:
        return round(before["core_seconds"] + cores * cpu_seconds)

    curve = list(before["curve"])
    for row in run.pop("curve"):
        curve.append({"core_seconds": core_seconds(row["cpu_seconds"])} | {name: row[name] for name in trained.scores})
    if trained.scores:
        curve.append({"core_seconds": core_seconds(run["cpu_seconds"])} | trained.scores)
    return {"core_seconds": core_seconds(run["cpu_seconds"]), "steps": before["steps"] + run["updates"], "curve": curve}


class AnatomyTrainer(Trainer):
    data_parallel = True

    def __init__(self, data: TrainingData, settings: AnatomySettings) -> None:
        super().__init__(data, settings)
        if not any(each.has("labels") for each in data.subjects):
            raise UsageError("the segmenter needs labels: `<id>_dseg` files, or a list with a `labels` column")
        self._earlier = data.load_model(settings.start, METHOD.kind) if settings.start else None
        self._config = _config(settings, self._earlier)

    def prepare(self, workspace: Workspace) -> dict[str, Any]:
        training, validation = workspace.split(store_head, Template.prepare(self.data.template_image, SPACING_MM))
        spared = self._earlier.card["training_data"]["held_out"] if self._earlier else None
        if spared is not None and (others := sorted({each.id for each in validation.values()} - set(spared))):
            self.data.progress.note(
                f"{self.settings.start} did not hold out {', '.join(others[:5])}."
                " If it was trained on them, the scores will be too high."
            )
        return {"scans": list(training), "validation": list(validation), "seconds": workspace.seconds_left}

    def train(self, workspace: Workspace, plan: dict[str, Any]) -> Trained:
        earlier = self._earlier
        weights = network_weights(earlier) if earlier else {}
        trained = workspace.fit(
            AnatomyTask(
                store=workspace.store, config=self._config, settings=self.settings, first_weights=weights, **plan
            )
        )
        atlas = RegionAtlas.in_model(earlier) if earlier else _region_atlas(workspace.store, plan["scans"])
        trained.weights.update(atlas.arrays())
        trained.training["total"] = _totals(trained, earlier)
        trained.data["regions"] = {str(region.id): region.name for region in REGIONS[1:]}
        if earlier:
            old = earlier.card["training_data"]
            trained.data["started_from"] = {
                "checksum": earlier.checksum,
                "credit": old["credit"],
                "scans": old["scans"],
            }
            trained.training["credit"] = self.settings.credit or old["credit"]  # the weights still derive from those
        return trained
