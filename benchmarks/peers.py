"""The three presets beside greedy, ANTs, FireANTs and ConvexAdam, scored by an outside referee. Keep the machine idle.

Dice is on oasis/test. Our time is the whole command's over test and train, start-up included.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

from common import LEARNREG, TEMPLATE, id_of, parser, print_table
from matplotlib.figure import Figure
from memory import proportional_mib

from learnreg_dist.settings import PRESETS

GREEDY = "greedy-cropped"
NAMES = {
    GREEDY: "greedy",
    "ants-syn": "ANTs SyN",
    "ants-syn-cc": "ANTs SyN, local correlation",
    "convexadam": "ConvexAdam",
    "fireants": "FireANTs",
}
CORES = len(os.sched_getaffinity(0))


def measured(*command: object) -> tuple[list[dict], float]:
    """The lines of JSON that a command prints, and the peak memory of all its processes before the first of them."""
    environment, peak, lines = os.environ | {"PATH": f"{LEARNREG.parent}{os.pathsep}{os.environ['PATH']}"}, 0.0, []
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment) as process:
        reader = threading.Thread(target=lines.extend, args=[(line for line in process.stdout if line[0] == "{")])
        reader.start()
        while process.poll() is None:
            peak = peak if lines else max(peak, proportional_mib(process.pid))
            time.sleep(4)
        reader.join()
    if process.returncode:
        raise SystemExit(f"failed: {command}")
    return list(map(json.loads, lines)), peak


def run_peer(arguments: argparse.Namespace, peer: str, scan: Path) -> dict:
    template, out = arguments.data / TEMPLATE, arguments.work / peer / id_of(scan)
    if not (kept := out / "result.json").exists():
        out.mkdir(parents=True, exist_ok=True)
        command = [arguments.peer_python, arguments.referee / "peer.py", peer, template, scan, out]
        if peer in ("convexadam", "fireants"):
            command[:2] = arguments.torch_python, Path(__file__).with_name("torch_peers.py")
            command.append(arguments.work / GREEDY / id_of(scan) / "affine.tfm")
        (run,), peak = measured(*command)
        labels = (str(path).replace("_T1w", "_dseg") for path in (template, scan))
        scored = subprocess.check_output([sys.executable, arguments.referee / "score.py", *labels, *run["transforms"]])
        kept.write_text(json.dumps(json.loads(scored) | {"seconds": run["cpu_seconds"], "mib": peak}))
    return json.loads(kept.read_text())


def run_preset(arguments: argparse.Namespace, preset: str, test: list[Path]) -> list[dict]:
    if not (kept := arguments.work / f"{preset}.json").exists():
        folders = (arguments.data / "oasis" / name for name in ("test", "train"))
        judge = sys.executable, arguments.referee / "judge.py", *folders, "--template", arguments.data / TEMPLATE
        (*rows, whole), peak = measured(*judge, "--", "--preset", preset)
        shared = {"seconds": whole["core_seconds"], "folded": whole["folded"], "mib": peak / CORES}
        kept.write_text(json.dumps([row | shared for row in rows if row["subject"] in map(id_of, test)]))
    return json.loads(kept.read_text())


def plot(path: Path, points: dict[str, tuple[float, float]]) -> None:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*(points[each] for each in PRESETS), strict=True), "o-", color="C0", label="learnreg")
    others = [point for name, point in points.items() if name not in PRESETS]
    axes.plot(*zip(*others, strict=True), "s", color="0.4", label="others, on one CPU thread")
    for name, point in points.items():
        side = {"xytext": (6, -11), "color": "C0"} if name in PRESETS else {"xytext": (-7, -3), "ha": "right"}
        axes.annotate(name, point, textcoords="offset points", **side)
    axes.set(xscale="log", xlabel="core-seconds a scan", ylabel="Dice, 134 regions")
    axes.margins(0.1)
    axes.set_xticks([5, 10, 20, 50, 100])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--referee", type=Path, required=True, help="the folder with judge.py, peer.py and score.py")
    options.add_argument("--peer-python", required=True, help="a Python with antspyx, picsl-greedy and SimpleITK")
    options.add_argument("--torch-python", help="a Python with fireants and convexadam, if those are to run")
    options.add_argument("--peers", nargs="*", choices=NAMES, help="beside greedy; ants-syn-cc runs only if named")
    options.add_argument("--slow-scans", type=int, help="run the peers other than greedy on only so many scans")
    arguments = options.parse_args()
    usual = ["ants-syn", *["convexadam", "fireants"] * bool(arguments.torch_python)]
    test, results = sorted((arguments.data / "oasis/test").glob("*_T1w.nii.gz")), {}
    with ThreadPoolExecutor(CORES) as pool:  # every core is busy, as it is for learnreg
        for peer in (GREEDY, *(usual if arguments.peers is None else arguments.peers)):
            scans = test if peer == GREEDY else test[: arguments.slow_scans]
            name = NAMES[peer] + f", {len(scans)} scans" * (scans != test)
            results[name] = list(pool.map(partial(run_peer, arguments, peer), scans))
    results = {preset: run_preset(arguments, preset, test) for preset in PRESETS} | results

    points, table = {}, []
    for name, rows in results.items():
        seconds, dice, sdlogj = (mean(row[key] for row in rows) for key in ("seconds", "dice", "sdlogj"))
        folded, mib = (max(row[key] for row in rows) for key in ("folded", "mib"))
        speed, points[name] = mean(row["seconds"] for row in results["greedy"]) / seconds, (seconds, dice)
        table.append(
            [name, dice, f"{sdlogj:.2f}", f"{1e6 * folded:.0f}", f"{seconds:.1f}", f"{speed:.1f}", f"{mib:.0f}"]
        )
    columns = "Dice", "sdlogj", "folds in a million", "core-seconds", "times greedy's speed", "MiB a core"
    print_table(["", *columns], table)
    plot(arguments.work / "peers.png", points)


if __name__ == "__main__":
    main()
