"""What the pipeline asks of a method, and what it hands over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..geometry import Displacement, Image
from ..optimisers.features import FeaturePair, Pyramid
from ..preprocessing.affine import affine_similarity
from ..preprocessing.alignment import Alignment
from ..preprocessing.preparation import Template


class ModelConfig:
    """The base of the frozen dataclass that a card's `settings` become."""

    @property
    def own_template(self) -> tuple[str, str] | None:
        """The fingerprint and the name of the one template that the model serves, if it does not serve all."""
        return None

    @property
    def uses_age(self) -> bool:
        return False

    @property
    def wants_segmenter(self) -> bool:
        return False

    def has_role(self, role: str) -> bool:
        """Of those that its method declares."""
        return True

    def require_age(self, months: float | None) -> None:
        """Raises `ScanError` if the model does not serve a subject of this age."""


@dataclass(frozen=True, eq=False)
class Model:
    folder: Path
    config: Any
    weights: dict[str, np.ndarray]
    checksum: str
    card: dict[str, Any]

    @property
    def kind(self) -> str:
        return self.card["kind"]


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What a run's settings and its preset tell the methods."""

    metric: str
    samples: int
    weighting: bool
    schedule: Sequence[Mapping[str, Any]] = ()
    """The refiner's levels, from coarse to fine."""
    schedule_for_reversed: Sequence[Mapping[str, Any]] = ()
    """For a scan whose contrast was inverted, and so is only roughly the template's."""
    schedule_for_redrawn: Sequence[Mapping[str, Any]] = ()
    """For a template that was redrawn in the scan's contrast, and so is only roughly like it."""
    schedule_for_unrecognised: Sequence[Mapping[str, Any]] = ()
    """For a scan that the segmenter cannot label, which is refined from its affine as if there were no model."""
    coarse_geodesics: int | None = None
    """That a momentum model shoots at its first scale. None leaves it to the model."""
    fine_geodesics: int | None = None
    """That a momentum model shoots at each scale but its first. None leaves it to the model."""


@dataclass(frozen=True, eq=False)
class Pair:
    """The template and one aligned scan, with what the stages so far have made of them."""

    template: Template
    alignment: Alignment
    months: float | None = None
    device: str | None = None
    """Where the kernels run: None is numba, anything else a torch device."""
    anatomy: FeaturePair | None = None
    recognition: Any = None
    """What the anatomy stage found in the scan, in its method's own terms."""
    confidence: float | None = None
    """That stage's own, from 0 to 1, if it has one."""
    unrecognised: bool = False
    """Whether that stage was too unsure to give an anatomy term."""
    features: FeaturePair | None = None
    unsynthesised: Alignment | None = None
    spread: Image | None = None
    """The standard deviation of a synthesised scan."""

    def view(self, spacing_mm: float) -> Image:
        """The scan, as the affine puts it on the template's grid of this spacing."""
        return self.template.view_of(self.alignment.scan, self.alignment.affine, spacing_mm)

    def synthesised(self, scan: Image, spread: Image | None = None) -> "Pair":
        """With an image that all later stages see in place of the scan."""
        similarity = affine_similarity(self.template, scan, self.alignment.affine, self.alignment.view)
        alignment = replace(self.alignment, scan=scan, similarity=similarity)
        return replace(self, alignment=alignment, unsynthesised=self.alignment, spread=spread)


class Infer(Protocol):
    """Runs one of a model's networks: by a direct call, or in a Ray actor."""

    def __call__(self, network: str, patches: np.ndarray, /, **options: Any) -> np.ndarray:
        """Patches and outputs have the shape (N, channels, X, Y, Z). The option `seed` asks for a random sample."""


class Synthesiser(Protocol):
    def synthesise(self, pair: Pair, infer: Infer) -> Pair: ...


class Recogniser(Protocol):
    def study(self, template: Template, infer: Infer) -> Any:
        """Once for each template. The result is the `known` of the other two."""

    def mend(self, pair: Pair, known: Any, infer: Infer) -> Pair:
        """Improve the alignment, before anything depends on it."""

    def guide(self, pair: Pair, known: Any, infer: Infer) -> Pair:
        """Add the anatomy term."""


class FeatureExtractor(Protocol):
    def features(
        self, template: Template, alignment: Alignment | None, spacings_mm: Sequence[float], infer: Infer
    ) -> Pyramid:
        """Of the aligned scan, or of the template if there is none. The refiner works at `spacings_mm`."""


class Initialiser(Protocol):
    def predict(self, pair: Pair, infer: Infer, seed: int | None) -> Displacement: ...


class Refiner(Protocol):
    @property
    def spacings_mm(self) -> Sequence[float]:
        """The voxel sizes at which it compares images."""

    def refine(self, pair: Pair, start: Displacement | None) -> Displacement: ...
