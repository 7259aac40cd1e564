"""What a method's trainer is handed, and what it gives back. `learnreg_dist.training` provides the former."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..geometry import Grid, Image, LabelMap
from ..preprocessing.preparation import Template
from ..progress import Progress
from .protocols import Model


class TrainingSubject(Protocol):
    """Its files are read when they are asked for."""

    @property
    def id(self) -> str: ...

    def has(self, part: str) -> bool:
        """Whether it has `labels`, a `t2` or a `lesion`."""

    def months(self) -> float | None: ...
    def image(self) -> Image: ...
    def labels(self) -> LabelMap | None: ...
    def t2(self) -> Image | None: ...
    def lesion(self, grid: Grid) -> LabelMap | None: ...


class Entries(Protocol):
    """Named sets of arrays, images and transforms, which every worker can reach."""

    def write(self, name: str, /, **values: Any) -> None: ...
    def read(self, name: str, *keys: str) -> dict[str, Any]: ...
    def rows(self, name: str, key: str) -> Any: ...
    def has(self, name: str) -> bool: ...


@dataclass(frozen=True, eq=False)
class TrainingData:
    subjects: list[TrainingSubject]
    template: Template
    template_image: Image
    template_subject: Callable[[], TrainingSubject]
    """The template, with any labels that lie beside it."""
    space: str
    fingerprint: str
    load_model: Callable[[str, str], Model]
    """From `bundled`, a released checksum or a folder, and the kind. The model must serve this template."""
    progress: Progress


@dataclass(frozen=True, eq=False)
class Trained:
    config: Any
    weights: dict[str, np.ndarray]
    scores: dict[str, float] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """This and `training` are facts for the card."""


Subjects = dict[str, TrainingSubject]
"""By the names of their entries."""


class Workspace(Protocol):
    """The workers and the working folder of one training run."""

    store: Entries
    out: Path

    @property
    def seconds_left(self) -> float: ...

    def map(self, task: Callable[..., None], items: Iterable[tuple], *shared: Any) -> Iterator[tuple[str, str | None]]:
        """``task(store, *item, *shared)`` writes the entry that an item starts with. Gives that name, and any fault."""

    def store_scans(self, task: Callable[..., None], scans: Subjects, *shared: Any) -> dict[str, str]:
        """``task(store, name, subject, *shared)`` for each scan that is not stored yet. Returns the failures."""

    def split(self, task: Callable[..., None], *shared: Any, fewest: int = 1) -> tuple[Subjects, Subjects]:
        """`store_scans` of the trainer's subjects. Returns those to train on, and those that are held out."""

    def fit(self, task: Any) -> Trained:
        """Run a `TrainingTask` on all workers, from its checkpoint if there is one."""


class Trainer:
    """One method's part in a training run. Its constructor raises `UsageError` if the call is wrong."""

    data_parallel = False
    """Whether it calls `fit`, which needs Ray to use several workers."""
    uses_age = False

    def __init__(self, data: TrainingData, settings: Any) -> None:
        self.data, self.settings, self.subjects = data, settings, data.subjects

    def prepare(self, workspace: Workspace) -> dict[str, Any]:
        """Fill the store, and return what is to be learned from, as JSON. A run that resumes skips this."""
        return {}

    def train(self, workspace: Workspace, plan: dict[str, Any]) -> Trained:
        raise NotImplementedError
