"""Arrays in the cohort store: one chunk each, so one file and one writer."""

import zlib
from itertools import pairwise
from typing import Any

import numpy as np

from .. import kernels
from ..geometry import Displacement
from ..geometry.displacement import STEP_MM, to_steps
from ..io.places import Place
from .documents import grid_from_json, grid_to_json, remove_partial_files, write_bytes

_LARGE_VOXELS, _COARSE_STEPS_MM = 2**21, (1 / 32, 1 / 64)
_MOST_FOLDS, _TRIALS = 500, 200


def write_array(path: Place, values: np.ndarray, *, by_bits: bool = False, **attributes: Any) -> None:
    """Nothing is deleted, and each file is replaced whole, so writing the same array again can do no harm.

    `by_bits` packs numbers near 0 better.
    """
    import zarr  # here, since `status` has no use for it
    from zarr.codecs import BloscCodec

    values, files = np.ascontiguousarray(values), dict[str, Any]()
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        data=values,
        chunks=values.shape,
        chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each axis
        compressors=BloscCodec(
            cname="zstd", clevel=1, shuffle="bitshuffle" if by_bits else "shuffle", blocksize=2**20 * by_bits
        ),
        attributes={**attributes, "crc32": zlib.crc32(values.data)},
        config={"write_empty_chunks": True},
    )
    remove_partial_files(path)
    for name, content in files.items():
        write_bytes(path / name, content.to_bytes())


def read_array(path: Place) -> tuple[np.ndarray, dict[str, Any]]:
    """Raises `ValueError` for any damage. Zarr reads a lost chunk as zeros, which would pass for the identity."""
    import zarr
    from zarr.buffer.cpu import Buffer

    try:
        files: dict[str, Any] = {"zarr.json": Buffer.from_bytes((path / "zarr.json").read_bytes())}
        array = zarr.open_array(zarr.storage.MemoryStore(files), mode="r+")
        chunk = array.metadata.encode_chunk_key((0,) * array.ndim)
        files[chunk] = Buffer.from_bytes((path / chunk).read_bytes())
        values, attributes = np.ascontiguousarray(array[...]), dict(array.attrs)
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise ValueError(f"{path} cannot be read ({error})") from None
    if zlib.crc32(values.data) != attributes.get("crc32"):
        raise ValueError(f"{path} does not match its checksum")
    return values, attributes


def _rounded_around(field: Displacement, vectors: np.ndarray, cell: np.ndarray, step_mm: float) -> bool:
    """Round a folded cell's corners up or down in other ways, until neither it nor a neighbour folds."""
    corners = np.s_[:, *(slice(at, at + 2) for at in cell)]
    around = vectors[:, *(slice(max(at - 1, 0), at + 3) for at in cell)]
    grid, chance = field.grid.box((0, 0, 0), around.shape[1:]), np.random.default_rng(0)
    for _ in range(_TRIALS):
        vectors[corners] = np.floor(field.vectors[corners] / step_mm + chance.random((3, 2, 2, 2))) * step_mm
        if kernels.least_corner_determinant(Displacement(grid, around).in_voxels()).min() > 0:
            return True
    return False


def coarsened(field: Displacement) -> Displacement:
    """A large field in the coarsest steps that fold no cell. No number moves by a whole step, and few by over half."""
    for step_mm in _COARSE_STEPS_MM if field.vectors[0].size >= _LARGE_VOXELS else ():
        trial = Displacement(field.grid, to_steps(field.vectors.copy(), step_mm))
        folded = np.flatnonzero(kernels.least_corner_determinant(trial.in_voxels()) <= 0)
        cells = np.column_stack(np.unravel_index(folded, field.grid.shape))
        if len(cells) <= _MOST_FOLDS and all(_rounded_around(field, trial.vectors, cell, step_mm) for cell in cells):
            return trial
    return field


def _between(even: np.ndarray, count: int) -> np.ndarray:
    """Mean of the two neighbours of each odd voxel on the first axis, rounded down. The last may have one alone."""
    total = even[:count].copy(order="K")
    total[: len(even) - 1] += even[1:]
    total[len(even) - 1 :] *= 2
    total >>= 1
    return total


def _coarse_part(numbers: np.ndarray) -> np.ndarray:
    return numbers[:, *(slice((size + 1) // 2) for size in numbers.shape[1:])]


def _split(numbers: np.ndarray) -> np.ndarray:
    """On each axis in turn: the even voxels, then what the odd ones have beyond the mean of their neighbours."""
    for axis in (1, 2, 3):
        along, numbers = numbers.swapaxes(0, axis), np.empty_like(numbers)
        even, odd = np.split(numbers.swapaxes(0, axis), [(len(along) + 1) // 2])
        even[...] = along[::2]
        np.subtract(along[1::2], _between(even, len(odd)), out=odd)
    return numbers


def _merged(numbers: np.ndarray) -> np.ndarray:
    for axis in (3, 2, 1):
        even, odd = np.split(numbers.swapaxes(0, axis), [(numbers.shape[axis] + 1) // 2])
        numbers = np.empty_like(numbers)
        along = numbers.swapaxes(0, axis)
        along[::2] = even
        np.add(odd, _between(even, len(odd)), out=along[1::2])
    return numbers


def write_field(path: Place, field: Displacement, *, split: bool = True) -> None:
    """Whole steps, less what their neighbours predict. A smooth field leaves numbers near 0, which pack well.

    Without `split`, it is written as the first version of the format has it.
    """
    numbers = field.in_steps().astype(np.int32)
    bits = np.bitwise_or.reduce(numbers, None)
    if step_mm := next((each for each in _COARSE_STEPS_MM if not bits % round(each / STEP_MM)), None):
        numbers //= round(step_mm / STEP_MM)
    numbers = _split(_narrowed(numbers, 2**11)) if split else numbers  # what follows grows a number eightfold at most
    differenced = _coarse_part(numbers) if split else numbers
    for axis in (1, 2, 3):
        along = differenced.swapaxes(0, axis)
        along[1:] -= along[:-1]
    narrow = _narrowed(numbers, 2**14)
    unsigned = (narrow << 1) ^ (narrow >> (8 * narrow.itemsize - 1))  # 0, -1, 1, -2 ... become 0, 1, 2, 3 ...
    attributes: dict[str, Any] = {"step_mm": step_mm or STEP_MM, "grid": grid_to_json(field.grid)} | (
        {"split": True} if split else {}
    )
    write_array(path, unsigned.view(f"u{narrow.itemsize}"), by_bits=True, **attributes)


def _narrowed(numbers: np.ndarray, bound: int) -> np.ndarray:
    return numbers.astype(np.int16, copy=False) if max(-int(numbers.min()), int(numbers.max())) < bound else numbers


def read_field(path: Place) -> Displacement:
    unsigned, attributes = read_array(path)
    numbers, split = (unsigned >> 1).astype(np.int32) ^ -(unsigned & 1).astype(np.int32), attributes.get("split")
    differenced = _coarse_part(numbers) if split else numbers
    np.cumsum(differenced, 3, out=differenced)
    for axis in (1, 2):  # plane by plane, since `cumsum` is slow across rows
        for before, plane in pairwise(differenced.swapaxes(0, axis)):
            plane += before
    vectors = np.multiply(_merged(numbers) if split else numbers, attributes["step_mm"], dtype=np.float32)
    return Displacement(grid_from_json(attributes["grid"]), vectors)
