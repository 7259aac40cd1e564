"""Peak memory of Ray's workers and size of the store, in registration; and memory in training as the cohort grows."""

import re
import subprocess
import time
from pathlib import Path

from common import LEARNREG, TEMPLATE, parser, print_table, spread_out


def descendants(pid: int) -> list[int]:
    children = [int(word) for path in Path(f"/proc/{pid}/task").glob("*/children") for word in path.read_text().split()]
    return children + [each for child in children for each in descendants(child)]


def peaks_mib(*words: object) -> tuple[int, int]:
    """The highest resident memory of the driver, and of any worker, while a command runs."""
    peaks: dict[int, int] = {}
    with subprocess.Popen([LEARNREG, *map(str, words)]) as process:
        while process.poll() is None:
            time.sleep(0.25)
            try:
                for pid in [process.pid, *descendants(process.pid)]:
                    if pid == process.pid or Path(f"/proc/{pid}/cmdline").read_bytes().startswith(b"ray::"):
                        peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
                        peaks[pid] = int(peak[1]) // 1024 if peak else peaks.get(pid, 0)
            except OSError:  # a process ended while it was being looked at
                continue
    if process.returncode:
        raise SystemExit(process.returncode)
    return peaks.pop(process.pid), max(peaks.values())


def main() -> None:
    options = parser(__doc__)
    options.add_argument("what", choices=["register", "train"])
    options.add_argument("--flags", default="", help='of register, as in --flags="--preset fast"')
    options.add_argument("--scans", type=int, help="register only so many of oasis/test")
    arguments = options.parse_args()
    arguments.work.mkdir(parents=True)
    rows: list[list[object]] = []
    if arguments.what == "register":
        out = arguments.work / "store"
        scans = spread_out(sorted((arguments.data / "oasis/test").glob("*_T1w.nii.gz")), arguments.scans)
        peaks = peaks_mib(
            "register", *scans, "--template", arguments.data / TEMPLATE, "--out", out, *arguments.flags.split()
        )
        sizes = [
            sum(path.stat().st_size for path in each.rglob("*") if path.is_file()) for each in out.glob("subjects/*/")
        ]
        print_table(
            ["driver, MiB", "largest worker, MiB", "largest subject, MB"], [[*peaks, f"{max(sizes) / 1e6:.1f}"]]
        )
        return
    scans = sorted((arguments.data / "ixi").absolute().glob("*_T1w.nii.gz"))
    for count in (12, 120):
        lines = [f"s{number},{scan},{str(scan).replace('_T1w', '_dseg')}" for number, scan in enumerate(scans[:count])]
        listed = arguments.work / f"{count}.csv"
        listed.write_text("\n".join(["subject,image,labels", *lines]))
        flags = "--minutes", 0.8, "--validation", 0, "--workers", 1
        rows.append([count, *peaks_mib("train", "momentum", listed, "--out", arguments.work / f"model{count}", *flags)])
    print_table(["scans", "driver, MiB", "largest worker, MiB"], rows)


if __name__ == "__main__":
    main()
