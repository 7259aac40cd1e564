"""The actors that hold a model and predict batches of patches."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import ray

from ..errors import UsageError
from ..geometry import Image
from ..learning.anatomy import Frame
from ..learning.design import ANATOMY
from ..registration.guidance import Codes
from ..settings import FEATURE_KINDS
from ..store.models import Model, load_model
from ..store.patches import StoredPatches
from .session import TASK_CPUS, Session

_VOXELS_AT_ONCE = {"cpu": 2**16, "cuda": 2**21}  # on a CPU, more than this falls out of the cache


class PatchPredictor:
    """Loads the run's models once, on the GPU that Ray gave it, or else on its core."""

    def __init__(self, checksums: dict[Path, str]) -> None:
        import torch

        from ..learning.networks import Predictor

        torch.set_num_threads(1)
        torch.backends.cudnn.deterministic = True
        self._device = "cuda" if ray.get_gpu_ids() and torch.cuda.is_available() else "cpu"
        self._predictors = {}
        for folder, checksum in checksums.items():
            model = load_model(folder, ("momentum", *FEATURE_KINDS))
            if model.checksum != checksum:
                raise UsageError(f"{folder}: the model changed during the run")
            predictor = Predictor(model.design, model.weights, self._device)
            self._predictors.update(dict.fromkeys(predictor.networks, predictor))

    def placement(self) -> dict[str, Any]:
        return {"gpu_ids": [str(each) for each in ray.get_gpu_ids()], "device": self._device}

    def recognise(self, view: tuple[Image, Frame]) -> Codes:
        return self._predictors[ANATOMY].recognise(*view)

    def predict(
        self, network: str, stored: StoredPatches, batch: int, batches: int, seed: int | None
    ) -> list[np.ndarray]:
        """With a seed the answer is a dropout sample, and a given patch gets the same sample on any actor."""
        patches = stored.batch(batch, batches)
        size, predictor = max(1, _VOXELS_AT_ONCE[self._device] // stored.grid.patch**3), self._predictors[network]
        return [predictor(network, patches[start : start + size], seed) for start in range(0, len(patches), size)]


def start_predictors(session: Session, *models: Model) -> list[Any]:
    """An actor for each core. The GPUs, if there are any, are shared out evenly."""
    gpu_share = math.floor(1000 / math.ceil(session.workers / session.gpus)) / 1000 if session.gpus else 0
    actor = ray.remote(num_cpus=1 - TASK_CPUS, num_gpus=gpu_share, max_restarts=-1, max_task_retries=2)(PatchPredictor)
    return [actor.remote({model.folder: model.checksum for model in models}) for _ in range(session.workers)]
