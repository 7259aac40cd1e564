"""Formats that other libraries read: DICOM, NRRD, MetaImage and MINC. Each converts to RAS millimetres at its edge."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
UNORIENTED = "the header gives no orientation: voxel sizes alone place the scan, and left and right are unknown"


@dataclass(frozen=True, eq=False)
class Foreign:
    """What such a file's header says, and how to get its voxels."""

    shape: tuple[int, ...]
    """The three axes of space come first."""
    voxel_to_world: np.ndarray
    dtype: np.dtype
    volumes: Callable[[], Iterator[np.ndarray]]
    warnings: list[str] = field(default_factory=list)
    seconds: float | None = None
    """Between volumes."""
    is_vector: bool = False
