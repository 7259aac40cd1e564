"""Training a momentum model on a cohort."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import islice, takewhile
from typing import Any

import numpy as np

from ...errors import LearnregError, UsageError
from ...preprocessing.preparation import Template
from ..anatomy import METHOD as SEGMENTER
from ..anatomy.embedding import ANATOMY
from ..anatomy.regions import REGIONS
from ..protocols import Model
from ..trainers import Entries, Trained, Trainer, TrainingData, Workspace
from . import METHOD, TrainingSettings
from .config import MOST_REGIONS, MomentumConfig, config_for
from .examples import IMAGE_MM, store_scan, store_target
from .task import MomentumTask

_TARGET_TIME = {"targets": 0.35, "both": 0.12}  # share of the minutes that LDDMM may take
_TARGETS_PER_SCAN, _STEPS_PER_TARGET = 20, 10
_SCANS_FOR_REGIONS = 16
_VALIDATION_PAIRS, _VALIDATION_TARGETS = 12, 2
_ATLAS = "scans/atlas"
_BUNDLED_WITH_ANATOMY = "3e8586ec6978"  # the last bundled model that has an anatomy network of its own


def _all_pairs(scans: list[str], atlas: str | None) -> Iterator[tuple[str, str]]:
    """Every scan once before any is used again."""
    if atlas:
        return ((atlas, scan) for scan in scans)
    return ((scans[number - gap], scan) for gap in range(1, len(scans)) for number, scan in enumerate(scans))


def _regions(store: Entries, labelled: list[str]) -> list[int]:
    """The ids that fill most voxels in the first few label maps."""
    sizes: Counter[int] = Counter()
    for name in labelled[:_SCANS_FOR_REGIONS]:
        labels = store.read(name, "labels")["labels"].labels
        ids, counts = np.unique(labels[labels > 0], return_counts=True)
        sizes.update(dict(zip(ids.tolist(), counts.tolist(), strict=True)))
    if len(sizes) < 2:
        raise LearnregError("the anatomy network needs training scans whose labels hold at least 2 regions")
    return sorted(region for region, _ in sizes.most_common(MOST_REGIONS))


def _start_of(data: TrainingData, settings: TrainingSettings) -> Model | None:
    name = _BUNDLED_WITH_ANATOMY if settings.start == "bundled" and settings.anatomy else settings.start
    return data.load_model(name, METHOD.kind) if name else None


def _following(earlier: Model, settings: TrainingSettings) -> TrainingSettings:
    """What is not said is as in the model that is trained further."""
    config = earlier.config
    if config.sees_anatomy and settings.loss not in (None, "deformation"):
        raise UsageError(f"{settings.start}: it registers by labels too, so its loss must be `deformation`")
    return replace(
        settings,
        width=settings.width or config.width,
        loss="deformation" if config.sees_anatomy else settings.loss,
        segmenter=settings.segmenter or ("bundled" if config.guided and not settings.anatomy else None),
    )


def _named(regions: list[int]) -> dict[str, str]:
    """Labels carry no names, so only a whole set of the MUSE protocol's ids gets them."""
    muse = {region.id: region.name for region in REGIONS[1:]}
    return {str(id): muse[id] if regions == list(muse) else f"region {id}" for id in regions}


def _regions_of(model: Model) -> dict[str, str]:
    """The first release's cards do not list them."""
    released = _named([region.id for region in REGIONS[1:]]) if model.checksum.startswith(_BUNDLED_WITH_ANATOMY) else {}
    return model.card["training_data"].get("regions", released)


def _first_weights(earlier: Model, config: MomentumConfig, regions: dict[str, str]) -> dict[str, np.ndarray]:
    """Other regions than the earlier model's need a new last layer and a new embedding."""
    known = _regions_of(earlier).keys()
    same = known == regions.keys() if known else earlier.config.regions == config.regions
    unfit = () if same and config.regions else (f"{ANATOMY}.head.2.", f"{ANATOMY}.codes") if config.regions else ANATOMY
    return {name: array for name, array in earlier.weights.items() if not name.startswith(unfit)}


class MomentumTrainer(Trainer):
    data_parallel = True

    def __init__(self, data: TrainingData, settings: TrainingSettings) -> None:
        self._earlier = earlier = _start_of(data, settings)
        settings = _following(earlier, settings) if earlier else settings
        super().__init__(data, replace(settings, loss=settings.chosen_loss))
        self._config, self._template = config_for(settings), Template.prepare(data.template_image, IMAGE_MM)
        self._segmenter = data.load_model(settings.segmenter, SEGMENTER.kind) if settings.segmenter else None
        if settings.anatomy and not any(each.has("labels") for each in data.subjects):
            raise UsageError("the anatomy network needs labels: `<id>_dseg` files, or a list with a `labels` column")
        if settings.cross_contrast and (lacking := [each.id for each in data.subjects if not each.has("t2")]):
            raise UsageError(f"training across contrasts needs a T1 and a T2 scan of {', '.join(lacking[:5])}")
        if len(data.subjects) < 2 and settings.pairs == "image":
            raise UsageError("image-to-image training needs at least 2 scans")
        if earlier:
            if not settings.anatomy and not settings.segmenter:  # an anatomy network is kept as it is
                self._config = replace(self._config, regions=earlier.config.regions)
            old, new = (asdict(each) | {"regions": 0, "guided": False} for each in (earlier.config, self._config))
            old["anatomy"], new["anatomy"] = earlier.config.sees_anatomy, settings.anatomy or self._config.sees_anatomy
            if changed := [name for name in old if old[name] != new[name]]:
                raise UsageError(f"{settings.start}: differs from these settings in its {', '.join(changed)}")

    def _targets(
        self, workspace: Workspace, prefix: str, pairs: Iterable[tuple[str, str]], seconds: float
    ) -> list[str]:
        """LDDMM momenta for as many of the pairs as the time allows, and for two at least."""
        started, found = time.monotonic(), []
        named = ((f"{prefix}/{fixed}-{moving}".replace("scans/", ""), fixed, moving) for fixed, moving in pairs)
        in_time = takewhile(lambda each: each[0] < 2 or time.monotonic() < started + seconds, enumerate(named))
        for name, failure in workspace.map(store_target, (item for _, item in in_time), self._config):
            if failure:
                raise LearnregError(f"LDDMM failed on the pair {name}: {failure}")
            found.append(name)
            if seconds < math.inf:
                self.data.progress.update("LDDMM targets", min(seconds, time.monotonic() - started), seconds)
        return sorted(found)

    def prepare(self, workspace: Workspace) -> dict[str, Any]:
        settings, atlas = self.settings, _ATLAS if self.settings.pairs == "atlas" else None
        shared = self._template, settings, self._segmenter
        if atlas:
            scans = {atlas: self.data.template_subject()}
            for failure in workspace.store_scans(store_scan, scans, *shared).values():
                raise LearnregError(f"the template cannot be trained on: {failure}")
        trained_on, held_out = workspace.split(store_scan, *shared, fewest=1 if atlas else 2)
        training, validation = list(trained_on), list(held_out)
        partners = validation if len(validation) > 1 else training[:1]
        pairs = [(atlas or partners[number - 1], name) for number, name in enumerate(validation[:_VALIDATION_PAIRS])]
        labelled = [name for name, subject in trained_on.items() if subject.has("labels") and settings.labels]
        targets, validation_targets = [], []
        if share := _TARGET_TIME.get(settings.chosen_loss):
            most, seconds = _TARGETS_PER_SCAN * len(training), share * 60 * settings.minutes
            if settings.steps:
                most, seconds = min(most, 2 + settings.steps // _STEPS_PER_TARGET), math.inf
            targets = self._targets(workspace, "targets", islice(_all_pairs(training, atlas), most), seconds)
            validation_targets = self._targets(workspace, "validation", pairs[:_VALIDATION_TARGETS], math.inf)
        return {
            "atlas": atlas,
            "scans": training,
            "labelled": labelled,
            "regions": _regions(workspace.store, labelled) if settings.anatomy else [],
            "targets": targets,
            "validation_pairs": pairs,
            "validation_targets": validation_targets,
            "seconds": workspace.seconds_left,
        }

    def train(self, workspace: Workspace, plan: dict[str, Any]) -> Trained:
        config, settings, earlier = self._config, self.settings, self._earlier
        regions = _regions_of(earlier) if earlier and config.regions else _named(plan["regions"])
        config = replace(config, regions=config.regions or len(regions))
        weights = _first_weights(earlier, config, regions) if earlier else None
        trained = workspace.fit(
            MomentumTask(store=workspace.store, config=config, settings=settings, first_weights=weights, **plan)
        )
        trained.data.update(labelled=len(plan["labelled"]), lddmm_targets=len(plan["targets"]))
        if regions:
            trained.data["regions"] = regions
        if self._segmenter:
            trained.data["segmenter"] = self._segmenter.checksum
        if earlier:
            trained.data["started_from"] = {key: earlier.card[key] for key in ("checksum", "training_data", "training")}
        return trained
