"""Registering two images, with no store and no Ray."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from .. import kernels
from ..coregistration.distortion import fit_distortion
from ..coregistration.fitting import coregister
from ..coregistration.pyramid import Pyramid
from ..coregistration.verdict import Coregistration
from ..errors import LearnregError, ScanError, UsageError
from ..execution.allocation import available_cores, local_device
from ..execution.executors import MOST_THREADS_FOR_AN_ITEM, one_thread_each
from ..geometry import Warp
from ..io.arguments import require_workers
from ..io.headers import Header, read_header
from ..io.images import ImageLike, source_of
from ..io.series import reference_volume
from ..io.sources import about
from ..io.volumes import read_scan
from ..optimisers.unfolding import unfolded
from ..options import require_one_of
from ..pipeline import Pipeline, Scan
from ..preprocessing.alignment import Alignment
from ..preprocessing.preparation import Template
from ..quality.flags import own_reasons
from ..quality.measures import measure
from ..settings import Settings
from .carrier import linear_warp
from .coregistering import pyramid_of
from .run_config import RunConfig
from .transform import Transform

TRANSFORMS = ("rigid", "affine", "deformable")
ONE_PERSON = "the scans are of one person, so they were aligned rigidly, and then deformed only smoothly"

_ONE_CONTRAST = 0.95  # in likeness
_FIELD_MM = 2.0


@dataclass(frozen=True)
class PairResult:
    transform: Transform
    quality: dict[str, float]
    """The measures that ``docs/pairs.md`` defines."""
    reasons: list[str]
    """Why quality control wants a person to look at the result."""
    warnings: list[str]

    @property
    def flagged(self) -> bool:
        return bool(self.reasons)


@contextmanager
def on_cores(workers: int | None) -> Iterator[None]:
    require_workers(workers)
    with one_thread_each(), kernels.on_threads(min(workers or available_cores(), MOST_THREADS_FOR_AN_ITEM)):
        yield


@dataclass(frozen=True)
class ImagePair:
    fixed: Header
    moving: Header
    pyramids: tuple[Pyramid, Pyramid]
    transform: str

    @classmethod
    def read(cls, fixed: ImageLike, moving: ImageLike, transform: str) -> "ImagePair":
        require_one_of("transform", transform, TRANSFORMS)
        try:
            first = read_header(source_of(fixed, "the fixed image"))
            pyramid = pyramid_of(first)
        except ScanError as error:
            raise UsageError(f"the fixed image cannot be used: {error}") from None
        second = read_header(source_of(moving, "the moving image"))
        return cls(first, second, (pyramid, pyramid_of(second)), transform)

    def _result(self, warp: Warp, quality: dict[str, float], reasons: list[str], warnings: list[str]) -> PairResult:
        of_fixed = [f"{self.fixed.source}: {warning}" for warning in self.fixed.warnings]
        transform = Transform(warp, self.fixed.grid, self.moving.grid)
        return PairResult(
            transform, quality, reasons, list(dict.fromkeys([*of_fixed, *self.moving.warnings, *warnings]))
        )

    def _by_pipeline(self, settings: Settings, months: float | None) -> PairResult:
        run, source = RunConfig.check(self.fixed.source, settings), self.moving.source
        image, warnings = (reference_volume(self.moving), []) if self.moving.volumes > 1 else read_scan(source)
        with about(source):
            result = Pipeline(run.pipeline, local_device()).register(Scan(image, months=months))
        warnings = [*run.warnings, *warnings, *result.warnings]
        return self._result(result.warp, result.quality, own_reasons(result.quality), warnings)

    def _within_a_person(self, rigid: Coregistration) -> PairResult:
        """It has the pipeline's measures too, but is judged by the rigid fit's."""
        (fixed, moving), affine = self.pyramids, rigid.fixed_to_moving
        field = fit_distortion(fixed, moving, affine)
        warp = Warp(affine, unfolded(field.resampled(field.grid.with_spacing(_FIELD_MM))))
        alignment = Alignment(moving.image, affine, rigid.quality["similarity"], False, False)
        quality = measure(Template.prepare(fixed.image, _FIELD_MM), alignment, warp) | rigid.quality
        return self._result(warp, quality, rigid.reasons, [ONE_PERSON, *rigid.warnings])

    def _deformable(self, months: float | None) -> PairResult:
        with about(self.moving.source):
            rigid = coregister(*self.pyramids, exhaustive=False)
        if not rigid.convinces:
            result = self._by_pipeline(Settings(), months)
            result.reasons.extend(rigid.reasons[:1] if rigid.quality["mirrored"] else ())
            return result
        if rigid.quality["likeness"] >= _ONE_CONTRAST:
            with suppress(LearnregError):
                if not (result := self._by_pipeline(Settings(), months)).flagged:
                    return result
        return self._within_a_person(rigid)

    def register(self, settings: Settings | None = None, months: float | None = None) -> PairResult:
        if self.transform == "deformable":
            return self._by_pipeline(settings, months) if settings else self._deformable(months)
        if settings not in (None, Settings()):
            raise UsageError(f"settings are for a deformable fit, and this one is {self.transform}")
        with about(self.moving.source):
            found = coregister(*self.pyramids, self.transform)
        return self._result(linear_warp(found.fixed_to_moving), found.quality, found.reasons, found.warnings)


def register_pair(
    fixed: ImageLike,
    moving: ImageLike,
    *,
    transform: str = "deformable",
    settings: Settings | None = None,
    months: float | None = None,
    workers: int | None = None,
) -> PairResult:
    """Register one image to another in this process.

    The deformable result is that of `register` with `fixed` as the template. Two scans of one person that differ in
    contrast, or that this fails on, get a rigid fit and a smooth deformation instead, unless `settings` are given.

    Parameters
    ----------
    fixed, moving : path or nibabel image
        Scans of any contrasts, on any grids. A 4D series is aligned by the mean of its brightest early volumes. For a
        deformable fit between two people, the fixed one should be roughly upright, and is best without its skull.
    transform : {"deformable", "rigid", "affine"}
        A rigid or affine fit starts from the headers, and searches more widely if they mislead.
    settings : Settings, optional
        Of a deformable fit.
    months : float, optional
        The moving subject's age, for forests that were trained with ages.
    workers : int, optional
        CPU cores to use. By default, all that are granted.

    Returns
    -------
    PairResult
        The `transform`, which resamples the moving image onto the fixed grid; the `quality` measures; whether the
        result is `flagged`, and the `reasons`; and any `warnings`.

    Raises
    ------
    UsageError
        If the fixed image or the settings cannot be used.
    ScanError
        If the moving image cannot be.

    Examples
    --------
    >>> register_pair("t1.nii.gz", "flair.nii.gz", transform="rigid").transform.affine
    >>> result = register_pair("template.nii.gz", "scan.nii.gz")
    >>> result.transform.apply("scan.nii.gz").to_filename("warped.nii.gz")
    >>> result.transform.save("scan_to_template.h5")
    """
    with on_cores(workers):
        return ImagePair.read(fixed, moving, transform).register(settings, months)
