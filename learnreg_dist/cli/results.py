"""The commands that read a cohort store."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .options import OUTPUT_NAMES, Interpolation, Resolution, Store, Subjects, Workers, split


def status(
    out: Store,
    as_json: Annotated[bool, Option("--json", help="Print every subject as JSON.")] = False,
    watch: Annotated[bool, Option("--watch", help="Print counts and pace until no subject is pending.")] = False,
) -> None:
    """Say which subjects are done, failed, pending or flagged."""
    from ..cohort import status as workflow
    from . import summaries

    rows = summaries.watch(lambda: workflow.status(out)) if watch else workflow.status(out)
    (summaries.print_json if as_json else summaries.print_status)(rows)


def export(
    out: Store,
    to: Annotated[Path, Option(metavar="DIR", help="Folder for the BIDS derivatives.")],
    outputs: Annotated[
        list[str] | None,
        Option(metavar="NAME,...", help=f"What to write: {OUTPUT_NAMES}.", show_default="field,jacobian,scan"),
    ] = None,
    format: Annotated[str, Option(metavar="itk|fsl", help="Whose conventions the fields follow.")] = "itk",
    inverse: Annotated[bool, Option("--inverse", help="Write the template-to-subject fields instead.")] = False,
    resolution: Resolution = None,
    subject: Subjects = None,
    workers: Workers = None,
    address: Annotated[
        str | None, Option("--address", metavar="ADDRESS", help="A running Ray cluster.", show_default="this process")
    ] = None,
) -> None:
    """Write transforms, warped scans, Jacobians and quality measures for other tools. Run it again to resume."""
    from ..cohort import export
    from .terminal import shown_progress

    call: dict[str, Any] = {"outputs": split(outputs), "format": format, "inverse": inverse, "resolution": resolution}
    with shown_progress() as progress:
        result = export.export(
            out, to, subjects=subject or (), workers=workers, address=address, progress=progress, **call
        )
        failures = (why if subject in why else f"{subject} failed: {why}" for subject, why in result.failed.items())
        for message in (*result.warnings, *failures):
            progress.note(message)
        progress.note(
            f"Exported {len(result.subjects)} of {len(result.subjects) + len(result.failed)} subjects to {to}"
        )
    raise typer.Exit(1 if result.failed else 0)


def apply(
    out: Store,
    subject: Annotated[str, Argument(metavar="SUBJECT")],
    file: Annotated[
        Path, Argument(metavar="FILE", help="An image, a 4D series, a label map, or a table with x, y, z.")
    ],
    to: Annotated[Path, Option(metavar="PATH", help="The file to write.")],
    labels: Annotated[bool, Option("--labels", help="FILE holds ids: take the nearest, never a blend.")] = False,
    inverse: Annotated[bool, Option("--inverse", help="Go from the template to the subject.")] = False,
    reference: Annotated[Path | None, Option(metavar="FILE", help="Write on this image's grid.")] = None,
    coregister: Annotated[
        bool, Option("--coregister", help="First align FILE rigidly with the subject's scan.")
    ] = False,
    coregister_by: Annotated[
        Path | None, Option(metavar="IMAGE", help="Align this image, which shares FILE's space, in its place.")
    ] = None,
    matrix: Annotated[
        Path | None, Option(metavar="AFFINE", help="Your own ITK or FLIRT alignment of FILE to the subject's scan.")
    ] = None,
    interpolation: Interpolation = "linear",
) -> None:
    """Carry a file from a subject's space to the template's, or back."""
    from ..cohort import apply
    from .terminal import shown_progress

    how: dict[str, Any] = {
        "coregister": coregister,
        "coregister_by": coregister_by,
        "matrix": matrix,
        "interpolation": interpolation,
    }
    with shown_progress() as progress:
        apply.apply(
            out, subject, file, to, labels=labels, inverse=inverse, reference=reference, progress=progress, **how
        )


def report(out: Store) -> None:
    """Write one page for the cohort, worst subjects first."""
    from ..cohort import report
    from .terminal import shown_progress

    with shown_progress() as progress:
        page = report.write_report(out, progress=progress)
    print(page)
