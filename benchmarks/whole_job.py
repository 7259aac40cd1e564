"""The whole job beside greedy: `register` alone, and with its default derivatives. Keep the machine idle.

Our time is the whole command's, start-up included, times the cores, over oasis/test and oasis/train. greedy runs on
every core at once, as we do, and its time includes writing its warp. The `.h5` files are checked against the store.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import SimpleITK as sitk
from common import TEMPLATE, dice, id_of, labels_of, learnreg, parser, print_table, spread_out

from learnreg_dist.store.cohort import CohortStore

CORES = len(os.sched_getaffinity(0))
LPS = np.array([-1, -1, 1])
BY_ANTS = """
import sys, ants, numpy, pandas
points = pandas.DataFrame(numpy.load(sys.argv[2]), columns=list("xyz"))
numpy.save(sys.argv[2], ants.apply_transforms_to_points(3, points, [sys.argv[1]]).to_numpy())
"""


def greedy(arguments: argparse.Namespace, scan: Path) -> dict:
    template, out = arguments.data / TEMPLATE, arguments.work / "greedy" / id_of(scan)
    if not (kept := out / "result.json").exists():
        command = arguments.peer_python, arguments.referee / "peer.py", "greedy-cropped", template, scan, out
        run = json.loads(subprocess.check_output(command).splitlines()[-1])
        labels = (str(path).replace("_T1w", "_dseg") for path in (template, scan))
        scored = subprocess.check_output([sys.executable, arguments.referee / "score.py", *labels, *run["transforms"]])
        kept.write_text(json.dumps(json.loads(scored) | run))
    return json.loads(kept.read_text())


def core_seconds(arguments: argparse.Namespace, scans: list[Path], *flags: object) -> float:
    def clock() -> float:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime if arguments.cpu_time else time.perf_counter() * CORES

    started = clock()
    learnreg("register", *scans, "--template", arguments.data / TEMPLATE, *arguments.flags.split(), *flags)
    return (clock() - started) / len(scans)


def megabytes(folders: list[Path]) -> str:
    sizes = [sum(path.stat().st_size for path in each.rglob("*") if path.is_file()) / 1e6 for each in folders]
    return f"{mean(sizes):.1f}, at most {max(sizes):.1f}"


def by_simpleitk(path: Path, points: np.ndarray) -> np.ndarray:
    transform = sitk.ReadTransform(path)
    return np.array([transform.TransformPoint(point) for point in (points * LPS).tolist()]) * LPS


def by_ants(arguments: argparse.Namespace, path: Path, points: np.ndarray) -> np.ndarray:
    np.save(exchange := arguments.work / "points.npy", points * LPS)
    subprocess.run([arguments.peer_python, "-c", BY_ANTS, path, exchange], check=True)
    return np.load(exchange) * LPS


def check_transforms(arguments: argparse.Namespace, store: CohortStore, to: Path, scans: list[Path]) -> None:
    """At random points of the template's brain."""
    chance, voxels, rows = np.random.default_rng(0), np.argwhere(store.template().values > 0), []
    points = store.grid.to_world((chance.choice(voxels, 5000) + chance.uniform(-0.5, 0.5, (5000, 3))).T).T
    for name, tool in (("SimpleITK", by_simpleitk), ("ANTsPy", partial(by_ants, arguments))):
        gaps, trips = [], []
        for subject in map(id_of, scans):
            forward, back = (next(to.glob(f"sub-{subject}/anat/*_{way}-T1w_*.h5")) for way in ("from", "to"))
            there = tool(forward, points)
            gaps.append(np.linalg.norm(there - store.warp(subject)(points.T).T, axis=1).max())
            trips.append(np.linalg.norm(tool(back, there) - points, axis=1).mean())
        rows.append([name, f"{max(gaps):.4f}", f"{max(trips):.4f}"])
    print_table([".h5 read by", "mm from the store, at most", "forward then back, mean mm of the worst scan"], rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--referee", type=Path, required=True, help="the folder with peer.py and score.py")
    options.add_argument("--peer-python", required=True, help="a Python with antspyx, picsl-greedy and SimpleITK")
    options.add_argument("--sets", nargs="+", default=["test", "train"], help="folders of oasis/")
    options.add_argument("--scans", type=int, help="only so many")
    options.add_argument("--greedy-scans", type=int, help="run greedy on only so many of them")
    options.add_argument("--flags", default="", help='of register, as in --flags="--preset fast"')
    options.add_argument("--cpu-time", action="store_true", help="for a busy machine; it misses Ray's workers")
    arguments = options.parse_args()
    found = [scan for name in arguments.sets for scan in sorted((arguments.data / "oasis" / name).glob("*_T1w.nii.gz"))]
    scans, ours = spread_out(found, arguments.scans), arguments.work / "learnreg"
    compared = spread_out(scans, arguments.greedy_scans)
    with ThreadPoolExecutor(CORES) as pool:
        peer = list(pool.map(partial(greedy, arguments), compared))

    shutil.rmtree(ours, ignore_errors=True)
    subprocess.run([sys.executable, "-c", "from learnreg_dist import kernels; kernels.load()"], check=True)
    alone = core_seconds(arguments, scans, "--out", ours / "alone")
    whole = core_seconds(arguments, scans, "--out", ours / "store", "--derivatives", ours / "derivatives")
    store, fixed = CohortStore.open(ours / "store"), labels_of(arguments.data / TEMPLATE)
    overlap = mean(dice(store.warp(id_of(scan)), fixed, labels_of(scan)) for scan in compared)
    theirs = mean(row["cpu_seconds"] for row in peer)
    sizes = [f"{mean(Path(row['transforms'][0]).stat().st_size for row in peer) / 1e6:.1f}"]
    sizes += [megabytes(list(ours.glob(pattern))) for pattern in ("alone/subjects/*/", "derivatives/sub-*")]
    names = f"greedy, {len(compared)} scans", f"register, {len(scans)} scans", "register --derivatives"
    figures = zip(
        names, (theirs, alone, whole), (mean(row["dice"] for row in peer), overlap, overlap), sizes, strict=True
    )
    print_table(
        ["", "core-seconds a scan", "times greedy's speed", "Dice on greedy's scans", "MB a subject"],
        [[name, f"{seconds:.1f}", f"{theirs / seconds:.1f}", *rest] for name, seconds, *rest in figures],
    )
    print()
    check_transforms(arguments, store, ours / "derivatives", spread_out(scans, min(len(scans), 3)))


if __name__ == "__main__":
    main()
