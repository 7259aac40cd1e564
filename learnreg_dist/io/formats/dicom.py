"""One series of DICOM files, converted by dcm2niix in a temporary folder.

Only voxels and geometry leave this module. What dcm2niix prints may quote the header, and is never shown.
"""

import re
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..sources import Source
from ..tables import some_of
from . import UNORIENTED, Foreign
from .dicom_files import files_of
from .dicom_series import Series, choose, series_among

_OPTIONS = ("-g", "i", "-b", "n", "-z", "n", "-c", "", "-f", "scan")  # `-g i` ignores the user's own defaults
_UNEVEN = re.compile(r"Interslice distance varies|Missing images|not divisible", re.IGNORECASE)
_UNORIENTED = re.compile(r"Unable to determine spatial orientation|Bogus spatial matrix", re.IGNORECASE)
_NOT_MAGNITUDE = re.compile(r"_(ph|real|imaginary|ADC)\b")
_MOST_SECONDS = 1800


def _chosen(source: Source) -> tuple[Series, list[str]]:
    path = Path(source.path)
    series = series_among(files_of(path))
    if not path.is_dir():
        if own := [each for each in series if path in each.files]:
            return own[0], []
        raise source.error("the DICOM header is damaged")
    if not series:
        raise source.error("a folder without DICOM images")
    if (people := len({each.person for each in series})) > 1:
        raise source.error(f"holds DICOM files of {people} people; give each a folder of their own")
    others = some_of([str(each) for each in series if each is not choose(series, source.member)])
    if not (chosen := choose(series, source.member)):
        raise source.error(f"has no {source.member or 'anatomical'} series, but {others}. Choose one as in FOLDER:3")
    return chosen, [f"DICOM {chosen} was taken. Left out: {others}"] * bool(others)


def _convert(source: Source, series: Series, folder: Path) -> tuple[Path, list[str]]:
    from dcm2niix import bin as program

    (links := folder / "in").mkdir()
    for number, path in enumerate(series.files):
        (links / f"{number}.dcm").symlink_to(path.absolute())
    words = [program, *_OPTIONS, "-o", str(folder), str(links)]
    try:
        done = subprocess.run(words, capture_output=True, timeout=_MOST_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise source.error(f"dcm2niix hung on {series}") from None
    printed, made = (done.stdout + done.stderr).decode("latin-1"), sorted(folder.glob("scan*.nii"))
    if _UNEVEN.search(printed) and series.kind != "CT":
        raise source.error(f"slices of {series} are missing, damaged or unevenly spaced")
    if "not stacked: Study" in printed:
        raise source.error(f"the files of {series} disagree on their study's date and time, so cannot be stacked")
    if done.returncode or not made:
        raise source.error(f"dcm2niix could not convert {series} (exit status {done.returncode}); run it to see why")
    made = [path for path in made if "_Eq" in path.name] or [path for path in made if "_Tilt" in path.name] or made
    made = [path for path in made if not _NOT_MAGNITUDE.search(path.stem)] or made
    by_echo = made[::-1] if series.kind == "T2w" else made
    taken = max(by_echo, key=lambda path: path.stat().st_size)
    several = f"{series} holds {len(made)} echoes or stacks, and one was taken ({taken.stem.removeprefix('scan_')})"
    return taken, [several] * (len(made) > 1) + [UNORIENTED] * bool(_UNORIENTED.search(printed))


def read(source: Source) -> Foreign:
    series, warnings = _chosen(source)
    folder = Path(tempfile.mkdtemp(prefix="learnreg-dicom-"))
    try:
        path, notes = _convert(source, series, folder)
        image: Any = nibabel.load(path, mmap=False)
    except BaseException:
        shutil.rmtree(folder)
        raise
    weakref.finalize(image, shutil.rmtree, folder, ignore_errors=True)
    shape = (*image.shape, 1)[: max(3, image.ndim)]

    def volumes() -> Iterator[np.ndarray]:
        for later in np.ndindex(shape[3:]):
            yield np.reshape(image.dataobj[..., *later], shape[:3])

    seconds = float(image.header["pixdim"][4])
    return Foreign(shape, image.affine, image.get_data_dtype(), volumes, warnings + notes, seconds)
