"""`learnreg train`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ..settings import TrainingSettings as Default
from .options import Inputs, Template, Workers

app = typer.Typer(help="Train a model on your own scans.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def momentum(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="MODEL", help="Folder for the model.")],
    template: Template = None,
    minutes: Annotated[float, Option(help="Time to spend.")] = Default.minutes,
    pairs: Annotated[
        str, Option(metavar="image|atlas", help="Pair scans with each other, or the template.")
    ] = Default.pairs,
    loss: Annotated[
        str | None,
        Option(
            metavar="both|targets|deformation", help="Copy LDDMM's momenta, score the shot result, or both in turn."
        ),
    ] = Default.loss,
    labels: Annotated[bool, Option(help="Let the scans' labels steer the training.")] = Default.labels,
    anatomy: Annotated[
        bool, Option("--anatomy", help="Also learn to recognise the labelled regions, and register by them.")
    ] = Default.anatomy,
    cross_contrast: Annotated[
        bool, Option("--cross-contrast", help="Show the network each subject's T2 scan, with targets from its T1.")
    ] = Default.cross_contrast,
    architecture: Annotated[str, Option(metavar="compact|thesis", help="The network.")] = Default.architecture,
    output: Annotated[str, Option(metavar="momentum|velocity|displacement", help="What it predicts.")] = Default.output,
    passes: Annotated[int | None, Option(help="The prediction and its corrections, at 4 mm.")] = Default.passes,
    width: Annotated[int | None, Option(help="Channels in the first layer.")] = Default.width,
    stride: Annotated[int | None, Option(help="Voxels between patches.")] = Default.stride,
    prune: Annotated[bool, Option(help="Skip background patches.")] = Default.prune,
    validation: Annotated[float, Option(help="Share of the people to hold out.")] = Default.validation,
    seed: Annotated[int, Option(help="Seed of the split, the pairs and the first weights.")] = Default.seed,
    credit: Annotated[str, Option(help="Source and licence of the scans, for the model's card.")] = Default.credit,
    workers: Workers = None,
) -> None:
    """Train the patch network that predicts LDDMM momentum. Run it again to resume."""
    settings = Default(
        minutes=minutes,
        pairs=pairs,
        loss=loss,
        labels=labels,
        anatomy=anatomy,
        cross_contrast=cross_contrast,
        architecture=architecture,
        output=output,
        passes=passes,
        width=width,
        stride=stride,
        prune=prune,
        validation=validation,
        seed=seed,
        credit=credit,
    )
    from ..workflows.training import train_momentum
    from .terminal import shown_progress

    with shown_progress() as progress:
        model = train_momentum(inputs, out, template=template, settings=settings, workers=workers, progress=progress)
    if model.scores:
        print("On people not trained on:", ", ".join(f"{name} {value:.3f}" for name, value in model.scores.items()))
    print(f"The model is in {out}. Use it with `learnreg register --init {out}`.")
    raise typer.Exit(1 if model.failed else 0)
