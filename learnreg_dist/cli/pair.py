"""The command that registers two images."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Interpolation, Workers


def pair(
    fixed: Annotated[Path, Argument(metavar="FIXED", help="The image that stays where it is.")],
    moving: Annotated[Path, Argument(metavar="MOVING", help="The image to move. It may be a 4D series.")],
    out: Annotated[Path, Option("--out", metavar="DIR", help="Folder for the results.")],
    transform: Annotated[
        str, Option(metavar="rigid|affine|deformable", help="`rigid` suits two scans of one person.")
    ] = "deformable",
    interpolation: Interpolation = "linear",
    workers: Workers = None,
) -> None:
    """Register one image to another, of any contrast, and say whether the fit can be trusted."""
    from ..cohort.pair_folder import PICTURE, write_pair
    from .terminal import printable

    result = write_pair(fixed, moving, out, transform, interpolation, workers)
    for warning in result.warnings:
        print(printable(f"warning: {warning}"))
    moved = f", after moving it by {result.quality['moved_mm']:.1f} mm" if transform != "deformable" else ""
    if result.flagged:
        print(printable(f"The fit is flagged: {'; '.join(result.reasons)}"))
    else:
        print(f"The fit passed quality control (agreement {result.quality['agreement']:.2f}{moved})")
    print(printable(f"Written: {out}. Open {out / PICTURE}"))
