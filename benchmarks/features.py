"""Wu's table: Demons and HAMMER on each kind of features, on clean scans and on scans with simulated noise and bias.

Features are learned from oasis/train in the same condition as the scans of oasis/test that they then register.
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import TEMPLATE, bias, dice, id_of, image, labels_of, learnreg, parser, print_table, spread_out
from scipy.stats import ttest_rel

from learnreg_dist.formats.volumes import write_nifti
from learnreg_dist.runtime.allocation import available_cores
from learnreg_dist.settings import FEATURE_KINDS
from learnreg_dist.store.cohort import CohortStore
from learnreg_dist.store.models import load_model, save_model

REFINERS = {"demons": ["--metric", "ssd"], "hammer": ["--refine", "hammer"]}
NOISE = 0.1  # of the brain's mean intensity


def spoiled(scans: list[Path], folder: Path) -> list[Path]:
    for seed, scan in enumerate(scans):
        clean = image(scan)
        brain = clean.values > 0
        noise = (
            NOISE * clean.values[brain].mean() * np.random.default_rng(seed).standard_normal(brain.shape, np.float32)
        )
        if not (folder / scan.name).exists():
            write_nifti(folder / scan.name, clean.grid, np.abs(clean.values * bias(brain.shape) + noise) * brain)
    return [folder / scan.name for scan in scans]


def without_features(model: Path, folder: Path) -> None:
    """A model whose features are all 0, which leaves only the evened image that every model is matched beside."""
    loaded = load_model(model, FEATURE_KINDS)
    folder.mkdir(exist_ok=True)
    save_model(folder, loaded.design, loaded.weights | {"features.reduction": 0 * loaded.weights["features.reduction"]})


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--kinds", nargs="+", default=FEATURE_KINDS, choices=FEATURE_KINDS)
    options.add_argument("--refiners", nargs="+", default=list(REFINERS), choices=list(REFINERS))
    options.add_argument("--noisy", action="store_true", help="add strong noise and bias to every scan")
    options.add_argument("--minutes", type=float, default=5.0, help="of training, for each kind")
    options.add_argument("--scans", type=int, help="use only so many of the test scans")
    arguments = options.parse_args()
    work, template = arguments.work / ("noisy" if arguments.noisy else "clean"), arguments.data / TEMPLATE
    train, test = (sorted((arguments.data / "oasis" / part).glob("*_T1w.nii.gz")) for part in ("train", "test"))
    test = spread_out(test, arguments.scans)
    fixed, labels = labels_of(template), {id_of(scan): labels_of(scan) for scan in test}
    if arguments.noisy:
        train, test = spoiled(train, work / "train"), spoiled(test, work / "test")
    for kind in arguments.kinds:
        if not (work / kind / "card.json").exists():
            learnreg(
                "train", kind, *train, "--template", template, "--out", work / kind, "--minutes", arguments.minutes
            )

    without_features(work / arguments.kinds[0], work / "evened")

    def run(name: str, *flags: object) -> tuple[np.ndarray, str]:
        started, timed = time.perf_counter(), work / f"{name}.seconds"
        if not timed.exists():
            learnreg("register", *test, "--template", template, "--out", work / name, "--no-dashboard", *flags)
            timed.write_text(f"{(time.perf_counter() - started) * available_cores() / len(test):.0f}")
        store = CohortStore.open(work / name)
        scores = np.array([dice(store.warp(each), fixed, labels[each]) for each in labels])
        print(name, scores.round(4), file=sys.stderr)
        return scores, timed.read_text()

    rows: list[list[object]] = []
    for refiner in arguments.refiners:
        baseline, seconds = run(refiner, "--init", "none", *REFINERS[refiner])
        rows.append([refiner, "baseline", f"{baseline.mean():.4f}", "", seconds])
        for kind in [*arguments.kinds, *["evened"] * (refiner == "demons")]:
            scores, seconds = run(f"{refiner}-{kind}", "--init", "none", "--features", work / kind, *REFINERS[refiner])
            rows.append([refiner, kind, f"{scores.mean():.4f}", ttest_rel(scores, baseline).pvalue, seconds])
    scores, seconds = run("default")
    rows.append(["default", "", f"{scores.mean():.4f}", "", seconds])
    print_table(["refiner", "features", "Dice", "p, paired with the baseline", "core-seconds a scan"], rows)


if __name__ == "__main__":
    main()
