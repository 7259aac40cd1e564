"""Reading scans, series and label maps, and writing NIfTI."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import nibabel
import numpy as np
from isal import igzip

from ..geometry import Grid, Image, LabelMap
from .headers import Header, read_header, read_step
from .places import Place
from .s3 import S3Path
from .sources import Source

PARTIAL = ".partial-"
FIELD_STEP_MM = 1 / 512
"""Fields in NIfTI are rounded to this, which halves their files."""
NOT_FINITE = "voxels are NaN or infinite, and count as background"

_BLOCK = 2**24
_MNI = re.compile(r"^(mni|icbm)|(mni|icbm)152", re.IGNORECASE)


def stored_volumes(header: Header) -> Iterator[np.ndarray]:
    """Each volume as it is stored. No more is inflated than the header accounts for."""
    if header.read:
        yield from header.read()
        return
    with header.source.parts()[1].open() as stream:
        stream.seek(header.offset)
        for _ in range(header.volumes):
            raw = np.empty(int(np.prod(header.grid.shape)) * header.dtype.itemsize, np.uint8)
            filled = 0
            while filled < len(raw):
                block = stream.read(min(_BLOCK, len(raw) - filled))
                if not block:
                    raise EOFError
                raw[filled : filled + len(block)] = np.frombuffer(block, np.uint8)
                filled += len(block)
            yield raw.view(header.dtype).reshape(header.grid.shape, order="F")
        stream.read(2**20)  # reaching the end makes gzip check its CRC


def scaled(header: Header, stored: np.ndarray) -> np.ndarray:
    """A stored volume's real values, in float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.float32)
        if (header.slope, header.intercept) != (1, 0):
            values *= np.float32(header.slope)
            values += np.float32(header.intercept)
    return values


def read_scan(source: Source) -> tuple[Image, list[str]]:
    """A scan that can be registered, and what the user should know about it."""
    header = read_header(source).require_scan()
    (values,) = (scaled(header, stored) for stored in stored_volumes(header))
    warnings, finite = list(header.warnings), np.isfinite(values)
    if not finite.any():
        raise source.error("the image is empty: every voxel is NaN or infinite")
    if not finite.all():
        warnings.append(f"{finite.size - np.count_nonzero(finite)} {NOT_FINITE}")
        values[~finite] = min(values[finite].min(), 0)
    if values.min() == values.max():
        raise source.error(f"the image is constant: every voxel is {values.flat[0]:g}")
    return Image(header.grid, values), warnings


def exact_labels(header: Header, stored: np.ndarray) -> LabelMap:
    """A stored volume as ids, which never pass through float32."""
    if stored.dtype.kind in "iu" and (header.slope, header.intercept) == (1, 0):
        return LabelMap(header.grid, stored.astype(stored.dtype.newbyteorder("="), order="C"))
    values = np.nan_to_num(stored.astype(np.float64) * header.slope + header.intercept, posinf=0, neginf=0)
    ids = np.rint(values)
    error = np.abs(values - ids)
    if error.max() > 0.01 or np.abs(ids).max() > 2**53:
        raise header.source.error(f"labels must be whole numbers, but one voxel is {values.flat[error.argmax()]:g}")
    return LabelMap(header.grid, ids.astype(np.int32 if np.abs(ids).max() < 2**31 else np.int64, order="C"))


def read_labels(source: Source) -> LabelMap:
    header = read_header(source).require_one_volume()
    (labels,) = (exact_labels(header, stored) for stored in stored_volumes(header))
    return labels


def read_mask(source: Source, *, may_be_empty: bool = False) -> LabelMap:
    """1 where the file is above 0; or above a half, if it holds probabilities."""
    header = read_header(source).require_one_volume()
    (values,) = (np.nan_to_num(scaled(header, stored)) for stored in stored_volumes(header))
    if not values.max() > 0 and not may_be_empty:
        raise source.error("the mask is empty")
    return LabelMap(header.grid, (values > np.clip(values.max(), 0, 1) / 2).astype(np.uint8, order="C"))


@contextmanager
def whole_or_absent(path: Place) -> Iterator[Path]:
    """A name to write to, which becomes `path` only if the writing ends well."""
    if isinstance(path, S3Path):
        with TemporaryDirectory() as folder:
            yield Path(folder, path.name)
            path.write_bytes(Path(folder, path.name).read_bytes())
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL}{uuid4().hex[:8]}-{path.name[-200:]}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write does not say on which disk
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _xform_code(space: str | None) -> str:
    if space is None:
        return "scanner"
    return "mni" if _MNI.search(space) else "template"


def _nifti_header(grid: Grid, shape: tuple[int, ...], dtype: np.dtype, space: str | None) -> nibabel.Nifti1Header:
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(grid.voxel_to_world, _xform_code(space))
    header.set_sform(grid.voxel_to_world, _xform_code(space))
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    return header


def transposed(volume: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A dense copy of ``volume.T``. It is made a slice at a time, which fits the cache and is several times faster."""
    if out is None and volume.flags.f_contiguous:
        return volume.T
    out = np.empty(volume.shape[::-1], volume.dtype) if out is None else out
    for row in range(volume.shape[1]):
        out[:, row] = volume[:, row].T
    return out


def _write(path: Place, header: nibabel.Nifti1Header, arrays: Iterable[np.ndarray]) -> None:
    """The same arrays give the same bytes: gzip's header gets no name and no time."""
    with whole_or_absent(path) as partial, ExitStack() as stack:
        stream: Any = stack.enter_context(partial.open("wb"))
        if path.name.lower().endswith(".gz"):
            stream = stack.enter_context(igzip.IGzipFile("", "wb", 2, stream, mtime=0))
        header.write_to(stream)
        for array in arrays:
            for later in np.ndindex(array.shape[:2:-1]):
                stream.write(transposed(array[..., *later[::-1]]).data.cast("B"))


def write_nifti(path: Place, grid: Grid, array: np.ndarray, *, intent: int = 0, space: str | None = None) -> None:
    """Write an array of shape (X, Y, Z, ...). `space` is the label of the template's space, or None for a scanner's."""
    header = _nifti_header(grid, array.shape, array.dtype, space)
    header["intent_code"] = intent
    header["intent_p1"] = 3 * (intent == 1005)  # the size of a symmetric matrix
    _write(path, header, [array])


def copy_meaning(source: Header, header: nibabel.Nifti1Header) -> None:
    """Give a resampled image the intent and the step in time of its source."""
    header["intent_code"], header["intent_p1"], header["intent_p2"], header["intent_p3"] = source.intent
    if source.volumes > 1:
        header["pixdim"][4], unit = read_step(source)
        header.set_xyzt_units("mm", unit)


def write_series(
    path: Path, grid: Grid, volumes: Iterator[np.ndarray], like: Header, *, space: str | None = None
) -> None:
    """Write volumes of one type, holding one in memory at a time. A single one makes a 3D file.

    Their number, their step in time and their meaning are those of the file `like`.
    """
    first = next(volumes)
    header = _nifti_header(grid, grid.shape + like.later_axes * (like.volumes > 1), first.dtype, space)
    copy_meaning(like, header)
    _write(path, header, chain([first], volumes))
