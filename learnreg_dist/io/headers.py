"""What an image's header says, checked before any voxel is read."""

import errno
import importlib
import io
import logging
import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import nibabel
import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader

from ..errors import ScanError
from ..geometry import Grid
from .formats import Foreign
from .sources import LARGEST_BYTES, Source

LARGEST_VOXELS = 2**30  # 1024³: a head at 0.25 mm
FEWEST_SLICES = 8
SHEARED = "the sform is sheared, and ITK tools cannot read such a scan"

_LARGEST_OFFSET = 2**28
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_STEP_UNITS = {8: (1, "sec"), 16: (1e-3, "sec"), 24: (1e-6, "sec"), 32: (1, "hz"), 40: (1, "ppm"), 48: (1, "rads")}
_QUIET = logging.Logger(__name__, logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class Header:
    source: Source
    grid: Grid
    volumes: int
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float
    warnings: tuple[str, ...]
    later_axes: tuple[int, ...]
    """Sizes of the axes after the third, over which the volumes lie."""
    step: tuple[float, str] | None
    """Between volumes, with NIfTI's name of its unit. MGH keeps it after the voxels: see `read_step`."""
    intent: tuple[int, float, float, float]
    """NIfTI's code for what the values mean, and its parameters."""
    read: Callable[[], Iterator[np.ndarray]] | None = None
    """The volumes, in a format that another library reads."""

    def require_one_volume(self) -> "Header":
        if self.volumes > 1:
            raise self.source.error(f"a 4D series of {self.volumes} volumes, where one 3D volume is needed")
        return self

    def require_scan(self) -> "Header":
        """Refuse what can be resampled but cannot be registered."""
        shape = " × ".join(map(str, self.require_one_volume().grid.shape))
        if min(self.grid.shape) == 1:
            raise self.source.error(f"a 2D image ({shape}), where a 3D volume is needed")
        if min(self.grid.shape) < FEWEST_SLICES:
            raise self.source.error(f"too few slices ({shape}): at least {FEWEST_SLICES} are needed on every axis")
        extent = self.grid.spacing * self.grid.shape
        if extent.max() < 8 or extent.max() > 3000:
            raise self.source.error(f"the field of view is {extent.max():g} mm across; check the header's units")
        return self


def _parse(block: bytes, paired: bool) -> Any:
    """The nibabel header that these first bytes hold, or None."""
    sizes = {struct.unpack(order + "i", block[:4])[0] for order in "<>"} if len(block) >= 4 else set()
    if 540 in sizes and len(block) >= 540:
        return (nibabel.nifti2.Nifti2PairHeader if paired else nibabel.Nifti2Header)(block[:540], check=False)
    if 348 in sizes and len(block) >= 348:
        if block[344:347] in (b"n+1", b"ni1"):
            return (nibabel.nifti1.Nifti1PairHeader if paired else nibabel.Nifti1Header)(block[:348], check=False)
        return nibabel.Spm2AnalyzeHeader(block[:348], check=False) if paired else None
    if block[:4] == b"\0\0\0\1" and len(block) >= 284:
        header = MGHHeader(block[: MGHHeader._hdrdtype.itemsize].ljust(MGHHeader.template_dtype.itemsize, b"\0"))
        return header
    if sizes & {348, 540}:
        raise EOFError
    return None


def _usable(matrix: np.ndarray) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix[:3, :3]) == 3)


def _placement(header: Any, shape: tuple[int, ...], warnings: list[str]) -> np.ndarray:
    """Voxel to world, in mm."""
    if isinstance(header, MGHHeader):
        return header.get_affine()
    nifti = isinstance(header, nibabel.Nifti1Header)
    sform = header.get_sform(coded=True)[0] if nifti else None
    try:
        qform = header.get_qform(coded=True)[0] if nifti else None
    except (ValueError, nibabel.spatialimages.HeaderDataError):
        qform = None
    if sform is not None and not _usable(sform) and qform is not None:
        warnings.append("the sform is singular, so the qform is used")
        sform = None
    mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0) if nifti else 1.0
    matrix = next(each for each in (sform, qform, header.get_base_affine()) if each is not None)
    if sform is None and qform is None:
        warnings.append(
            "neither qform nor sform is set: voxel sizes alone place the scan, and left and right are unknown"
        )
    if _usable(matrix):
        axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
        if np.abs(axes.T @ axes - np.eye(3)).max() > 1e-3:
            warnings.append(SHEARED)
        if sform is not None and qform is not None:
            corners = np.vstack([Grid(shape, np.eye(4)).corners(), np.ones(8)])  # type: ignore[arg-type]
            if not mm * np.abs((sform - qform) @ corners).max() < 0.1:
                warnings.append("qform and sform disagree: the sform is used, but ITK tools may read the qform")
    return np.diag([mm, mm, mm, 1]) @ matrix


def _step(header: Any) -> tuple[float, str] | None:
    if isinstance(header, MGHHeader):
        return None
    code = int(header["xyzt_units"]) & 56 if isinstance(header, nibabel.Nifti1Header) else 0
    factor, unit = _STEP_UNITS.get(code, (1, "unknown"))
    return float(header["pixdim"][4]) * factor, unit


def read_step(header: Header) -> tuple[float, str]:
    """The step between a series' volumes, and its unit. For MGH the whole file is read."""
    if header.step:
        return header.step
    with header.source.open() as stream:
        stream.seek(header.offset + math.prod(header.grid.shape) * header.volumes * header.dtype.itemsize)
        (milliseconds,) = struct.unpack(">f", stream.read(4).ljust(4, b"\0"))
    return (milliseconds / 1000, "sec") if 0 < milliseconds < math.inf else (0.0, "unknown")


def _intent(header: Any) -> tuple[int, float, float, float]:
    if not isinstance(header, nibabel.Nifti1Header):
        return 0, 0.0, 0.0, 0.0
    return (
        int(header["intent_code"]),
        float(header["intent_p1"]),
        float(header["intent_p2"]),
        float(header["intent_p3"]),
    )


def _require_usable(source: Source, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if min(shape, default=1) < 1:
        raise source.error("the image is empty: its header gives a size of 0 or less")
    if dtype.kind not in "iuf":
        raise source.error(f"{'complex' if dtype.kind == 'c' else 'RGB'} voxels, where one real number each is needed")
    if math.prod(shape[:3]) > LARGEST_VOXELS or math.prod(shape) * dtype.itemsize > LARGEST_BYTES:
        claimed = " × ".join(map(str, shape))
        raise source.error(
            f"the header claims {claimed} voxels, above the size limit of {LARGEST_VOXELS:,} a volume"
            f" and {LARGEST_BYTES // 2**30} GiB a file"
        )


@contextmanager
def _library_faults(source: Source) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (ScanError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        cause = type(error).__name__ if source.format == "dicom" else str(error).strip().rpartition("\n")[2][:200]
        raise source.error(f"damaged, cut short, or not in the format of its name ({cause})") from None


def _of_foreign(source: Source) -> Header:
    with _library_faults(source):
        found: Foreign = importlib.import_module(f".formats.{source.format}", __package__).read(source)
        _require_usable(source, found.shape, found.dtype)
        grid, later = Grid(found.shape[:3], found.voxel_to_world), found.shape[3:]  # type: ignore[arg-type]

    def read() -> Iterator[np.ndarray]:
        with _library_faults(source):
            yield from found.volumes()

    step, intent = (found.seconds or 0.0, "sec" if found.seconds else "unknown"), (1007 * found.is_vector, 0, 0, 0)
    return Header(
        source, grid, math.prod(later), found.dtype, 0, 1, 0, tuple(found.warnings), later, step, intent, read
    )


def read_header(source: Source) -> Header:
    """Raises `ScanError`, with the file's name and the cause, for anything that is not an image within the limits."""
    if source.format:
        return _of_foreign(source)
    first, second = source.parts()
    warnings: list[str] = []
    with first.open() as stream:
        block = stream.read(540)
        if not block:
            raise source.error("the file is empty")
        try:
            header = _parse(block, first != second)
            if header is None:
                raise source.error("not an image in NIfTI, Analyze, MGH, DICOM, NRRD, MetaImage or MINC format")
            if not isinstance(header, MGHHeader):
                header.check_fix(logger=_QUIET, error_level=100)
            shape = (*(int(size) for size in header.get_data_shape()), 1, 1, 1)
            dtype, offset = header.get_data_dtype(), int(header.get_data_offset())
            slope, intercept = header.get_slope_inter()
        except (
            KeyError,
            ValueError,
            OverflowError,
            nibabel.spatialimages.HeaderDataError,
            io.UnsupportedOperation,
        ) as e:
            raise source.error(f"the header is damaged ({type(e).__name__}: {e})") from None
    _require_usable(source, shape[:-3], dtype)
    if first == second and isinstance(header, nibabel.Nifti1Header):
        offset = max(offset, header.single_vox_offset)
    if not 0 <= offset <= _LARGEST_OFFSET:
        raise source.error(f"the header is damaged (the voxels are said to start at byte {offset:,})")
    try:
        grid = Grid(shape[:3], _placement(header, shape[:3], warnings))  # type: ignore[arg-type]
    except ValueError as error:
        raise source.error(str(error)) from None
    scaling = (1.0 if slope is None else float(slope), float(intercept or 0))
    volumes, later_axes = math.prod(shape[3:]), shape[3:-3]
    return Header(
        source, grid, volumes, dtype, offset, *scaling, tuple(warnings), later_axes, _step(header), _intent(header)
    )
