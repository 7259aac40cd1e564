"""One clinical scan in each format, which should give one warp; and the memory that a long series needs.

The files are written by pydicom, SimpleITK, minc-tools and nibabel.
"""

import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
from common import LEARNREG, image, learnreg, parser, print_table

from learnreg_dist.simulation.deformations import distances_mm
from learnreg_dist.store.cohort import CohortStore

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from other_formats import write_by_itk, write_dicom, write_minc


def warps(original: Path, work: Path) -> list[list[object]]:
    scan, folder = image(original), work / "formats"
    if not folder.exists():
        write_dicom(folder / "dicom", scan)
        write_minc(folder / "minc.mnc", scan.to_ras(), version=2)
        write_by_itk(folder / "nrrd.nrrd", scan)
        write_by_itk(folder / "metaimage.mha", scan)
        nibabel.save(nibabel.load(original), folder / "nifti.nii.gz")
    learnreg("register", folder, "--out", work / "store")
    store = CohortStore.open(work / "store")
    apart = {name: distances_mm(store.warp(name), store.warp("nifti"), store.template()) for name in store.manifest()}
    return [[name, mm.mean(), mm.max()] for name, mm in apart.items() if name != "nifti"]


def peak_megabytes(other: Path, work: Path, volumes: int) -> float:
    """Of `apply --coregister`, for a series made of the T2 scan at 4 mm, written on a grid of that size."""
    volume, series, grid = image(other).coarsened(4.0), work / "bold.nii", work / "grid.nii"
    values = np.broadcast_to(volume.values.astype(np.int16)[..., None], (*volume.grid.shape, volumes))
    nibabel.Nifti1Image(values, volume.grid.voxel_to_world).to_filename(series)
    template = CohortStore.open(work / "store").template().coarsened(4.0)
    nibabel.Nifti1Image(template.values, template.grid.voxel_to_world).to_filename(grid)
    words = "apply", work / "store", "nifti", series, "--to", work / "to.nii.gz", "--coregister", "--reference", grid
    done = subprocess.run(["time", "-f", "%M", LEARNREG, *words], check=True, capture_output=True, text=True)
    return int(done.stderr.split()[-1]) / 1000


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    t1, t2 = (given.data / "clinical" / f"patient01_study1_{name}.nii.gz" for name in ("T1w", "T2w"))
    print_table(["format", "mean mm from NIfTI's warp", "most"], warps(t1, given.work))
    print_table(["volumes", "peak MB"], [[count, peak_megabytes(t2, given.work, count)] for count in (100, 1000)])
