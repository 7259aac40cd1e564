"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Inputs = Annotated[
    list[Path],
    Argument(
        metavar="INPUT...", help="Scans, folders, BIDS, DICOM, UK Biobank zips, or CSV/TSV lists.", readable=False
    ),
]
Store = Annotated[Path, Argument(metavar="OUT", help="The folder that `register` wrote.")]
Template = Annotated[
    Path | None,
    Option(
        metavar="FILE|NAME",
        help="An image, or a TemplateFlow name such as MNI152NLin2009cAsym.",
        show_default="MNI152NLin2009aSym",
    ),
]
Address = Annotated[
    str | None,
    Option(
        "--address",
        metavar="ADDRESS",
        help="A running Ray cluster: HOST:PORT, `auto`, or the folder of `learnreg node`.",
        show_default="a private Ray",
    ),
]
Resolution = Annotated[
    float | None,
    Option(metavar="MM", help="Voxel size of the images in the template's space.", show_default="the template's"),
]
OUTPUT_NAMES = "h5, scan, mask, labels, tissues, corrected, field, jacobian, uncertainty, synthesis"
Interpolation = Annotated[str, Option(metavar="linear|cubic", help="Cubic blurs less, and may overshoot.")]
Subjects = Annotated[list[str] | None, Option(metavar="ID", help="Only this subject. It may be repeated.")]
Workers = Annotated[int | None, Option(metavar="N", help="CPU cores to use.", show_default="all that are granted")]


def split(given: list[str] | None) -> tuple[str, ...]:
    """The values of an option that may be repeated, or hold commas."""
    return tuple(word.strip() for words in given or () for word in words.split(","))
