"""The commands that turn registrations into results."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ..settings import (
    AGE_UNITS,
    ATLAS_ROUNDS,
    FUSIONS,
    MAPS,
    METRICS,
    PRESETS,
    MorphometrySettings,
    SegmentationSettings,
    Settings,
)
from .options import Address, Inputs, Store, Subjects, Template, Workers, split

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


def atlas(
    inputs: Inputs,
    out: Folder,
    template: Annotated[
        Path | None, Option(metavar="FILE", help="The image to start from.", show_default="MNI152 2009a")
    ] = None,
    rounds: Annotated[int, Option(metavar="N", help="Of registering and averaging.")] = ATLAS_ROUNDS,
    preset: Annotated[str, Option(metavar="|".join(PRESETS), help="As in `register`.")] = Settings.preset,
    init: Annotated[str, Option(metavar="bundled|none|MODEL", help="As in `register`.")] = Settings.init,
    metric: Annotated[str, Option(metavar="|".join(METRICS), help="As in `register`.")] = Settings.metric,
    keep_pose: Annotated[bool, Option("--keep-pose", help="Lie as the start does, not as the cohort's mean.")] = False,
    include_flagged: Flagged = False,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Build an unbiased template of a cohort. Run it again to resume, or to add rounds."""
    options = {"template": template, "rounds": rounds, "keep_pose": keep_pose, "include_flagged": include_flagged}
    settings = Settings(preset=preset, init=init, metric=metric)
    _run("atlas", inputs, out, settings=settings, workers=workers, address=address, **options)


def segment(
    out: Store,
    atlases: Annotated[
        list[Path], Option(metavar="INPUT...", help="Scans with labels: folders, lists or files.", readable=False)
    ],
    to: To,
    more_atlases: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="", readable=False)] = None,
    fusion: Annotated[
        str, Option(metavar="|".join(FUSIONS), help="How the atlases vote.")
    ] = SegmentationSettings.fusion,
    refine: Annotated[bool, Option(help="Refine each atlas against each subject.")] = SegmentationSettings.refine,
    subject: Subjects = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Label each registered subject from labelled atlases, and measure its regions."""
    given, settings = [*atlases, *(more_atlases or ())], SegmentationSettings(fusion=fusion, refine=refine)
    _run("segment", out, given, to, settings=settings, subjects=subject or (), workers=workers, address=address)


Default = MorphometrySettings


def morphometry(
    out: Store,
    to: To,
    covariates: Annotated[
        Path | None, Option(metavar="TABLE", help="With a column `subject` or `participant_id`.")
    ] = None,
    test: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Map its effect.", show_default="every column")
    ] = None,
    adjust: Annotated[list[str] | None, Option(metavar="COLUMN", help="Allow for it, without a map.")] = None,
    categorical: Annotated[list[str] | None, Option(metavar="COLUMN", help="Its numbers are codes of groups.")] = None,
    map: Annotated[str, Option(metavar="|".join(MAPS), help="What the model explains.")] = Default.map,
    absolute: Annotated[
        bool, Option("--absolute", help="Keep the size of the head in the Jacobians.")
    ] = Default.absolute,
    smoothing_mm: Annotated[float, Option(metavar="FWHM", help="Before the model.")] = Default.smoothing_mm,
    spacing_mm: Annotated[float, Option(metavar="MM", help="Of the model's voxels.")] = Default.spacing_mm,
    permutations: Annotated[int, Option(metavar="N", help="For the corrected p.")] = Default.permutations,
    seed: Annotated[int, Option(help="Of the permutations.")] = Default.seed,
    include_flagged: Flagged = Default.include_flagged,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Map a cohort's means and variances, and the effects of covariates."""
    settings = Default(
        test=split(test),
        adjust=split(adjust),
        categorical=split(categorical),
        map=map,
        absolute=absolute,
        smoothing_mm=smoothing_mm,
        spacing_mm=spacing_mm,
        permutations=permutations,
        seed=seed,
        include_flagged=include_flagged,
    )
    _run("morphometry", out, to, covariates=covariates, settings=settings, workers=workers, address=address)


def regress(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="LIST...", help="With subject, image, person, and date or age.")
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
