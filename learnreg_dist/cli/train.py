"""`learnreg train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from ..errors import UsageError
from ..settings import FeatureSettings
from ..settings import TrainingSettings as Default
from .options import Address, Inputs, Template, Workers

if TYPE_CHECKING:
    from ..workflows.training import TrainedModel

app = typer.Typer(help="Train a model on your own scans.", no_args_is_help=True, rich_markup_mode=None)

Out = Annotated[Path, Option(metavar="MODEL", help="Folder for the model.")]
Minutes = Annotated[float, Option(help="Time to spend.")]
Validation = Annotated[float, Option(help="Share of the people to hold out.")]
Seed = Annotated[int, Option(help="Seed of the split, the samples and the first weights.")]
Credit = Annotated[str, Option(help="Source and licence of the scans, for the model's card.")]


def _conclude(model: "TrainedModel", out: Path, flag: str) -> None:
    if model.scores:
        print("On people not trained on:", ", ".join(f"{name} {value:.3f}" for name, value in model.scores.items()))
    print(f"The model is in {out}. Use it with `learnreg register {flag} {out}`.")
    raise typer.Exit(1 if model.failed else 0)


@app.command()
def momentum(
    inputs: Inputs,
    out: Out,
    template: Template = None,
    minutes: Minutes = Default.minutes,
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
    validation: Validation = Default.validation,
    seed: Seed = Default.seed,
    credit: Credit = Default.credit,
    workers: Workers = None,
    address: Address = None,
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
    from ..workflows.training_momentum import train_momentum
    from .terminal import shown_progress

    with shown_progress() as progress:
        model = train_momentum(
            inputs, out, template=template, settings=settings, workers=workers, address=address, progress=progress
        )
    _conclude(model, out, "--init")


def features(
    context: typer.Context,
    inputs: Inputs,
    out: Out,
    template: Template = None,
    minutes: Minutes = FeatureSettings.minutes,
    patch: Annotated[int | None, Option(help="Voxels across a patch; odd.")] = None,
    window: Annotated[int | None, Option(help="Voxels across the first layer's filters (sae, isa).")] = None,
    pool: Annotated[int | None, Option(help="Size of the max pooling (sae), or stride of the window (isa).")] = None,
    hidden: Annotated[str | None, Option(metavar="N,N...", help="Units in each layer.")] = None,
    channels: Annotated[int | None, Option(help="Channels that the features are cut to for matching.")] = None,
    sparsity: Annotated[float | None, Option(help="The mean activation to aim at (sae).")] = None,
    patches: Annotated[int, Option(help="Patches drawn from each scan.")] = FeatureSettings.patches,
    validation: Validation = FeatureSettings.validation,
    seed: Seed = FeatureSettings.seed,
    credit: Credit = FeatureSettings.credit,
    workers: Workers = None,
    address: Address = None,
) -> None:
    try:
        sizes = None if hidden is None else tuple(int(size) for size in hidden.split(","))
    except ValueError:
        raise UsageError(f"--hidden takes whole numbers and commas, as in 64,32; not {hidden!r}") from None
    settings = FeatureSettings(
        kind=str(context.info_name),
        minutes=minutes,
        patch=patch,
        window=window,
        pool=pool,
        hidden=sizes,
        channels=channels,
        sparsity=sparsity,
        patches=patches,
        validation=validation,
        seed=seed,
        credit=credit,
    )
    from ..workflows.training_features import train_features
    from .terminal import shown_progress

    with shown_progress() as progress:
        model = train_features(
            inputs, out, template=template, settings=settings, workers=workers, address=address, progress=progress
        )
    _conclude(model, out, "--metric ssd --features")


for _kind, _what in {
    "sae": "a convolutional stacked auto-encoder",
    "isa": "two layers of independent subspace analysis",
    "pca": "principal components, a baseline",
    "kmeans": "k-means, a baseline",
}.items():
    app.command(_kind, help=f"Learn features without labels, by {_what}.")(features)
