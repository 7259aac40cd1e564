"""Accuracy on oasis/test, and speed over test and train beside greedy, by an outside referee. Keep the machine idle."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

from common import LEARNREG, TEMPLATE, id_of, print_table


def json_lines(*command: object) -> list[dict]:
    environment = os.environ | {"PATH": f"{LEARNREG.parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, env=environment)
    return [json.loads(line) for line in printed.stdout.splitlines() if line.startswith("{")]


def greedy(scan: Path, arguments: argparse.Namespace) -> dict:
    template = arguments.data / TEMPLATE
    with tempfile.TemporaryDirectory() as out:
        (run,) = json_lines(arguments.peer_python, arguments.referee / "peer.py", "greedy-cropped", template, scan, out)
        labels = (str(path).replace("_T1w", "_dseg") for path in (template, scan))
        return run | json_lines(sys.executable, arguments.referee / "score.py", *labels, *run["transforms"])[0]


def summary(name: str, scores: list[dict], seconds: float, peer_seconds: float) -> list[object]:
    means = [f"{mean(row[key] for row in scores):.4f}" for key in ("dice", "sdlogj")]
    return [
        name,
        *means,
        f"{max(row['folded'] for row in scores):g}",
        f"{seconds:.1f}",
        f"{peer_seconds / seconds:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds oasis/")
    parser.add_argument("--referee", type=Path, required=True, help="the folder with judge.py, peer.py and score.py")
    parser.add_argument("--peer-python", required=True, help="a Python with antspyx, picsl-greedy and SimpleITK")
    parser.add_argument("--flags", action="append", help='of one run, as in --flags="--preset fast"; may be repeated')
    parser.add_argument(
        "--peer-on-train", action="store_true", help="time greedy on oasis/train too, not on test alone"
    )
    arguments = parser.parse_args()
    folders = [arguments.data / "oasis" / name for name in ("test", "train")]
    test, train = (sorted(folder.glob("*_T1w.nii.gz")) for folder in folders)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:  # every core is busy, as it is for learnreg
        peer = list(pool.map(lambda scan: greedy(scan, arguments), test + train * arguments.peer_on_train))
    peer_seconds = mean(row["cpu_seconds"] for row in peer)
    table = [summary("greedy", peer[: len(test)], peer_seconds, peer_seconds)]
    for flags in arguments.flags or [""]:
        judge = [sys.executable, arguments.referee / "judge.py", *folders, "--template", arguments.data / TEMPLATE]
        *rows, whole = json_lines(*judge, "--", *flags.split())
        scores = [row for row in rows if row["subject"] in map(id_of, test)]
        table.append(summary(flags or "default", scores, whole["core_seconds"], peer_seconds))
        print(flags, whole, scores, file=sys.stderr)
    print_table(["run", "Dice", "sdlogj", "folded", "core-seconds a scan", "times greedy's speed"], table)


if __name__ == "__main__":
    main()
