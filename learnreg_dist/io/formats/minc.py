"""MINC 1 and 2, through nibabel. Their space is RAS."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from nibabel.externals.netcdf import netcdf_file
from nibabel.minc1 import Minc1File
from nibabel.minc2 import Minc2File

from ..sources import LARGEST_BYTES, Source
from . import Foreign


@contextmanager
def _opened(source: Source) -> Iterator[Minc1File]:
    import h5py

    with source.open() as stream:
        is_first_version = stream.read(3) == b"CDF"
        stream.seek(0)
        is_plain = isinstance(stream, io.BufferedReader)  # both libraries seek much, which compressed data cannot bear
        content = stream if is_plain else io.BytesIO(stream.read(LARGEST_BYTES))
        if is_first_version:
            yield Minc1File(netcdf_file(content, mmap=False))
        else:
            with h5py.File(content) as file:
                yield Minc2File(file)


def read(source: Source) -> Foreign:
    with _opened(source) as file:
        names, sizes, affine, dtype = (
            list(file._dim_names),
            file.get_data_shape(),
            file.get_affine(),
            file.get_data_dtype(),
        )
        steps = file.get_zooms()
    others = [axis for axis, name in enumerate(names) if not name.endswith("space")]
    if affine.shape != (4, 4) or len(others) > 1:
        raise source.error(f"its axes are {', '.join(names)}, where three of space and perhaps one of time are needed")

    def volumes() -> Iterator[np.ndarray]:
        with _opened(source) as file:
            for number in range(sizes[others[0]] if others else 1):
                part = tuple(number if axis in others else slice(None) for axis in range(len(names)))
                yield file.get_scaled_data(part if others else ()).T

    in_space = [size for axis, size in enumerate(sizes) if axis not in others]
    shape, seconds = (*in_space[::-1], *(sizes[axis] for axis in others)), steps[others[0]] if others else None
    return Foreign(shape, affine[:, [2, 1, 0, 3]], dtype, volumes, seconds=seconds)
