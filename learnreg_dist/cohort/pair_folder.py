"""The files that `learnreg pair` writes."""

from pathlib import Path

from ..errors import ScanError, UsageError
from ..geometry import Affine
from ..io import fsl
from ..io.places import local
from ..io.volumes import write_series
from ..options import require_one_of
from ..progress import Progress
from ..report.alignment import draw_alignment
from ..store.derivatives import require_folder
from ..store.documents import write_json
from ..version import SOFTWARE
from .carrier import Carrier, linear_warp
from .interpolation import INTERPOLATIONS
from .pair import ImagePair, PairResult, on_cores

PICTURE = "alignment.jpg"

_WARPED, _FORWARD, _BACK, _FLIRT, _VERDICT = "warped.nii.gz", "transform.h5", "inverse.h5", "flirt.mat", "quality.json"


def write_pair(
    fixed: Path, moving: Path, out: Path, transform: str, interpolation: str, workers: int | None
) -> PairResult:
    """The verdict is removed first and written last, so a folder that has one is whole."""
    require_one_of("interpolation", interpolation, INTERPOLATIONS)
    out = require_folder(local(out))
    if (out / _WARPED).resolve() in (fixed.resolve(), moving.resolve()):
        raise UsageError(f"{out / _WARPED}: is an input, and would be overwritten; choose another folder")
    with on_cores(workers):
        try:
            images = ImagePair.read(fixed, moving, transform)
        except ScanError as error:
            raise UsageError(str(error)) from None
        result = images.register()
        warp, grid, header = result.transform._warp, images.fixed.grid, images.moving
        for name in (_VERDICT, _FLIRT):
            (out / name).unlink(missing_ok=True)
        result.transform.save(out / _FORWARD)
        result.transform.inverse().save(out / _BACK)
        if transform != "deformable":
            fsl.write_affine(out / _FLIRT, warp.affine, grid, header.grid)
        carrier = Carrier(warp, header.grid, grid, False, Progress(), interpolation)
        write_series(out / _WARPED, grid, carrier.volumes(header, grid, False), header)
        rows = {
            "By the headers. The orange lines are the fixed image's edges": linear_warp(Affine()),
            "Registered": warp,
        }
        draw_alignment(out / PICTURE, images.pyramids[0].image, images.pyramids[1].image, rows)
    verdict = {"flagged": result.flagged, "reasons": result.reasons, "warnings": result.warnings}
    made = {"fixed": str(fixed), "moving": str(moving), "transform": transform, "software": SOFTWARE}
    write_json(out / _VERDICT, {**verdict, "quality": result.quality, **made})
    return result
