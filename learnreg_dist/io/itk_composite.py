"""A whole transform as an ITK composite in HDF5: an affine and a displacement field, in LPS millimetres."""

import io
from typing import Any

import numpy as np
from isal import isal_zlib

from ..geometry import Affine, Displacement, Warp
from ..geometry.displacement import to_steps
from .itk import field_grid
from .places import Place
from .volumes import transposed, whole_or_absent

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_STEP_MM = 1 / 64  # rounding to it moves a point by 0.014 mm at most
_CHUNK_VALUES = 2**20


def _add_affine(group: Any, affine: Affine) -> None:
    lps = _RAS_TO_LPS @ affine.matrix @ _RAS_TO_LPS
    group["TransformFixedParameters"] = np.zeros(3)
    group["TransformParameters"] = np.concatenate([lps[:3, :3].ravel(), lps[:3, 3]])


def _add_field(group: Any, field: Displacement) -> None:
    """The chunks are shuffled and deflated here, since ISA-L does that six times as fast as HDF5's zlib."""
    field = field.resampled(field_grid(field.grid))
    grid, lps = field.grid, _RAS_TO_LPS @ field.grid.voxel_to_world
    directions = (lps[:3, :3] / grid.spacing).ravel()
    group["TransformFixedParameters"] = np.concatenate([grid.shape, lps[:3, 3], grid.spacing, directions])

    size = field.vectors.size
    chunk = min(size, _CHUNK_VALUES)
    values = np.zeros(size + -size % chunk, "<f4")
    for axis, component in enumerate(field.vectors):
        rounded = to_steps(component * np.float32(_RAS_TO_LPS[axis, axis]), _STEP_MM)
        transposed(rounded, values[axis:size:3].reshape(grid.shape[::-1]))
    stored = group.create_dataset(
        "TransformParameters", (size,), values.dtype, chunks=(chunk,), shuffle=True, compression="gzip"
    )
    for start in range(0, size, chunk):
        shuffled = np.ascontiguousarray(values[start : start + chunk].view(np.uint8).reshape(-1, 4).T)
        stored.id.write_direct_chunk((start,), isal_zlib.compress(shuffled.data, 1))


def write_composite(path: Place, *parts: Affine | Displacement) -> None:
    """The parts are given in the order in which they move a fixed point. Beyond its grid ITK takes a field for 0."""
    import h5py

    content = io.BytesIO()  # HDF5 cannot recover from a full disk, so it never meets one
    with h5py.File(content, "w") as file:

        def add(number: int, kind: str) -> h5py.Group:
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[f"{kind}_double_3_3"], dtype=h5py.string_dtype("ascii"))
            return group

        add(0, "CompositeTransform")
        for number, part in enumerate(reversed(parts), 1):  # ITK applies the last one first
            if isinstance(part, Affine):
                _add_affine(add(number, "AffineTransform"), part)
            else:
                _add_field(add(number, "DisplacementFieldTransform"), part)
    with whole_or_absent(path) as partial:
        partial.write_bytes(content.getbuffer())


def write_warp(path: Place, warp: Warp, *, inverse: bool = False) -> None:
    """Either way the field lies in the fixed image's space, around its brain."""
    if inverse:
        write_composite(path, warp.affine.inverse(), warp.residual.inverse(warp.residual.image_grid()))
    else:
        write_composite(path, warp.residual, warp.affine)
