"""How scans are registered. Each default is written here once; the command line and the API both read it."""

from dataclasses import dataclass

from .errors import UsageError
from .methods import table
from .options import Options, option

PRESETS = ("fast", "balanced", "accurate")
METRICS = ("lncc", "ssd", "mi")
UNCERTAINTIES = ("dropout", "hessian")
TIMEOUT_MINUTES = 60.0
"""For one attempt at one subject."""


def _refiners() -> list[str]:
    return [*table.kinds_for("refine"), "none"]


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """How scans are registered.

    Parameters
    ----------
    preset : {"fast", "balanced", "accurate"}
        ``fast`` is the network's prediction without refinement. The others refine it by Demons.
    init : str or path
        What predicts the deformation: ``bundled``, ``none``, or the folder of a trained model.
    anatomy : str or path, optional
        The segmenter whose labels guide the registration: ``bundled``, ``none``, or the folder of a trained one. By
        default the bundled one, if the model that predicts was trained with a segmenter.
    refine : {"demons", "lddmm", "hammer", "none"}, optional
        Overrides the preset's refiner.
    metric : {"lncc", "ssd", "mi"}
        What the refiner compares: local correlation, squared difference or mutual information.
    features : path, optional
        A feature model. The refiner then compares its features, not intensities.
    synthesis : path, optional
        A model that changes each scan before it is matched: a VAE, a dictionary or forests.
    weighting : bool
        Whether the metric counts for less where a VAE's quasi-normal images disagree.
    uncertainty : {"dropout", "hessian"}, optional
        Also estimate how far the result can be trusted at each point.
    samples : int
        Drawn for dropout uncertainty, and from a VAE.
    modes : int
        Of the Hessian, for Hessian uncertainty.

    Examples
    --------
    >>> Settings(preset="fast").refiner
    'none'
    """

    preset: str = option("balanced", "`fast` is the prediction alone.", choices=PRESETS)
    init: str = option("bundled", "The model that predicts.", model=("bundled", "none"))
    anatomy: str | None = option(None, "The segmenter whose labels guide it.", model=("bundled", "none"))
    refine: str | None = option(None, "Overrides the preset's refiner.", choices=_refiners)
    metric: str = option("lncc", "What the refiner compares.", choices=METRICS)
    features: str | None = option(None, "Refine on learned features.", model=())
    synthesis: str | None = option(None, "Take lesions out, or give scans the template's appearance.", model=())
    weighting: bool = option(True, "Match less where a VAE is unsure.")
    uncertainty: str | None = option(None, "Keep how far the result can be trusted.", choices=UNCERTAINTIES)
    samples: int = option(8, "For dropout, and for a VAE.")
    modes: int = option(600, "For the Hessian.")

    def __post_init__(self) -> None:
        super().__post_init__()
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
        """The refiner that runs, or ``none``."""
        return self.refine or ("none" if self.preset == "fast" else "demons")
