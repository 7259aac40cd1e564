"""Rigid fits between contrasts: of scans that were moved by a known amount, and of clinical scans against peers."""

import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from common import LEARNREG, image, parser, print_table
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from learnreg_dist import register_pair
from learnreg_dist.coregistration.fitting import coregister
from learnreg_dist.coregistration.pyramid import Pyramid
from learnreg_dist.geometry import Affine, Grid, Image, Warp
from learnreg_dist.simulation.deformations import random_displacement

MOST_DEGREES, MOST_MM, SLICE_VOXELS = 25, 50, 4


def direction(random: np.random.Generator) -> np.ndarray:
    return (vector := random.standard_normal(3)) / np.linalg.norm(vector)


def thick(scan: Image, axis: int, voxels: int = SLICE_VOXELS) -> Image:
    """Each slice is the mean of several."""
    count, along = scan.grid.shape[axis] // voxels, np.eye(3)[axis]
    values = np.moveaxis(scan.values, axis, 0)[: count * voxels]
    values = np.moveaxis(values.reshape(count, voxels, *values.shape[1:]).mean(1), 0, axis)
    to_old = Affine.taking(np.zeros(3), along * (voxels - 1) / 2, np.diag(1 + along * (voxels - 1)))
    return Image(Grid(values.shape, (scan.grid.to_world @ to_old).matrix), values)


def moved(scan: Image, seed: int, degrees: float = MOST_DEGREES, mm: float = MOST_MM) -> tuple[Image, Affine]:
    """The head moves, and is sliced anew; or, for every other pair of seeds, the header alone moves."""
    random, centre = np.random.default_rng(seed), scan.grid.corners().mean(1)
    turn, shift = (most * random.uniform(0.5, 1) * direction(random) for most in (np.radians(degrees), mm))
    truth = Affine.taking(centre, centre + shift, Rotation.from_rotvec(turn).as_matrix())
    if seed // 4 % 2:
        scan = Image(Grid(scan.grid.shape, (truth @ scan.grid.to_world).matrix), scan.values)
    else:
        grid = Grid(scan.grid.shape, (Affine.taking(centre, centre + shift, np.eye(3)) @ scan.grid.to_world).matrix)
        scan = scan.resampled(grid, truth.inverse())
    return thick(scan, seed % 3), truth


def points_of(scan: Image) -> np.ndarray:
    few = scan.values[::3, ::3, ::3]
    return scan.grid.to_world(3 * np.array(np.nonzero(few > 0.5 * few.mean())))


def apart_mm(first: Affine, second: Affine, points: np.ndarray) -> float:
    return float(np.linalg.norm(first(points) - second(points), axis=0).mean())


def trials(folder: Path, count: int) -> Iterator[list[object]]:
    read = cache(image)
    for number, fixed in enumerate(sorted(folder.glob("*_T1w.nii.gz"))):
        pyramid, points = Pyramid(read(fixed)), points_of(read(fixed))
        for kind, contrast in enumerate(("T2w", "FLAIR")):
            errors, flagged, seconds = [], 0, 0.0
            for seed in range(2 * number + kind, count, 4):
                scan, truth = moved(read(Path(str(fixed).replace("_T1w", f"_{contrast}"))), seed)
                started = time.process_time()
                found = coregister(pyramid, Pyramid(scan))
                seconds += time.process_time() - started
                errors.append(apart_mm(found.fixed_to_moving, truth, points))
                flagged += bool(found.reasons)
            name = fixed.name.replace("_T1w.nii.gz", f" {contrast}")
            yield [name, len(errors), np.mean(errors), max(errors), flagged, seconds / len(errors)]


def one_person(fixed: Path) -> Iterator[list[object]]:
    """Deformable fits to the T1 scan as it is, and after a simulated smooth deformation."""
    t1, points = image(fixed), points_of(image(fixed))
    for rms_mm in (0, 2):
        field = random_displacement(t1.grid, np.random.default_rng(1), rms_mm, 16.0)
        target = Warp(Affine(), field).resample(t1, t1.grid)
        for contrast in ("T2w", "FLAIR"):
            scan, motion = moved(image(Path(str(fixed).replace("_T1w", f"_{contrast}"))), 5)
            pair = [nibabel.Nifti1Image(each.values, each.grid.voxel_to_world) for each in (target, scan)]
            results = (register_pair(*pair, transform=each, workers=1) for each in ("rigid", "deformable"))
            misses = (each.transform.map_points(points.T).T - motion(field(points)) for each in results)
            yield [contrast, rms_mm, *(np.linalg.norm(each, axis=0).mean() for each in misses)]


def timed(*words: object) -> tuple[float, str]:
    """CPU seconds of a whole command, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True).stdout
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, printed


def peer(python: Path, name: str, fixed: Path, moving: Path, out: Path) -> tuple[Affine, str]:
    if not (out / "seconds.txt").exists():
        whole, inner = timed(python, Path(__file__).with_name("rigid_peers.py"), name, fixed, moving, out)
        (out / "seconds.txt").write_text(f"{whole:.1f} ({float(inner.split()[-1]):.1f})")
    return Affine(np.loadtxt(out / "ras.txt")), (out / "seconds.txt").read_text()


def clinical(folder: Path, work: Path, python: Path) -> Iterator[list[object]]:
    import SimpleITK as sitk

    fixed, *others = sorted(folder.glob("*.nii.gz"))
    points, lps = points_of(image(fixed)), np.diag([-1.0, -1, 1, 1])
    for moving in others:
        out = work / moving.name.removesuffix(".nii.gz")
        peers = [peer(python, name, fixed, moving, out / name) for name in ("ants", "greedy")]
        seconds = timed(LEARNREG, "pair", fixed, moving, "--out", out, "--transform", "rigid", "--workers", 1)[0]
        saved = sitk.ReadTransform(str(out / "transform.h5"))
        origin, *axes = (np.array(saved.TransformPoint(each)) for each in np.eye(4, 3, -1))
        ours = Affine(lps @ Affine.taking(np.zeros(3), origin, (axes - origin).T).matrix @ lps)
        (ants, ants_seconds), (greedy, greedy_seconds) = peers
        apart = [f"{apart_mm(*two, points):.2f}" for two in ((ours, ants), (ours, greedy), (ants, greedy))]
        yield [out.name, *apart, f"{seconds:.1f}", ants_seconds, greedy_seconds]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=40)
    arguments.add_argument("--peers", type=Path, default=sys.executable, help="a Python with antspyx and picsl_greedy")
    given = arguments.parse_args()
    threadpool_limits(1)
    if given.trials:
        columns = ["moved scan", "trials", "mean mm", "worst mm", "flagged", "CPU seconds a fit"]
        print_table(columns, list(trials(given.data / "contrasts", given.trials)))
    columns = ["moving scan", "mm deformed", "mm off after rigid", "after deformable"]
    print_table(columns, list(one_person(given.data / "contrasts" / "patient07_T1w.nii.gz")))
    columns = ["scan", "mm from ANTs", "from greedy", "ANTs from greedy", "CPU seconds", "ANTs", "greedy"]
    print_table(columns, list(clinical(given.data / "clinical", given.work, given.peers)))
