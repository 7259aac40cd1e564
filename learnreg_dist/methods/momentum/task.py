"""What the momentum networks are trained on, and when."""

from dataclasses import dataclass

import numpy as np
import torch

from ..anatomy.embedding import ANATOMY, choose_embedding
from ..learning.augmentation import TrainingScan, plain_pair, varied_pair
from ..learning.task import TrainingTask, mean_scores
from ..learning.train_state import TrainState
from . import TrainingSettings, steps
from .config import MomentumConfig
from .examples import IMAGE_MM
from .networks import build_networks

_TARGETS_UNTIL = 0.3  # share of the training for which the loss `both` copies LDDMM
_ANATOMY_UNTIL = 0.5  # share of the training that goes to the anatomy network, if there is one
_SCANS_FOR_EMBEDDING = 4


@dataclass(frozen=True, kw_only=True)
class MomentumTask(TrainingTask):
    config: MomentumConfig
    settings: TrainingSettings
    atlas: str | None
    labelled: list[str]
    regions: list[int]
    """The ids that the anatomy network learns."""
    targets: list[str]
    validation_pairs: list[tuple[str, str]]
    validation_targets: list[str]
    first_weights: dict[str, np.ndarray] | None = None

    @property
    def _pairs_from(self) -> float:
        return _ANATOMY_UNTIL if self.regions else 0.0

    def _scan(self, name: str) -> TrainingScan:
        return TrainingScan(**self.store.read(name))

    def build(self) -> torch.nn.ModuleDict:
        return build_networks(self.config)

    def start(self, state: TrainState) -> None:
        first = self.first_weights or {}
        state.set_weights(state.weights() | first)
        if self.regions and f"{ANATOMY}.codes" not in first:
            maps = (self._scan(name).labels for name in self.labelled[:_SCANS_FOR_EMBEDDING])
            embedding = choose_embedding(filter(None, maps), np.array(self.regions))
            state.networks.get_buffer(f"{ANATOMY}.codes").copy_(torch.from_numpy(embedding))

    def step(self, state: TrainState, progress: float, random: np.random.Generator) -> tuple[str, float]:
        if progress < self._pairs_from:
            state.progress, scan = progress / self._pairs_from, self._scan(random.choice(self.labelled))
            return "Anatomy", steps.learn_anatomy(state, scan, np.array(self.regions), random)
        state.progress, loss = (progress - self._pairs_from) / (1 - self._pairs_from), self.settings.chosen_loss
        copying = loss == "targets" or (loss == "both" and progress < _TARGETS_UNTIL)
        if copying:
            value = steps.learn_from_target(state, self.config, **self.store.read(random.choice(self.targets)))
        if loss != "targets":
            moving, fixed = random.choice(self.scans, 2, replace=len(self.scans) < 2)
            pair = varied_pair(self._scan(self.atlas or fixed), self._scan(moving), IMAGE_MM, random)
            value = steps.learn_from_deformation(state, self.config, pair, random, first_scale=not copying)
        return "Pairs", value

    def validate(self, state: TrainState, progress: float) -> dict[str, float]:
        if progress < self._pairs_from:
            return {}
        rows = [
            steps.validate(state, self.config, plain_pair(self._scan(fixed), self._scan(moving), IMAGE_MM))
            for fixed, moving in self.validation_pairs[: 2 if progress < 1 else None]
        ]
        for target in map(self.store.read, self.validation_targets):
            rows.append({"l1": steps.learn_from_target(state, self.config, **target, learn=False)})
        return mean_scores(rows)
