"""The picture of a training run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def _plot_losses(axes: Axes, losses: list[list[float]], title: str) -> None:
    seconds, values = np.array(losses).T
    axes.plot(seconds / 60, values, ".", color="0.8", markersize=3)
    runs = np.array_split(np.arange(len(values)), max(1, min(40, len(values) // 5)))
    axes.plot([seconds[run].mean() / 60 for run in runs], [values[run].mean() for run in runs])
    axes.set(xlabel="minutes", ylabel="loss", title=title)


def plot_loss(
    path: Path, anatomy_losses: list[list[float]], losses: list[list[float]], validation: list[dict[str, Any]]
) -> None:
    curves = {title: each for title, each in (("Anatomy", anatomy_losses), ("Training pairs", losses)) if each}
    figure = Figure(figsize=(4.5 * (len(curves) + 1), 3.4), layout="constrained")
    *others, right = figure.subplots(1, len(curves) + 1)
    for axes, (title, each) in zip(others, curves.items(), strict=True):
        _plot_losses(axes, each, title)
    score = "dice" if validation and "dice" in validation[0] else "loss"
    rows = [row for row in validation if score in row]
    for key, label in ((score, "prediction"), (f"affine_{score}", "affine alone")):
        right.plot([row["seconds"] / 60 for row in rows], [row[key] for row in rows], "o-", label=label)
    right.set(xlabel="minutes", ylabel=score.replace("dice", "Dice"), title="People not trained on")
    right.legend()
    figure.savefig(path, dpi=100)
