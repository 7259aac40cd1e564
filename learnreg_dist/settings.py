"""What a user can choose. Each default is written here once; the command line and the API both read it."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import UsageError

PRESETS = ("fast", "balanced", "accurate")
REFINERS = ("demons", "lddmm", "hammer", "none")
METRICS = ("lncc", "ssd", "mi")
FEATURE_KINDS = ("sae", "isa", "pca", "kmeans")
WEIGHTINGS = ("sparse", "nonlocal")
UNCERTAINTIES = ("dropout", "hessian")

FUSIONS = ("patches", "majority")
MAPS = ("jacobian", "scan")
AGE_UNITS = ("years", "months", "days")
ATLAS_ROUNDS = 4
TIMEOUT_MINUTES = 60.0
"""For one attempt at one subject."""


def require_one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise UsageError(f"unknown {name} {value!r}; choose from {', '.join(str(each) for each in choices if each)}")


def _one_of(choices: tuple[str, ...], default: str | None) -> Any:
    """A field with a fixed set of values. The schema of job files lists them."""
    return field(default=default, metadata={"choices": choices})


def _folder(default: str | None, *or_words: str) -> Any:
    """A field that names a model. In a job file it is relative to that file."""
    return field(default=default, metadata={"folder_unless": or_words})


def _require_choices(settings: Any) -> None:
    for each in fields(settings):
        if "choices" in each.metadata and (value := getattr(settings, each.name)) != each.default:
            require_one_of(each.name, value, each.metadata["choices"])


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a cohort is registered. A field left at None follows the preset."""

    preset: str = _one_of(PRESETS, "balanced")
    init: str = _folder("bundled", "bundled", "none")
    """`bundled`, `none`, or the folder of a momentum model, a dictionary or forests."""
    refine: str | None = _one_of(REFINERS, None)
    metric: str = _one_of(METRICS, "lncc")
    features: str | None = _folder(None)
    """The folder of a feature model. The refiner then compares its features, not intensities."""
    synthesis: str | None = _folder(None)
    """The folder of a model that changes each scan before it is matched: a VAE, a dictionary or forests."""
    weighting: bool = True
    """Whether the metric counts for less where a VAE's quasi-normal images disagree."""
    uncertainty: str | None = _one_of(UNCERTAINTIES, None)
    samples: int = 8
    """Samples of the network for `uncertainty="dropout"`, and of a VAE."""
    modes: int = 600
    """Of the Hessian, for `uncertainty="hessian"`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "init", str(self.init))
        for name in ("features", "synthesis"):
            object.__setattr__(self, name, None if getattr(self, name) is None else str(getattr(self, name)))
        _require_choices(self)
        if self.uncertainty == "dropout" and self.init == "none":
            raise UsageError("dropout uncertainty samples the network, so init cannot be none")
        if self.features is not None and self.refiner == "none":
            raise UsageError("features are for a refiner, and there is none; choose one, or another preset")
        if self.samples < 2:
            raise UsageError("a variance needs at least 2 samples")
        if self.modes < 1:
            raise UsageError("the Hessian needs at least 1 mode")

    @property
    def refiner(self) -> str:
        return self.refine or ("none" if self.preset == "fast" else "demons")


@dataclass(frozen=True, kw_only=True)
class SegmentationSettings:
    """How atlases label a subject."""

    fusion: str = _one_of(FUSIONS, "patches")
    refine: bool = True
    """Whether each atlas, once carried through the template, is refined against the subject."""

    def __post_init__(self) -> None:
        _require_choices(self)


@dataclass(frozen=True, kw_only=True)
class MorphometrySettings:
    """Which subjects are mapped, and the linear model. With no columns named, it has and tests them all."""

    test: tuple[str, ...] = ()
    adjust: tuple[str, ...] = ()
    """Columns that are in the model, and are not tested."""
    categorical: tuple[str, ...] = ()
    """Columns whose numbers are codes of groups. Text always is."""
    map: str = _one_of(MAPS, "jacobian")
    absolute: bool = False
    """Whether Jacobians keep the affine's change of volume, and so the size of the head."""
    smoothing_mm: float = 6.0
    """Full width at half maximum."""
    spacing_mm: float = 2.0
    permutations: int = 1000
    seed: int = 0
    include_flagged: bool = False

    def __post_init__(self) -> None:
        for name in ("test", "adjust", "categorical"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        _require_choices(self)
        if self.adjust and not self.test:
            raise UsageError("columns to adjust for need a column to test")
        if not (0 <= self.smoothing_mm <= 100 and 0 < self.spacing_mm <= 100) or self.seed < 0:
            raise UsageError("the smoothing must be from 0 to 100 mm, the spacing above 0, and the seed 0 or more")
        if self.permutations < 19:
            raise UsageError("a corrected p of 0.05 needs at least 19 permutations")


def _require_course(minutes: float, validation: float, seed: int) -> None:
    if not 0 < minutes < 1e6 or not 0 <= validation < 1 or seed < 0:
        raise UsageError("minutes must be above 0, validation from 0 to below 1, and the seed 0 or more")


@dataclass(frozen=True, kw_only=True)
class FeatureSettings:
    """How features are learned. A field left at None follows the kind. Sizes are in voxels."""

    kind: str = _one_of(FEATURE_KINDS, "sae")
    minutes: float = 5.0
    patch: int | None = None
    window: int | None = None
    """Size of the first layer's filters, for `sae` and `isa`."""
    pool: int | None = None
    """For `sae` the size of the max pooling; for `isa` the stride of the window."""
    hidden: tuple[int, ...] | None = None
    """Units in each layer: nodes, subspaces, components or centroids."""
    channels: int | None = None
    """How many channels the features are cut to for matching."""
    sparsity: float | None = None
    """The mean activation that `sae` aims at."""
    patches: int = 9000
    """Patches drawn from each scan."""
    validation: float = 0.1
    seed: int = 0
    credit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", None if self.hidden is None else tuple(self.hidden))
        _require_choices(self)
        _require_course(self.minutes, self.validation, self.seed)
        if self.patches < 100:
            raise UsageError("at least 100 patches must be drawn from each scan")


@dataclass(frozen=True, kw_only=True)
class VaeSettings:
    """How the encoder-decoder that removes lesions is trained."""

    minutes: float = 20.0
    width: int = 24
    validation: float = 0.1
    seed: int = 0
    credit: str = ""

    def __post_init__(self) -> None:
        _require_course(self.minutes, self.validation, self.seed)
        if not 0 < self.width <= 1024:
            raise UsageError("the width must be from 1 to 1024")


@dataclass(frozen=True, kw_only=True)
class DictionarySettings:
    """How a dictionary is made and used."""

    minutes: float = 5.0
    """Not used: a dictionary takes as long as registering its scans does."""
    weights: str = _one_of(WEIGHTINGS, "sparse")
    """How training patches are mixed: by a non-negative LASSO, or as a non-local mean."""
    extend: str | None = _folder(None)
    """A dictionary whose scans the new one holds too. They are not registered again."""
    labels: bool = True
    """Whether scans are registered by their labels, where they and the template have any."""
    validation: float = 0.0
    seed: int = 0
    credit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "extend", None if self.extend is None else str(self.extend))
        _require_choices(self)
        _require_course(self.minutes, self.validation, self.seed)


@dataclass(frozen=True, kw_only=True)
class ForestSettings:
    """How the forests are grown."""

    minutes: float = 5.0
    age_groups: tuple[float, ...] = (0.5, 3.0, 6.0, 9.0, 12.0)
    """In months. Each scan joins the nearest, if the scans have ages."""
    trees: int = 24
    """For each forest, if the time allows."""
    samples: int = 100_000
    """Voxels that a tree learns from."""
    features: int = 300
    """Features that a tree chooses from."""
    labels: bool = True
    """Whether scans are registered by their labels, where they and the template have any."""
    validation: float = 0.1
    seed: int = 0
    credit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "age_groups", tuple(sorted(self.age_groups)))
        _require_course(self.minutes, self.validation, self.seed)
        if not self.age_groups or not all(0 <= age < 1e4 for age in self.age_groups):
            raise UsageError("age groups must be months, 0 or more, and there must be one at least")
        if self.trees < 1 or self.samples < 100 or self.features < 30:
            raise UsageError("a forest needs at least 1 tree, 100 samples and 30 features")


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """How a momentum model is trained. A field left at None follows the architecture."""

    minutes: float = 30.0
    pairs: str = _one_of(("image", "atlas"), "image")
    """`image` pairs the scans with each other, and gives a model for any template. `atlas` pairs them with one."""
    loss: str | None = _one_of(("both", "targets", "deformation"), None)
    """`targets` copies LDDMM's momenta; `deformation` scores the shot result; `both` starts with the first."""
    labels: bool = True
    """Whether the scans' labels, where they have any, steer the training."""
    anatomy: bool = False
    """Whether a network first learns to recognise the labelled regions, and then guides prediction and refinement."""
    start: str | None = _folder(None, "bundled")
    """`bundled`, or a momentum model of the same design, whose weights are trained further."""
    cross_contrast: bool = False
    architecture: str = _one_of(("compact", "thesis"), "compact")
    output: str = _one_of(("momentum", "velocity", "displacement"), "momentum")
    passes: int | None = None
    width: int | None = None
    stride: int | None = None
    prune: bool = True
    validation: float = 0.1
    seed: int = 0
    credit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", None if self.start is None else str(self.start))
        _require_choices(self)
        _require_course(self.minutes, self.validation, self.seed)
        if self.output != "momentum" and self.chosen_loss != "targets":
            raise UsageError(f"a model that predicts {self.output} can be trained on targets only")
        if self.anatomy and (not self.labels or self.architecture != "compact" or self.chosen_loss != "deformation"):
            raise UsageError("the anatomy network needs labels, the compact architecture and the loss `deformation`")

    @property
    def chosen_loss(self) -> str:
        if self.anatomy and self.loss is None:
            return "deformation"
        return self.loss or ("both" if (self.architecture, self.output) == ("compact", "momentum") else "targets")
