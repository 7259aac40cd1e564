"""What all subjects of a run share, and what one subject carries from stage to stage."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..formats.cohort import Subject
from ..geometry import Grid, Image
from ..learning.design import Design, Step
from ..learning.examples.design import ExampleDesign, ForestDesign
from ..learning.features.design import FeatureDesign
from ..learning.lesions.design import LowRankDesign, VaeDesign
from ..registration.alignment import Alignment
from ..registration.preparation import Template
from ..registration.recipes import Recipe
from ..settings import Settings
from ..store.cohort import CohortStore


@dataclass(frozen=True, eq=False)
class Job:
    store: CohortStore
    template: Template
    settings: Settings
    recipe: Recipe
    predictor: Design | ExampleDesign | None = None
    features: FeatureDesign | None = None
    synthesis: ForestDesign | VaeDesign | LowRankDesign | None = None

    @property
    def design(self) -> Design | None:
        return self.predictor if isinstance(self.predictor, Design) else None

    @property
    def examples(self) -> ExampleDesign | None:
        return self.predictor if isinstance(self.predictor, ExampleDesign) else None

    @property
    def forests(self) -> list[ForestDesign]:
        return [each for each in (self.predictor, self.synthesis) if isinstance(each, ForestDesign)]

    @property
    def feature_spacings(self) -> list[float]:
        return sorted({self.template.usable_spacing(each) for each in self.recipe.spacings_mm}) if self.features else []

    @property
    def steps(self) -> list[Step]:
        """A model's finer scales are left out where a refiner follows: it does their work better, and sooner."""
        if not self.design:
            return []
        coarse, *finer = self.design.scales
        if self.recipe.schedule:
            finer = []
        elif self.settings.preset == "fast":
            finer = [replace(each, geodesics=1) for each in finer]
        return replace(self.design, scales=(coarse, *finer)).steps()


@dataclass(frozen=True, eq=False)
class Aligned:
    subject: Subject
    alignment: Alignment
    scan_grid: Grid
    warnings: list[str]
    inputs: list[dict[str, Any]]
    started: float
    blurred: dict[float, Image] = field(default_factory=dict)
    """The scan for each of the model's scales."""
    original: Image | None = None
    """The scan as it was, if the alignment's has been synthesised."""
    spread: Image | None = None
    """The standard deviation of a synthesised scan."""
