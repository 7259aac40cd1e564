"""NRRD, with its header attached or in a `.nhdr` file, through pynrrd."""

from collections.abc import Iterator

import nrrd
import numpy as np

from ..sources import Source
from . import UNORIENTED, Foreign

_SIGNS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
_MM_PER_UNIT = {"m": 1000.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}


def _directions(header: nrrd.NRRDHeader) -> dict[int, np.ndarray]:
    """Of the first three axes that lie in space."""
    if "space directions" in header:
        given = [np.array(np.nan if each is None else each, float) for each in header["space directions"]]
        found = {axis: each[:3] for axis, each in enumerate(given) if np.isfinite(each).all()}
    else:
        spacings = header.get("spacings", [1.0] * header["dimension"])
        axes = np.flatnonzero(np.isfinite(spacings))
        found = {int(axis): spacings[axis] * unit for axis, unit in zip(axes, np.eye(3), strict=False)}
    return dict(list(found.items())[:3])


def read(source: Source) -> Foreign:
    with source.open() as stream:
        header = nrrd.read_header(stream)
    directions, sizes, kinds = _directions(header), header["sizes"], " ".join(header.get("kinds", ())).lower()
    if len(directions) < 3:
        raise source.error("a 2D image, where a 3D volume is needed")
    if "color" in kinds or "complex" in kinds:
        raise source.error("RGB or complex voxels, where one real number each is needed")
    order = [*directions, *(axis for axis in range(len(sizes)) if axis not in directions)]
    space, matrix = header.get("space", "").lower().removesuffix("-time"), np.eye(4)
    matrix[:3] = np.column_stack([*directions.values(), header.get("space origin", np.zeros(3))[:3]])
    mm = _MM_PER_UNIT.get(header.get("space units", ["mm"])[0].strip('"').lower(), 1.0)
    matrix[:3] *= mm * np.reshape(_SIGNS.get(space, _SIGNS["lps"]), (3, 1))  # ITK, too, takes any other space for LPS
    is_oriented = "space directions" in header and (space in _SIGNS or header.get("space dimension") == 4)

    def volumes() -> Iterator[np.ndarray]:
        with source.on_disk() as path:
            values = nrrd.read(str(path))[0].transpose(order)
        yield from np.moveaxis(values.reshape(*values.shape[:3], -1, order="F"), 3, 0)

    shape, dtype = tuple(int(sizes[axis]) for axis in order), nrrd.reader._determine_datatype(header)
    is_vector = ("vector" in kinds or "matrix" in kinds) and shape[3:] in ((3,), (6,), (7,), (9,))
    return Foreign(shape, matrix, dtype, volumes, [UNORIENTED] * (not is_oriented), is_vector=is_vector)
