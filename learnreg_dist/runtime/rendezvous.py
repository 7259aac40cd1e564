"""A private Ray's training workers meet in a file, since torch's own server would listen on every address."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import ray
import torch.distributed
from ray.train.torch import TorchConfig
from ray.train.torch.config import _TorchBackend


class _InAFile(_TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        place, size = (backend_config.folder / f"rendezvous-{uuid4().hex}").as_uri(), len(worker_group)
        join = torch.distributed.init_process_group
        ray.get(
            [
                worker_group.execute_single_async(rank, join, backend_config.backend, place, world_size=size, rank=rank)
                for rank in range(size)
            ]
        )


@dataclass
class LocalTorchConfig(TorchConfig):
    folder: Path = Path()

    @property
    def backend_cls(self) -> type:
        return _InAFile
