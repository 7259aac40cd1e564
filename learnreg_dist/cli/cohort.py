"""The commands that make or change a cohort store."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import learnreg_dist

from ..settings import TIMEOUT_MINUTES, Settings
from .options import OUTPUT_NAMES, Address, Inputs, Resolution, Store, Template, Workers, split
from .settings import with_flags_of


@with_flags_of(Settings)
def register(
    inputs: Inputs,
    out: Annotated[Path, Option("--out", metavar="OUT", help="Folder for the results.")],
    template: Template = None,
    space: Annotated[
        str | None, Option(metavar="LABEL", help="The template's name in file names.", show_default="from its file")
    ] = None,
    download: Annotated[bool, Option("--download", help="Fetch a TemplateFlow template that is not here yet.")] = False,
    settings: Any = None,
    participant_label: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="Only this participant. Repeat it, or separate labels by commas."),
    ] = None,
    contrast: Annotated[str, Option(metavar="T1w|T2w|FLAIR", help="Which scan of each person to take.")] = "T1w",
    replace: Annotated[
        bool, Option("--replace", help="Discard the result of an id that OUT holds for another scan.")
    ] = False,
    derivatives: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each subject's files here, as BIDS derivatives.")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        Option(metavar="NAME,...", help=f"Which derivatives: {OUTPUT_NAMES}.", show_default="h5,scan,mask,labels"),
    ] = None,
    resolution: Resolution = None,
    workers: Workers = None,
    address: Address = None,
    timeout_minutes: Annotated[
        float, Option(metavar="N", help="Give up an attempt at a subject after this long.")
    ] = TIMEOUT_MINUTES,
    dashboard: Annotated[
        bool | None, Option(help="Serve Ray's dashboard on this machine.", show_default="for runs of over 3 minutes")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="List subjects, header problems, time and disk; do nothing.")
    ] = False,
) -> None:
    """Register scans to a template. Run it again to resume, or to add scans."""
    from . import summaries
    from .terminal import shown_progress

    participants = split(participant_label)
    call = {"template": template, "settings": settings, "participants": participants, "contrast": contrast}
    call |= {"replace": replace, "derivatives": derivatives, "outputs": split(outputs), "resolution": resolution}
    call |= {"space": space}
    if dry_run:
        planned = learnreg_dist.plan(inputs, out, workers=workers, **call)
        summaries.print_plan(planned)
        raise typer.Exit(1 if any(row.error for row in planned.subjects) else 0)
    call |= {"workers": workers, "address": address, "timeout_minutes": timeout_minutes, "dashboard": dashboard}
    with shown_progress() as progress:
        rows = learnreg_dist.register(inputs, out, download=download, progress=progress, **call)
    raise typer.Exit(0 if summaries.print_result(rows) else 1)


def demo(
    out: Annotated[Path, Argument(metavar="OUT", help="Folder for the scans and results.")], workers: Workers = None
) -> None:
    """Make a small cohort from the default template, register it, and draw it before and after."""
    from . import summaries
    from .terminal import shown_progress

    with shown_progress() as progress:
        result = learnreg_dist.demo(out, workers=workers, progress=progress)
    for subject, (before, after) in result.errors_mm.items():
        print(
            f"{subject}: on average {before:.1f} mm from the true position after the affine, {after:.1f} mm at the end"
        )
    summaries.print_outcome(result.subjects)
    print(f"Open {result.picture} and {result.report}")
    raise typer.Exit(0 if all(row.state == "done" for row in result.subjects) else 1)


def forget(
    out: Store,
    subjects: Annotated[list[str], Argument(metavar="SUBJECT...", help="Ids or participant labels.")],
    derivatives: Annotated[
        list[Path] | None, Option(metavar="DIR", help="Remove them from these derivatives too. It may be repeated.")
    ] = None,
) -> None:
    """Remove all that the store and its report hold on withdrawn participants."""
    from .terminal import printable

    result = learnreg_dist.forget(out, subjects, derivatives=derivatives or ())
    also = "".join(f", and from {each}" for each in derivatives or ())
    print(printable(f"Removed from {out} and its report{also}: {', '.join(result.subjects)}"))
    print(printable("Not reached, and yours to delete:\n" + "\n".join(f"  - {each}" for each in result.out_of_reach)))
