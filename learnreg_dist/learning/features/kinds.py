"""The network of each kind of features."""

from collections.abc import Callable

from .base import FeatureNetwork
from .baselines import Centroids, PrincipalComponents
from .design import FeatureDesign
from .isa import StackedSubspaces
from .sae import StackedAutoEncoder

KINDS: dict[str, Callable[[FeatureDesign], FeatureNetwork]] = {
    "sae": StackedAutoEncoder,
    "isa": StackedSubspaces,
    "pca": PrincipalComponents,
    "kmeans": Centroids,
}
