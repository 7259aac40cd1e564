"""The optimisers that refine a prediction. They need no model."""

from ..citations import BEG, VERCAUTEREN, WU_2016
from ..declaration import Method, Role


def _refiner(kind: str, summary: str, citation: str, metric: str, seconds: float, megabytes: float) -> Method:
    sentence = f"The deformation was optimised by {summary} {{cite}} on {metric}."
    role = Role(build=f"{__name__}.schedules:{kind}_refiner", sentence=sentence, seconds=seconds, megabytes=megabytes)
    return Method(kind=kind, summary=summary, citation=citation, roles={"refine": role})


METHODS = (
    _refiner("demons", "diffeomorphic Demons", VERCAUTEREN, "{metric}", 1.8, 3.3),
    _refiner("lddmm", "LDDMM geodesic shooting", BEG, "{metric}", 6.0, 0.0),
    _refiner("hammer", "HAMMER key-point matching", WU_2016, "normalised correlation", 12.0, 0.0),
)
