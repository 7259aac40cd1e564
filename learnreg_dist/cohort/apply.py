"""Carrying a subject's other files to the template, or the template's to the subject."""

from pathlib import Path

from .. import kernels
from ..errors import ScanError, UsageError
from ..execution.allocation import available_cores
from ..execution.executors import MOST_THREADS_FOR_AN_ITEM, one_thread_each
from ..geometry import Affine
from ..io import tables
from ..io.arguments import PathLike
from ..io.headers import Header, read_header
from ..io.images import ImageLike, source_of
from ..io.matrices import read_matrix
from ..io.places import local, place
from ..io.volumes import write_series
from ..options import require_one_of
from ..progress import Progress, Warned
from ..store.cohort import CohortStore
from ..store.documents import grid_from_json
from .carrier import LABEL_INTENTS, Carrier
from .coregistering import RegisteredScan
from .interpolation import INTERPOLATIONS
from .status import select


def _one_subject(store: CohortStore, name: str) -> str:
    subject, *others = [name] if name in store.manifest() else select(store, [name])
    if others:
        raise UsageError(f"that participant has several scans; choose one of {', '.join([subject, *others])}")
    return subject


def _require_new_file(to: Path, file: Path, endings: tuple[str, ...]) -> None:
    if to.is_dir() or (to.exists() and file.exists() and to.samefile(file)):
        raise UsageError(f"{to}: is {'a folder' if to.is_dir() else 'the input'}; name a new file")
    if not to.name.lower().endswith(endings):
        raise UsageError(f"{to}: the name must end in {' or '.join(endings)}")


def _fitted(scan: RegisteredScan, image: Header | None, progress: Progress) -> Affine:
    if image is None:
        raise UsageError(
            "--coregister needs an image of the subject's anatomy. For labels, points or --inverse, name one in the"
            " same space with --coregister-by"
        )
    found = scan.fit(image)[1]
    for reason in found.reasons:
        hint = ". For a map without anatomy, use --coregister-by" * (not found.shows_brains)
        progress.note(f"{image.source}: its coregistration is flagged, so check the result: {reason}{hint}")
    for warning in found.warnings:
        progress.note(f"{image.source}: {warning}")
    return found.fixed_to_moving


def apply(
    out: PathLike,
    subject: str,
    file: ImageLike,
    to: PathLike,
    *,
    labels: bool = False,
    inverse: bool = False,
    reference: ImageLike | None = None,
    coregister: bool = False,
    coregister_by: ImageLike | None = None,
    matrix: PathLike | None = None,
    interpolation: str = "linear",
    progress: Progress | None = None,
) -> Path:
    """Carry an image, a 4D series, a label map or a table of points from the subject's space to the template's.

    Parameters
    ----------
    out : path
        A store that `register` wrote.
    subject : str
        An id, or a participant who has one scan.
    file : path or nibabel image
        An image, or a table whose columns x, y and z are RAS millimetres. Unless `coregister`, `coregister_by` or
        `matrix` is given, its header must align it with the subject's scan; if it plainly does not, there is a
        warning. Images are interpolated once, a volume at a time, and NaN is never blended with numbers.
    to : path
        The file to write: NIfTI for an image, and CSV or TSV for a table.
    labels : bool
        The image holds ids: take the nearest, and never a blend.
    inverse : bool
        Go from the template to the subject.
    reference : path or nibabel image, optional
        An image on whose grid to write. By default that is the template's, or with `inverse` the scan's.
    coregister : bool
        First align the file rigidly with the subject's scan; with `inverse`, the reference. A series is aligned by the
        mean of its brightest early volumes.
    coregister_by : path or nibabel image, optional
        Align this image instead. It shares the file's world space, as a b = 0 image does that of an FA map.
    matrix : path, optional
        Take this alignment, and fit none: an ITK or FLIRT affine, made with the subject's scan as the fixed image.
    interpolation : {"linear", "cubic"}
        Cubic B-splines blur less, and may overshoot at sharp edges.
    progress : Progress, optional
        Is told of doubts about the file, such as a header without an orientation. Without it they are Python warnings.

    Returns
    -------
    Path
        `to`.

    Raises
    ------
    UsageError
        If the file holds tensors or vectors, or if nothing of it would be left.

    Examples
    --------
    >>> apply("out", "sub-01", "flair.nii.gz", "flair_in_template.nii.gz", coregister=True)  # doctest: +SKIP
    >>> apply("out", "sub-01", "atlas.nii.gz", "atlas_on_subject.nii.gz", labels=True, inverse=True)  # doctest: +SKIP
    """
    require_one_of("interpolation", interpolation, INTERPOLATIONS)
    store, to, progress = CohortStore.open(place(out)), local(to), progress or Warned()
    subject, source = _one_subject(store, subject), source_of(file, "the image")
    is_table = Path(source.path).suffix.lower() in tables.ENDINGS
    _require_new_file(to, Path(source.path), tables.ENDINGS if is_table else (".nii", ".nii.gz"))
    record = store.finished(subject)
    carrier = Carrier(store.warp(subject), grid_from_json(record["grid"]), store.grid, inverse, progress, interpolation)
    try:
        header = None if is_table else read_header(source)
        wanted, other = (
            None if each is None else read_header(source_of(each, name))
            for each, name in ((reference, "the reference"), (coregister_by, "the image to coregister by"))
        )
        for each in filter(None, (wanted, other)):
            for warning in each.warnings:
                progress.note(f"{each.source}: {warning}")
        grid = wanted.grid if wanted else store.grid
        if inverse and not wanted:
            grid = other.grid if other else carrier.scan
        native, scan = other or (wanted if inverse else header), RegisteredScan(record)
        has_anatomy = native and not (native is header and (labels or native.intent[0] in LABEL_INTENTS))
        if matrix and coregister:
            raise UsageError("give --coregister or --matrix, and not both")
        given = read_matrix(local(matrix), carrier.scan, native.grid if native else None) if matrix else None
        with one_thread_each(), kernels.on_threads(min(available_cores(), MOST_THREADS_FOR_AN_ITEM)):
            if given:
                carrier = carrier.through(given)
            elif coregister or other:
                carrier = carrier.through(_fitted(scan, native if has_anatomy else None, progress))
            if header:
                volumes = carrier.volumes(header, grid, labels)
                write_series(to, grid, volumes, header, space=None if inverse else store.space)
            else:
                carrier.points(local(source.path), to)
            is_fitted = carrier.aligned and not given
            if native and has_anatomy and not is_fitted and (doubt := scan.doubt_about(native, given)):
                progress.note(f"{native.source}: {doubt}")
    except ScanError as error:
        raise UsageError(str(error)) from None
    return to
