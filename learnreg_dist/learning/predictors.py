"""What answers patches, for each kind of model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .examples.design import DictionaryDesign, ForestDesign
from .examples.dictionary import Dictionary
from .examples.forest import Forests
from .lesions.design import LowRankDesign, VaeDesign
from .lesions.low_rank import LowRank
from .lesions.vae import Vae
from .networks import Predictor

_PREDICTORS: dict[type, Any] = {
    DictionaryDesign: Dictionary,
    ForestDesign: Forests,
    VaeDesign: Vae,
    LowRankDesign: LowRank,
}


def predictor_of(design: Any, weights: Mapping[str, np.ndarray], device: str = "cpu") -> Any:
    """It has the names of its `networks`, and is called with one of them and a batch of patches."""
    return _PREDICTORS.get(type(design), Predictor)(design, weights, device)
