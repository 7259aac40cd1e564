"""What a momentum model is made of. The config is kept in the model's card."""

from dataclasses import dataclass, replace

from ...errors import UsageError
from ...optimisers.shooting import Kernel
from ..protocols import ModelConfig
from . import TrainingSettings

MOST_REGIONS = 512


@dataclass(frozen=True)
class Scale:
    """Prediction on one grid."""

    spacing_mm: float
    kernel_mm: tuple[float, ...]
    """Widths of the Gaussians that turn momentum into velocity."""
    time_steps: int
    patch: int
    stride: int
    passes: int = 1
    """Predictions that are added into one momentum: the first, and its corrections (Yang, sec. 5.3)."""
    geodesics: int = 1
    """Geodesics, of `passes` predictions each, that are composed."""
    correction_network: bool = False
    """Whether corrections have a network of their own."""

    def __post_init__(self) -> None:
        numbers = self.spacing_mm, self.time_steps, self.stride, self.passes, self.geodesics
        if min(*numbers, *self.kernel_mm) <= 0 or not self.kernel_mm or self.stride > self.patch:
            raise ValueError(f"sizes must be above 0, and the stride at most the patch: {self}")

    @property
    def kernel(self) -> Kernel:
        return Kernel(tuple(sigma / self.spacing_mm for sigma in self.kernel_mm))


@dataclass(frozen=True)
class Step:
    """One use of one network."""

    scale: Scale
    network: str
    corrects: bool
    """Whether the output adds to the momentum so far, rather than starting a new geodesic."""


@dataclass(frozen=True)
class MomentumConfig(ModelConfig):
    scales: tuple[Scale, ...]
    architecture: str = "compact"
    output: str = "momentum"
    width: int = 32
    dropout: float = 0.1
    prune: bool = True
    regions: int = 0
    """How many regions the anatomy network tells apart; 0 if the model has no such network."""
    guided: bool = False
    """Whether it is shown the force of a segmenter's labels."""

    def __post_init__(self) -> None:
        if self.architecture not in ("compact", "thesis"):
            raise ValueError(f"unknown architecture {self.architecture!r}")
        if self.output not in ("momentum", "velocity", "displacement"):
            raise ValueError(f"unknown output {self.output!r}")
        if not self.scales or not 0 < self.width <= 1024 or not 0 <= self.dropout < 1:
            raise ValueError("a config needs a scale, a width from 1 to 1024, and a dropout from 0 to below 1")
        if not 0 <= self.regions <= MOST_REGIONS:
            raise ValueError(f"the anatomy network takes up to {MOST_REGIONS} regions")
        for scale in self.scales:
            if scale.patch % 8 != (0 if self.architecture == "compact" else 7):
                raise ValueError(f"the {self.architecture} architecture cannot take patches of {scale.patch}")

    @property
    def wants_segmenter(self) -> bool:
        return self.guided

    @property
    def sees_anatomy(self) -> bool:
        return self.guided or self.regions > 0

    def has_role(self, role: str) -> bool:
        return role != "anatomy" or self.regions > 0

    def steps(self) -> list[Step]:
        return [
            Step(scale, f"scale{number}" + "-correction" * (turn > 0 and scale.correction_network), turn > 0)
            for number, scale in enumerate(self.scales)
            for _ in range(scale.geodesics)
            for turn in range(scale.passes)
        ]


COARSE = Scale(4.0, (3.0, 6.0, 14.0), time_steps=2, patch=48, stride=44, geodesics=3)
FINE = Scale(2.0, (1.5, 4.0), time_steps=1, patch=32, stride=30, geodesics=3)
THESIS = replace(COARSE, patch=15, stride=14)


def config_for(settings: TrainingSettings, regions: int = 0) -> MomentumConfig:
    """LDDMM targets exist at one scale, so a model that is trained on them alone has that one."""
    scales: tuple[Scale, ...] = (THESIS,) if settings.architecture == "thesis" else (COARSE, FINE)
    width, dropout = (64, 0.2) if settings.architecture == "thesis" else (MomentumConfig.width, MomentumConfig.dropout)
    try:
        if settings.chosen_loss == "targets":
            scales = (replace(scales[0], time_steps=4, passes=2, geodesics=1, correction_network=True),)
        if settings.passes is not None:
            scales = (replace(scales[0], passes=settings.passes), *scales[1:])
        if settings.stride is not None:
            scales = tuple(replace(scale, stride=settings.stride) for scale in scales)
        width = width if settings.width is None else settings.width
        parts = settings.architecture, settings.output, width, dropout, settings.prune
        return MomentumConfig(scales, *parts, regions, guided=bool(settings.segmenter))
    except ValueError as error:
        raise UsageError(str(error)) from None
