"""The picture of a training run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def plot_loss(path: Path, losses: list[list[float]], validation: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    seconds, values = np.array(losses).T
    left.plot(seconds / 60, values, ".", color="0.8", markersize=3)
    runs = np.array_split(np.arange(len(values)), max(1, min(40, len(values) // 5)))
    left.plot([seconds[run].mean() / 60 for run in runs], [values[run].mean() for run in runs])
    left.set(xlabel="minutes", ylabel="loss", title="Training pairs")
    score = "dice" if validation and "dice" in validation[0] else "loss"
    rows = [row for row in validation if score in row]
    for key, label in ((score, "prediction"), (f"affine_{score}", "affine alone")):
        right.plot([row["seconds"] / 60 for row in rows], [row[key] for row in rows], "o-", label=label)
    right.set(xlabel="minutes", ylabel=score.replace("dice", "Dice"), title="People not trained on")
    right.legend()
    figure.savefig(path, dpi=100)
