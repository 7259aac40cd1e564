"""The presets, as versioned data, and the released weights. A store keeps the version that it was made with."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..methods.protocols import Parameters
from ..settings import Settings

FOLDER = Path(__file__).parent


def released_model(checksum: str) -> Path | None:
    """The folder of the weights with this checksum, if any release has bundled them."""
    folder = FOLDER / "weights" / checksum[:12]
    return folder if checksum and folder.is_dir() else None


@dataclass(frozen=True)
class Presets:
    version: int
    data: dict[str, Any]

    @classmethod
    def load(cls, version: int | None = None) -> "Presets":
        """By default, the newest."""
        versions = sorted(int(path.stem[1:]) for path in FOLDER.glob("v*.toml"))
        if version not in (None, *versions):
            raise UsageError(
                f"the presets' version is {version}, and this learnreg has up to {versions[-1]}; upgrade it"
            )
        version = version or versions[-1]
        return cls(version, tomllib.loads((FOLDER / f"v{version}.toml").read_text(encoding="utf-8")))

    @property
    def bundled(self) -> Path:
        return FOLDER / "weights" / self.data["model"][:12]

    @property
    def segmenter(self) -> Path:
        """Version 1 has none of its own."""
        return FOLDER / "weights" / (self.data.get("segmenter") or Presets.load().data["segmenter"])[:12]

    def refiner_cost(self, settings: Settings) -> float:
        return self.data["presets"][settings.preset].get("refiner_cost", 1.0)

    def parameters(self, settings: Settings, model: str | None, *, guided: bool = False) -> Parameters:
        """`model` is the checksum of the model that predicts, and `guided` says whether there is a segmenter."""
        preset, refiner = self.data["presets"][settings.preset], settings.refiner
        schedules = (self.data["schedules"] | preset.get("schedules", {})).get(refiner, {})

        def levels(name: str) -> list[dict[str, Any]]:
            return [self.data["levels"][refiner] | level for level in schedules.get(name, ())]

        if settings.metric != "lncc" or settings.features:
            special = plain = "other_metrics"
        elif model == self.data["model"] and guided == ("segmenter" in self.data):
            special, plain = "after_bundled", "default"
        else:
            special, plain = "guided" if guided else "default", "default"
        return Parameters(
            metric=settings.metric,
            samples=settings.samples,
            weighting=settings.weighting,
            schedule=levels(special) or levels("default"),
            schedule_for_reversed=levels("inverted"),
            schedule_for_redrawn=levels("redrawn") if special == "after_bundled" else (),
            schedule_for_unrecognised=levels(plain),
            coarse_geodesics=preset.get("coarse_geodesics") if special == "after_bundled" else None,
            # A refiner does the work of a model's finer scales better, and sooner.
            fine_geodesics=preset.get("fine_geodesics") if refiner == "none" else 0,
        )
