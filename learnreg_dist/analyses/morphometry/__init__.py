"""Population maps, and a linear model at each voxel."""

from dataclasses import dataclass

from ...errors import UsageError
from ...options import Options, option


@dataclass(frozen=True, kw_only=True)
class MorphometrySettings(Options):
    """Which subjects are mapped, and the linear model.

    Parameters
    ----------
    test : sequence of str
        Columns of the covariates whose effects are mapped. With none named, the model has and tests them all.
    adjust : sequence of str
        Columns that are in the model, and are not tested.
    icv : bool
        Whether the model allows for each scan's intracranial volume, as the segmenter measures it.
    categorical : sequence of str
        Columns whose numbers are codes of groups. Text always is.
    map : {"jacobian", "scan"}
        What the model explains: the log Jacobian determinant, or the warped scan.
    absolute : bool
        Whether Jacobians keep the affine's change of volume, and so the size of the brain.
    smoothing_mm : float
        Full width at half maximum of the blur before the model.
    spacing_mm : float
        Size of the model's voxels.
    permutations, seed : int
        For the corrected p.
    include_flagged : bool
        Whether subjects that quality control flags are kept.
    """

    test: tuple[str, ...] = option((), "Map this column's effect. By default, every column's.")
    adjust: tuple[str, ...] = option((), "Allow for this column, without a map.")
    icv: bool = option(False, "Allow for the intracranial volume, which the segmenter measures.")
    categorical: tuple[str, ...] = option((), "This column's numbers are codes of groups.")
    map: str = option("jacobian", "What the model explains.", choices=("jacobian", "scan"))
    absolute: bool = option(False, "Keep the size of the brain in the Jacobians.")
    smoothing_mm: float = option(6.0, "Full width at half maximum, before the model.")
    spacing_mm: float = option(2.0, "Of the model's voxels.")
    permutations: int = option(1000, "For the corrected p.")
    seed: int = option(0, "Of the permutations.")
    include_flagged: bool = option(False, "Keep the subjects that quality control flags.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("test", "adjust", "categorical"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        if self.adjust and not self.test:
            raise UsageError("columns to adjust for need a column to test")
        if not (0 <= self.smoothing_mm <= 100 and 0 < self.spacing_mm <= 100) or self.seed < 0:
            raise UsageError("the smoothing must be from 0 to 100 mm, the spacing above 0, and the seed 0 or more")
        if self.permutations < 19:
            raise UsageError("a corrected p of 0.05 needs at least 19 permutations")
