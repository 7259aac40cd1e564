"""Register whole cohorts of brain MRI to a template.

The names in `__all__` are the public API. Every module below this one is internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import LearnregError, ScanError, UsageError
from .settings import (
    DictionarySettings,
    FeatureSettings,
    ForestSettings,
    MorphometrySettings,
    SegmentationSettings,
    Settings,
    TrainingSettings,
    VaeSettings,
)

if TYPE_CHECKING:
    from .workflows.applying import apply
    from .workflows.atlases import atlas
    from .workflows.demonstrating import demo
    from .workflows.exporting import export
    from .workflows.forgetting import forget
    from .workflows.mapping import morphometry
    from .workflows.planning import plan
    from .workflows.progress import Progress
    from .workflows.registering import register
    from .workflows.regressing import regress
    from .workflows.reporting import write_report
    from .workflows.segmenting import segment
    from .workflows.status import SubjectStatus, status
    from .workflows.training_examples import train_dictionary, train_forest
    from .workflows.training_features import train_features
    from .workflows.training_momentum import train_momentum
    from .workflows.training_vae import train_vae

__all__ = [
    "DictionarySettings",
    "FeatureSettings",
    "ForestSettings",
    "LearnregError",
    "MorphometrySettings",
    "Progress",
    "ScanError",
    "SegmentationSettings",
    "Settings",
    "SubjectStatus",
    "TrainingSettings",
    "UsageError",
    "VaeSettings",
    "apply",
    "atlas",
    "demo",
    "export",
    "forget",
    "morphometry",
    "plan",
    "register",
    "regress",
    "segment",
    "status",
    "train_dictionary",
    "train_features",
    "train_forest",
    "train_momentum",
    "train_vae",
    "write_report",
]

_WORKFLOWS = {
    "Progress": "progress",
    "SubjectStatus": "status",
    "apply": "applying",
    "atlas": "atlases",
    "demo": "demonstrating",
    "export": "exporting",
    "forget": "forgetting",
    "morphometry": "mapping",
    "plan": "planning",
    "register": "registering",
    "regress": "regressing",
    "segment": "segmenting",
    "status": "status",
    "train_dictionary": "training_examples",
    "train_features": "training_features",
    "train_forest": "training_examples",
    "train_momentum": "training_momentum",
    "train_vae": "training_vae",
    "write_report": "reporting",
}


def __getattr__(name: str) -> Any:
    """A workflow is imported at its first use, since some bring in torch, Ray and numba."""
    if name not in _WORKFLOWS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".workflows.{_WORKFLOWS[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
