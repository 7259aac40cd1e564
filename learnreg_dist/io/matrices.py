"""Reading an affine that ITK, ANTs or FLIRT wrote."""

import io
import re
import struct
from pathlib import Path

import numpy as np

from ..errors import UsageError
from ..geometry import Affine, Grid
from .fsl import world_to_fsl
from .tables import read_text

_RAS_TO_LPS = Affine(np.diag([-1.0, -1, 1, 1]))
_LARGEST_BYTES = 2**20
_MATRIX_KINDS = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")

_Part = tuple[str, np.ndarray, np.ndarray]
"""ITK's name for a transform, its parameters, and its fixed parameters."""


def _linear_and_shift(kind: str, values: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial.transform import Rotation

    if kind in _MATRIX_KINDS and len(values) == 12:
        return values[:9].reshape(3, 3), values[9:]
    if kind == "Euler3DTransform" and len(values) == 6:
        x, y, z = Rotation.from_rotvec(np.diag(values[:3])).as_matrix()
        return z @ y @ x if fixed[3:].any() else z @ x @ y, values[3:]
    if (kind, len(values)) in (("VersorRigid3DTransform", 6), ("Similarity3DTransform", 7)):
        turn = Rotation.from_quat([*values[:3], np.sqrt(max(0, 1 - values[:3] @ values[:3]))])
        return turn.as_matrix() * values[6:].prod(), values[3:6]
    if kind == "TranslationTransform" and len(values) == 3:
        return np.eye(3), values
    raise ValueError(f"it holds a {kind}, where a 3D affine or rigid transform is needed")


def _composed(parts: list[_Part]) -> Affine:
    """ITK applies the last part of a composite first."""
    if not parts or (len(parts) > 1 and not parts[0][0].startswith("CompositeTransform")):
        raise ValueError(f"it holds {len(parts)} transforms, where one is needed")
    lps = Affine()
    for name, values, fixed in parts:
        if (kind := name.partition("_")[0]) != "CompositeTransform":
            linear, shift = _linear_and_shift(kind, values, fixed)
            centre = fixed[:3] if len(fixed) else np.zeros(3)
            lps = lps @ Affine.taking(centre, centre + shift, linear)
    return _RAS_TO_LPS @ lps @ _RAS_TO_LPS


def _in_hdf5(path: Path) -> list[_Part]:
    import h5py

    def numbers(group: h5py.Group, ending: str) -> np.ndarray:
        """Older releases of ITK wrote `Tranform`. No affine has more than 12 numbers, and a field has millions."""
        found = group.get(f"Transform{ending}", group.get(f"Tranform{ending}"))
        return np.zeros(0) if found is None else np.asarray(found[:13], float)

    with h5py.File(path) as file:
        groups = (file["TransformGroup"][name] for name in sorted(file["TransformGroup"], key=int))
        return [
            (each["TransformType"].asstr()[0], numbers(each, "Parameters"), numbers(each, "FixedParameters"))
            for each in groups
        ]


def _in_matlab(content: bytes) -> list[_Part]:
    from scipy.io import matlab

    try:
        arrays = {name: np.ravel(each).astype(float) for name, each in matlab.loadmat(io.BytesIO(content)).items()}
    except matlab.MatReadError as error:
        raise ValueError(str(error)) from None
    return [(name, values, arrays["fixed"]) for name, values in arrays.items() if name != "fixed"]


def _in_text(text: str) -> list[_Part]:
    def numbers(block: str, key: str) -> np.ndarray:
        found = re.search(rf"^\s*{key}:(.*)", block, re.MULTILINE)
        return np.array(found[1].split() if found else [], float)

    blocks = re.split(r"^\s*Transform:", text, flags=re.MULTILINE)[1:]
    return [(block.split()[0], numbers(block, "Parameters"), numbers(block, "FixedParameters")) for block in blocks]


def _of_flirt(text: str) -> Affine:
    """Some builds of FSL write hexadecimal numbers."""
    rows = [words for line in text.splitlines() if (words := line.partition("#")[0].split())]
    if [len(row) for row in rows] != [4] * 4:
        raise ValueError("it is neither an ITK transform nor FLIRT's four lines of four numbers")
    matrix = np.array([[float.fromhex(word) if "0x" in word else float(word) for word in row] for row in rows])
    if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4):
        raise ValueError("its last line is not 0 0 0 1")
    return Affine(matrix)


def read_matrix(path: Path, fixed: Grid, moving: Grid | None) -> Affine:
    """From fixed points to moving points. FLIRT's matrix means nothing without the grids of both its images."""
    try:
        with path.open("rb") as stream:
            content = stream.read(_LARGEST_BYTES)
        if content.startswith(b"\x89HDF"):
            affine = _composed(_in_hdf5(path))
        elif len(content) == _LARGEST_BYTES:
            raise ValueError("it is far too large for an affine")
        elif content[:4] in (struct.pack("<i", 0), struct.pack("<i", 10)):  # MATLAB v4, in double or single precision
            affine = _composed(_in_matlab(content))
        elif "Insight Transform File" in (text := read_text(path)):
            affine = _composed(_in_text("\n".join(text.splitlines())))
        elif moving is None:
            raise ValueError("FLIRT's matrix needs its input image too: name that with --coregister-by")
        else:
            affine = world_to_fsl(moving).inverse() @ _of_flirt(text).inverse() @ world_to_fsl(fixed)
        if not np.isfinite(affine.matrix).all() or not 1e-3 < abs(np.linalg.det(affine.linear)) < 1e3:
            raise ValueError("it is singular")
    except OSError as error:
        raise UsageError(f"{path}: cannot be read ({error.strerror or error})") from None
    except (ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{path}: not a usable matrix: {error}") from None
    return affine
