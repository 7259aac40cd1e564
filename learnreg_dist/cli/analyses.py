"""The commands that turn registrations into results."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ..analyses.atlas import ATLAS_ROUNDS
from ..analyses.longitudinal import AGE_UNITS
from ..analyses.morphometry import MorphometrySettings
from ..analyses.segmentation import SegmentationSettings
from ..errors import UsageError
from ..settings import Settings
from .options import Address, Inputs, Interpolation, Store, Subjects, Template, Workers
from .settings import with_flags_of

Folder = Annotated[Path, Option("--out", metavar="OUT", help="Folder for the results.")]
To = Annotated[Path, Option(metavar="DIR", help="Folder for the results.")]
Flagged = Annotated[bool, Option("--include-flagged", help="Keep the subjects that quality control flags.")]


def _run(workflow: str, *arguments: Any, **options: Any) -> None:
    import learnreg_dist

    from . import summaries
    from .terminal import shown_progress

    with shown_progress() as progress:
        result = getattr(learnreg_dist, workflow)(*arguments, progress=progress, **options)
    raise typer.Exit(0 if summaries.print_result(result) else 1)


@with_flags_of(Settings, only=("preset", "init", "metric"))
def atlas(
    inputs: Inputs,
    out: Folder,
    template: Annotated[
        Path | None, Option(metavar="FILE", help="The image to start from.", show_default="MNI152 2009a")
    ] = None,
    rounds: Annotated[int, Option(metavar="N", help="Of registering and averaging.")] = ATLAS_ROUNDS,
    settings: Any = None,
    keep_pose: Annotated[bool, Option("--keep-pose", help="Lie as the start does, not as the cohort's mean.")] = False,
    include_flagged: Flagged = False,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Build an unbiased template of a cohort. Run it again to resume, or to add rounds."""
    options = {"template": template, "rounds": rounds, "keep_pose": keep_pose, "include_flagged": include_flagged}
    _run("atlas", inputs, out, settings=settings, workers=workers, address=address, **options)


@with_flags_of(SegmentationSettings)
def segment(
    out: Store,
    to: To,
    atlases: Annotated[
        list[Path] | None,
        Option(metavar="INPUT...", help="Scans with labels: folders, lists or files.", readable=False),
    ] = None,
    more_atlases: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="", readable=False)] = None,
    settings: Any = None,
    subject: Subjects = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Label each registered subject by the segmenter or from labelled atlases, and measure its regions."""
    if more_atlases and not atlases:
        raise UsageError(f"{more_atlases[0]}: if this is an atlas, put --atlases before it")
    given = [*atlases, *(more_atlases or ())] if atlases else None
    _run("segment", out, given, to, settings=settings, subjects=subject or (), workers=workers, address=address)


@with_flags_of(MorphometrySettings)
def morphometry(
    out: Store,
    to: To,
    covariates: Annotated[
        Path | None, Option(metavar="TABLE", help="With a column `subject` or `participant_id`.")
    ] = None,
    settings: Any = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Map a cohort's means and variances, and the effects of covariates."""
    _run("morphometry", out, to, covariates=covariates, settings=settings, workers=workers, address=address)


def regress(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Lists with subject, image, person, and date or age; or BIDS."),
    ],
    out: Folder,
    age_unit: Annotated[
        str | None, Option(metavar="|".join(AGE_UNITS), help="Use the ages, which are in this unit.")
    ] = None,
    template: Template = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Fit a geodesic to each person's visits, and map the yearly change of volume."""
    _run("regress", inputs, out, age_unit=age_unit, template=template, workers=workers, address=address)


def carry(
    out: Store,
    to: To,
    scans: Annotated[
        list[str] | None,
        Option(
            metavar="NAME,...",
            help="BIDS suffixes or a list's columns. FA:dwi aligns FA by dwi, and FA:header not at all.",
        ),
    ] = None,
    inputs: Annotated[
        list[Path] | None,
        Option(
            metavar="FOLDER|LIST",
            help="Where they are. It may be repeated.",
            show_default="beside the registered scans",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None, Option(metavar="NAME,...", help="The scans that hold ids, besides dseg and mask.")
    ] = None,
    atlas: Annotated[
        Path | None, Option(metavar="FILE", help="Labels in the template's space, to take to each subject and measure.")
    ] = None,
    resolution: Annotated[
        float | None,
        Option(metavar="MM", help="Voxel size of the results.", show_default="the template's; a series' own"),
    ] = None,
    interpolation: Interpolation = "linear",
    subject: Subjects = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Take every subject's other scans to the template, or an atlas to every subject. Run it again to resume."""
    what = {
        "scans": scans or (),
        "inputs": inputs or (),
        "labels": labels or (),
        "atlas": atlas,
        "subjects": subject or (),
    }
    _run("carry", out, to, resolution=resolution, interpolation=interpolation, workers=workers, address=address, **what)
