"""nibabel images, at the edge of the public API."""

import os
from typing import Any

import nibabel
import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.spatialimages import SpatialImage

from ..errors import UsageError
from ..geometry import Grid
from .arguments import PathLike
from .headers import Header
from .places import place
from .sources import InMemory, Source, named
from .volumes import copy_meaning

ImageLike = PathLike | SpatialImage


def file_of(image: SpatialImage) -> str | None:
    """The file of an image that was loaded and not changed. Reading that spares holding a long series in memory."""
    path, proxy = image.get_filename(), image.dataobj
    if not path or image.in_memory or getattr(proxy, "file_like", None) != path or not os.path.isfile(path):  # noqa: PTH113
        return None
    stored: Any = nibabel.load(path)
    return path if stored.header == image.header and np.array_equal(stored.affine, image.affine) else None


def source_of(image: ImageLike, name: str) -> Source:
    """An image in memory is read as its file would be, so that it meets the same checks. `name` is for messages."""
    if isinstance(image, str | os.PathLike):
        return named(place(image))
    if not isinstance(image, SpatialImage):
        raise UsageError(f"{name} must be a path or a nibabel image, not {type(image).__name__}")
    if path := file_of(image):
        return Source(path)
    values = np.asanyarray(image.dataobj)
    values = values.astype({"bool": np.uint8, "float16": np.float32}.get(values.dtype.name, values.dtype), copy=False)
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    copy = nibabel.Nifti2Image(values, affine, dtype=values.dtype)
    if isinstance(header := image.header, nibabel.Nifti1Header):
        copy.header["xyzt_units"], copy.header["pixdim"][4:] = header["xyzt_units"], header["pixdim"][4:]
        for key in ("intent_code", "intent_p1", "intent_p2", "intent_p3"):
            copy.header[key] = header[key]
        if np.allclose(header.get_best_affine(), affine):  # else the affine was changed, and the header is stale
            copy.header.set_qform(*header.get_qform(coded=True))
            copy.header["sform_code"] = header["sform_code"]
    elif isinstance(header, MGHHeader):
        copy.header["pixdim"][4] = header["tr"]
        copy.header.set_xyzt_units("mm", "msec")
    return InMemory(image.get_filename() or name, content=copy.to_bytes())


def as_nibabel(grid: Grid, array: np.ndarray, like: Header | None = None) -> nibabel.Nifti1Image:
    image = nibabel.Nifti1Image(array, grid.voxel_to_world, dtype=array.dtype)
    image.header.set_xyzt_units("mm")
    if like:
        copy_meaning(like, image.header)
    return image
