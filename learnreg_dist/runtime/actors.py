"""The actor that holds a core, a share of a GPU if its node has any, and the models."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ray

from ..geometry import Image
from ..learning.anatomy import Frame
from ..learning.design import ANATOMY
from ..registration.guidance import Codes
from ..store.models import Model
from ..store.patches import StoredPatches
from .metrics import timed

_VOXELS_AT_ONCE = {"cpu": 2**16, "cuda": 2**21}  # on a CPU, more than this falls out of the cache


class Batches:
    """Runs a network on patches, so many at once. When memory runs out it halves their number, for good."""

    def __init__(self, voxels: int) -> None:
        self.voxels = voxels

    def run(self, network: Callable[[np.ndarray], np.ndarray], patches: np.ndarray) -> list[np.ndarray]:
        import torch

        answers, start = [], 0
        while start < len(patches):
            batch = patches[start : start + max(1, self.voxels // patches[0, 0].size)]
            try:
                answers.append(network(batch))
            except (torch.OutOfMemoryError, MemoryError):
                if len(batch) == 1:
                    raise
                self.voxels = len(batch) // 2 * patches[0, 0].size
            else:
                start += len(batch)
        return answers


class Worker:
    """`work` waits for an item's graph, whose tasks may call the other methods. They take turns on the core."""

    def __init__(self, name: str, task: Callable[[Any, Any], Any], models: Sequence[Model]) -> None:
        self._name, self._task, self._models = name, task, models
        self.team: list[Any] = []
        """This actor, and any that help it with the present item."""
        self.device: str | None = None
        """The torch device. None leaves the networks to the CPU, and the rest to numba."""
        if ray.get_gpu_ids():
            import torch

            self.device = "cuda" if torch.cuda.is_available() else None

    def __repr__(self) -> str:
        return self._name

    def ready(self) -> None:
        """It answers once Ray has found a place for the actor."""

    def work(self, item: Any, helpers: list[Any]) -> Any:
        self.team = [ray.get_runtime_context().current_actor, *helpers]
        return self._task(self, item)

    @cached_property
    def _scratch(self) -> Path:
        """What workers that were killed left on this node is deleted first."""
        shared = Path(ray.get_runtime_context().get_temp_dir(), f"learnreg-{os.getuid()}")
        shared.mkdir(0o700, parents=True, exist_ok=True)
        for folder in shared.iterdir():
            try:
                os.kill(int(folder.name), 0)  # sends nothing: it only asks whether the process lives
            except (ProcessLookupError, PermissionError):
                shutil.rmtree(folder, ignore_errors=True)
        return shared / str(os.getpid())

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder on this node's own disk, for one item."""
        try:
            yield self._scratch
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    @cached_property
    def _predictors(self) -> dict[str, Any]:
        """By the names of their networks."""
        import torch

        from ..learning.predictors import predictor_of

        torch.set_num_threads(1)
        torch.backends.cudnn.deterministic = True
        predictors = [predictor_of(model.design, model.weights, self.device or "cpu") for model in self._models]
        return {network: predictor for predictor in predictors for network in predictor.networks}

    @cached_property
    def _batches(self) -> Batches:
        return Batches(_VOXELS_AT_ONCE[self.device or "cpu"])

    @ray.method(concurrency_group="model")
    def recognise(self, view: tuple[Image, Frame]) -> Codes:
        predictor = self._predictors[ANATOMY]
        with timed("recognise"):
            return predictor.recognise(*view)

    @ray.method(concurrency_group="model")
    def predict(
        self, network: str, stored: StoredPatches, batch: int, batches: int, seed: int | None
    ) -> list[np.ndarray]:
        """With a seed the answer is a dropout sample, and a given patch gets the same sample on any like actor."""
        predictor = self._predictors[network]
        with timed("predict"):
            return self._batches.run(lambda some: predictor(network, some, seed), stored.batch(batch, batches))

    @ray.method(concurrency_group="model")
    def on_device(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        """A stage that uses the GPU runs here, in the one process of this worker that has it open."""
        with timed(stage.__name__):
            return stage(*arguments, device=self.device)
