"""Peak memory: of a registration, and as the cohort or the number of voxels grows tenfold."""

import argparse
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from common import LEARNREG, TEMPLATE, image, learnreg, parser, print_table, spread_out

from learnreg_dist.geometry import Image
from learnreg_dist.io.volumes import write_nifti


def descendants(pid: int) -> list[int]:
    children = [int(word) for path in Path(f"/proc/{pid}/task").glob("*/children") for word in path.read_text().split()]
    return children + [each for child in children for each in descendants(child)]


def proportional_mib(pid: int) -> float:
    """The memory of a process and its descendants, with shared pages counted once."""
    total = 0
    with suppress(OSError):  # a process ended while it was being looked at
        for each in [pid, *descendants(pid)]:
            total += sum(map(int, re.findall(r"^Pss:\s+(\d+)", Path(f"/proc/{each}/smaps_rollup").read_text(), re.M)))
    return total / 1024


def peaks_mib(*words: object) -> tuple[int, int]:
    """The highest resident memory of the driver, and of any worker, while a command runs."""
    peaks: dict[int, int] = {}
    with subprocess.Popen([LEARNREG, *map(str, words)], stdout=subprocess.DEVNULL) as process:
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
    return peaks.pop(process.pid), max(peaks.values(), default=0)


def register(arguments: argparse.Namespace) -> None:
    out = arguments.work / "store"
    scans = spread_out(sorted((arguments.data / "oasis/test").glob("*_T1w.nii.gz")), arguments.scans)
    started = time.perf_counter()
    peaks = peaks_mib(
        "register", *scans, "--template", arguments.data / TEMPLATE, "--out", out, *arguments.flags.split()
    )
    sizes = [sum(path.stat().st_size for path in each.rglob("*") if path.is_file()) for each in out.glob("subjects/*/")]
    row = [*peaks, f"{max(sizes) / 1e6:.1f}", f"{time.perf_counter() - started:.1f}"]
    print_table(["driver, MiB", "largest worker, MiB", "largest subject, MB", "seconds"], [row])


def _listed(arguments: argparse.Namespace, count: int) -> Path:
    scans, path = sorted((arguments.data / "ixi").absolute().glob("*_T1w.nii.gz")), arguments.work / f"{count}.csv"
    lines = [f"s{number},{scan},{str(scan).replace('_T1w', '_dseg')}" for number, scan in enumerate(scans[:count])]
    path.write_text("\n".join(["subject,image,labels", *lines]))
    return path


def train(arguments: argparse.Namespace) -> None:
    flags, rows = ("--minutes", 0.8, "--validation", 0, "--workers", 1), []
    for count in (12, 120):
        out = arguments.work / f"model{count}"
        rows.append([count, *peaks_mib("train", "momentum", _listed(arguments, count), "--out", out, *flags)])
    print_table(["scans", "driver, MiB", "largest worker, MiB"], rows)


def _saved(path: Path, volume: Image) -> Path:
    write_nifti(path, volume.grid, volume.values)
    return path


def analyses(arguments: argparse.Namespace) -> None:
    """With a template of 2 mm voxels, so that the cohort's share of the memory is the larger."""
    work, rows = arguments.work, []
    template = _saved(work / "template.nii", image(arguments.data / TEMPLATE).coarsened(2.0))
    flags = "--template", template, "--init", "none", "--workers", 1
    for count in (10, 100):
        listed, store, table = _listed(arguments, count), work / f"store{count}", work / f"ages{count}.csv"
        table.write_text("subject,age\n" + "".join(f"s{number},{number}\n" for number in range(count)))
        peaks = peaks_mib("atlas", listed, "--out", work / f"atlas{count}", "--rounds", 1, *flags)
        learnreg("register", listed, "--out", store, "--refine", "none", *flags)
        mapping = "--to", work / f"maps{count}", "--covariates", table, "--include-flagged", "--workers", 1
        rows.append([count, *peaks, peaks_mib("morphometry", store, *mapping)[0]])
    print_table(["scans", "atlas: driver, MiB", "atlas: largest worker, MiB", "morphometry, MiB"], rows)


def voxels(arguments: argparse.Namespace) -> None:
    """A scan and its template with a tenth of their voxels, as they are, and with ten times as many."""
    brains, rows = [image(arguments.data / each) for each in (TEMPLATE, "oasis/train/1001_T1w.nii.gz")], []
    for times in (0.1, 1, 10):
        spacing = times ** (-1 / 3)
        template, scan = (
            _saved(arguments.work / f"{name}{times}.nii", each.resampled(each.grid.with_spacing(spacing)))
            for name, each in zip(("template", "scan"), brains, strict=True)
        )
        started = time.perf_counter()
        peaks = peaks_mib("register", scan, "--template", template, "--out", arguments.work / f"store{times}")
        rows.append([f"{spacing:.2f}", f"{time.perf_counter() - started:.1f}", *peaks])
    print_table(["voxels, mm", "seconds", "driver, MiB", "largest worker, MiB"], rows)


def derivatives(arguments: argparse.Namespace) -> None:
    """One real scan and the template, with voxels of `--voxels` mm, listed 20 times and 200."""
    brains, rows = (image(arguments.data / each) for each in (TEMPLATE, "oasis/train/1001_T1w.nii.gz")), []
    template, scan = (
        _saved(arguments.work / f"{name}.nii", each.coarsened(arguments.voxels))
        for name, each in zip(("template", "scan"), brains, strict=True)
    )
    for count in (20, 200):
        listed, out = arguments.work / f"{count}.csv", arguments.work / f"store{count}"
        listed.write_text("subject,image\n" + "".join(f"s{number},{scan}\n" for number in range(count)))
        flags = "--template", template, "--derivatives", f"{out}-derivatives", "--no-dashboard", "--workers", 1
        peaks = peaks_mib("register", listed, "--out", out, *flags, *arguments.flags.split())
        later = peaks_mib("export", out, "--to", f"{out}-export", "--outputs", "h5,scan", "--workers", 1)[0]
        rows.append([count, *peaks, later])
    print_table(["subjects", "register: driver, MiB", "register: worker, MiB", "export, MiB"], rows)


def main() -> None:
    kinds = {each.__name__: each for each in (register, train, analyses, voxels, derivatives)}
    options = parser(__doc__)
    options.add_argument("what", choices=kinds)
    options.add_argument("--flags", default="", help='of register, as in --flags="--preset fast"')
    options.add_argument("--scans", type=int, help="register only so many of oasis/test")
    options.add_argument("--voxels", type=float, default=1.0, help="mm, for derivatives")
    arguments = options.parse_args()
    arguments.work = arguments.work.absolute()
    arguments.work.mkdir(parents=True)
    kinds[arguments.what](arguments)


if __name__ == "__main__":
    main()
