"""What a momentum model is made of. The design is kept in the model's card."""

from dataclasses import dataclass
from typing import Any, Literal

from ..registration.shooting import Kernel

Architecture = Literal["compact", "thesis"]
Output = Literal["momentum", "velocity", "displacement"]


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
class Design:
    scales: tuple[Scale, ...]
    architecture: Architecture = "compact"
    output: Output = "momentum"
    width: int = 48
    dropout: float = 0.1
    prune: bool = True

    def __post_init__(self) -> None:
        if self.architecture not in ("compact", "thesis"):
            raise ValueError(f"unknown architecture {self.architecture!r}")
        if self.output not in ("momentum", "velocity", "displacement"):
            raise ValueError(f"unknown output {self.output!r}")
        if not self.scales or not 0 < self.width <= 1024 or not 0 <= self.dropout < 1:
            raise ValueError("a design needs a scale, a width from 1 to 1024, and a dropout from 0 to below 1")
        for scale in self.scales:
            if scale.patch % 8 != (0 if self.architecture == "compact" else 7):
                raise ValueError(f"the {self.architecture} architecture cannot take patches of {scale.patch}")

    def steps(self) -> list[Step]:
        return [
            Step(scale, f"scale{number}" + "-correction" * (turn > 0 and scale.correction_network), turn > 0)
            for number, scale in enumerate(self.scales)
            for _ in range(scale.geodesics)
            for turn in range(scale.passes)
        ]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Design":
        scales = tuple(Scale(**{**scale, "kernel_mm": tuple(scale["kernel_mm"])}) for scale in fields["scales"])
        return cls(**{**fields, "scales": scales})


COARSE = Scale(4.0, (4.0, 8.0, 16.0), time_steps=3, patch=48, stride=44, passes=3)
FINE = Scale(2.0, (2.0, 5.0), time_steps=1, patch=32, stride=30, geodesics=3)
