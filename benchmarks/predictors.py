"""Dice against time for every predictor with every refiner. Models are trained on oasis/train, and tested on test."""

import time
from pathlib import Path

import numpy as np
from common import TEMPLATE, dice, labels_of, learnreg, parser, print_table, spread_out
from in_process import Method
from matplotlib.figure import Figure

MARKERS = {"none": "o", "demons": "s", "lddmm": "^", "hammer": "D"}


def plot(path: Path, means: dict[tuple[str, str], np.ndarray]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, predictors = figure.subplots(), list(dict.fromkeys(predictor for predictor, _ in means))
    for (predictor, refiner), (overlap, seconds) in means.items():
        axes.plot(seconds, overlap, MARKERS[refiner], color=f"C{predictors.index(predictor)}", alpha=0.85)
    for number, predictor in enumerate(predictors):
        axes.plot([], [], color=f"C{number}", linewidth=6, label=f"predictor: {predictor}")
    for refiner in dict.fromkeys(refiner for _, refiner in means):
        axes.plot([], [], MARKERS[refiner], color="grey", label=f"refiner: {refiner}")
    axes.set(xscale="log", xlabel="CPU seconds a scan", ylabel="Dice")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--scans", type=int, help="use only so many of the test scans")
    options.add_argument("--refiners", nargs="+", default=list(MARKERS), choices=list(MARKERS))
    arguments = options.parse_args()
    work, atlas = arguments.work, arguments.data / TEMPLATE
    for kind in ("dictionary", "forest"):
        if not (work / kind / "card.json").exists():
            learnreg(
                "train", kind, arguments.data / "oasis/train", "--template", atlas, "--out", work / kind, "--minutes", 5
            )
    fixed = labels_of(atlas)
    models = {"none": "none", "dictionary": work / "dictionary", "forest": work / "forest", "network": "bundled"}
    results: dict[tuple[str, str], list] = {}
    for name, model in models.items():
        methods = {True: Method(atlas, init=model), False: Method(atlas, init=model, refine="none")}
        for scan in spread_out(sorted((arguments.data / "oasis/test").glob("*_T1w.nii.gz")), arguments.scans):
            labels, made = labels_of(scan), {}
            for refiner in arguments.refiners:
                if (refined := refiner != "none" or name != "network") not in made:
                    started = time.process_time()
                    made[refined] = methods[refined].predict(scan), time.process_time() - started
                (prediction, seconds), started = made[refined], time.process_time()
                warp = prediction.refined(refine=refiner)
                seconds += time.process_time() - started
                results.setdefault((name, refiner), []).append((dice(warp, fixed, labels), seconds))
    means = {key: np.mean(runs, axis=0) for key, runs in results.items()}
    rows = [
        [name, *("{:.3f} in {:.0f} s".format(*means[name, each]) for each in arguments.refiners)] for name in models
    ]
    print_table(["predictor", *arguments.refiners], rows)
    plot(work / "predictors.png", means)


if __name__ == "__main__":
    main()
