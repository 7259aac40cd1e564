"""The one volume by which a series is aligned."""

from contextlib import closing
from itertools import islice

import numpy as np

from ..geometry import Image
from .headers import Header
from .volumes import scaled, stored_volumes

_VOLUMES_READ = 10
_NEARLY_AS_BRIGHT = 0.85
_FEWEST_SLICES = 4


def reference_volume(header: Header) -> Image:
    """The mean of the brightest among the first volumes, as those of b = 0 are. Gaps become background."""
    if min(header.grid.shape) < _FEWEST_SLICES:
        raise header.source.error(f"too few slices to align ({' × '.join(map(str, header.grid.shape))})")
    with closing(stored_volumes(header)) as stored:  # type: ignore[type-var]
        volumes = [scaled(header, each) for each in islice(stored, _VOLUMES_READ)]
    for volume in volumes:
        if not (finite := np.isfinite(volume)).all():
            volume[~finite] = volume[finite].min(initial=0)
    brightness = np.array([np.abs(volume[::2, ::2, ::2]).mean() for volume in volumes])
    first, *others = (volumes[number] for number in np.flatnonzero(brightness >= _NEARLY_AS_BRIGHT * brightness.max()))
    return Image(header.grid, sum(others, first) / np.float32(1 + len(others)))
