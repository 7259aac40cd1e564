"""MetaImage (`.mha`, and `.mhd` beside its voxels), through SimpleITK, which is an extra."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..sources import Source
from . import LPS_TO_RAS, UNORIENTED, Foreign

_ORIENTATION = re.compile(rb"^\s*(TransformMatrix|Orientation|Rotation)\s*=", re.MULTILINE)


def read(source: Source) -> Foreign:
    try:
        import SimpleITK as sitk
    except ImportError:
        raise source.error("reading MetaImage needs SimpleITK: pip install SimpleITK") from None

    def reader_of(path: Path) -> Any:
        reader = sitk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
        return reader

    with source.on_disk() as path, source.open() as stream:
        header, is_oriented = reader_of(path), _ORIENTATION.search(stream.read(2**14))
    if (axes := header.GetDimension()) < 3:
        raise source.error("a 2D image, where a 3D volume is needed")
    lps, components = np.eye(4), header.GetNumberOfComponents()
    lps[:3, :3] = (np.reshape(header.GetDirection(), (axes, axes)) * header.GetSpacing())[:3, :3]
    lps[:3, 3] = header.GetOrigin()[:3]

    def volumes() -> Iterator[np.ndarray]:
        with source.on_disk() as path:
            values = sitk.GetArrayFromImage(reader_of(path).Execute())
        values = np.moveaxis(values, -1, 0) if components > 1 else values
        yield from (each.T for each in values.reshape(-1, *values.shape[-3:]))

    shape = (*header.GetSize(), *[components] * (components > 1))
    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1, 1], header.GetPixelID())).dtype
    seconds = header.GetSpacing()[3] if axes > 3 else None
    return Foreign(shape, LPS_TO_RAS @ lps, dtype, volumes, [UNORIENTED] * (not is_oriented), seconds, components == 3)
