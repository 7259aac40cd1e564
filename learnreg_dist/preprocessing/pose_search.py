"""The search for an affine: from the header's pose first, and from others if that does not convince."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
import scipy

from .. import kernels
from ..geometry import Affine, Image
from .affine import COARSE_MM, FINE_MM, AffineFit, AffineLevel, centre_of_mass
from .field_of_view import FieldOfView
from .preparation import Template

_CONVINCING = 0.3  # similarity at the fine level above which no other start is tried
_CONVINCING_INSIDE = 0.24  # the same, deep in the brain. An outline alone matches in a wrong pose too
_POSES_FINISHED = 4
_CLEARLY_BETTER = 1.2  # than the header's pose
_SLIDES_MM = (0, 15, 30)  # by which a cut may have displaced the first guess
_NEAR_CUT_MM = 6.0
_LEAST_LOSS = 0.005  # share of the brain out of view, below which a cut is ignored
_LEAST_IN_VIEW = 0.1  # a fit that sees less has slid out of the scan
_TILTS_DEGREES = (0, -30, 30)
_STARTS_FITTED, _STARTS_FINISHED = 24, 3


def _best(fits: Iterable[AffineFit], count: int) -> list[AffineFit]:
    return sorted(fits, key=lambda fit: -fit.similarity)[:count]


class _Search:
    def __init__(self, template: Template, scan: Image, view: FieldOfView) -> None:
        self.scan, self.view = scan, view
        self.coarse, self.fine = (AffineLevel(template, scan, spacing, view) for spacing in (COARSE_MM, FINE_MM))
        blurred = kernels.smooth(template.brain(self.fine.spacing)[None], 1.5, zero_outside=True)[0]
        self.inside = (blurred >= 0.95 * blurred.max()).astype(np.float32)
        filled, fixed = scan.values > 0.15, self.coarse.fixed
        self.tissue = scan.grid.to_world(np.array(np.nonzero(filled if filled.any() else scan.values >= 0)))
        self.brain = fixed.grid.to_world(np.array(np.nonzero(fixed.values > 0.15)))

    def guess(self, rotation: np.ndarray) -> Affine:
        """Centre on centre; but in a scan that is taller than a brain, the brain is near the top."""
        heights = rotation[:, 2] @ self.tissue
        top = self.tissue[:, heights >= np.percentile(heights, 99.9) - 1.05 * np.ptp(self.brain[2])]
        return Affine.taking(self.brain.mean(1), top.mean(1), rotation)

    def slid(self, guess: Affine) -> list[Affine]:
        """A cut moves the centre of what is left away from itself."""
        shifts = {tuple(-slide * cut[:3] + 0.0) for cut in self.view.cuts for slide in _SLIDES_MM}
        return [Affine.taking(np.zeros(3), np.array(shift), np.eye(3)) @ guess for shift in sorted(shifts)] or [guess]

    def tilted(self, guess: Affine) -> Iterator[Affine]:
        """Tilts about each axis, at places around the first guess and around the scan's centre."""
        centre, radius = self.coarse.centre, self.coarse.radius
        places = guess(centre), centre_of_mass(self.scan, np.minimum(self.scan.values, 0.3) + 1e-9)
        shifts = 0.5 * radius * np.vstack([np.zeros(3), np.eye(3), -np.eye(3), [[0, 0, 2], [0, -1, 1], [0, 1, 1]]])
        for angles in product(_TILTS_DEGREES, repeat=3):
            rotation = scipy.spatial.transform.Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
            for place, shift in product(places, shifts):
                yield Affine.taking(centre, place + rotation @ shift, 0.95 * rotation)

    def finished(self, starts: Iterable[Affine], count: int) -> list[AffineFit]:
        """All starts are fitted roughly, and the best few finely."""
        rough = _best((self.coarse.fit(start, 25) for start in starts), count)
        return [self.fine.fit(fit.template_to_subject, 30) for fit in rough]

    def similarity_inside(self, fit: AffineFit) -> float:
        return self.fine.similarity(fit.template_to_subject, self.inside)

    def upright(self) -> AffineFit:
        guess = self.guess(np.eye(3))
        rough = _best((self.coarse.fit(start, 40) for start in self.slid(guess)), 2)
        best = _best((self.fine.fit(fit.template_to_subject, 25) for fit in rough), 1)[0]
        if best.similarity >= _CONVINCING:
            return best
        starts = sorted(self.tilted(guess), key=self.coarse.similarity, reverse=True)[:_STARTS_FITTED]
        return _best([best, *self.finished(starts, _STARTS_FINISHED)], 1)[0]

    def in_any_pose(self) -> AffineFit:
        """The other 23 right-angle poses are what a header with wrong axes can give, mirror images aside."""
        upright = self.upright()
        if upright.similarity >= _CONVINCING and self.similarity_inside(upright) >= _CONVINCING_INSIDE:
            return upright
        poses = np.rint(scipy.spatial.transform.Rotation.create_group("O").as_matrix())
        fits = self.finished((self.guess(pose) for pose in poses if np.trace(pose) < 3), _POSES_FINISHED)
        scores = [fit.similarity + self.similarity_inside(fit) for fit in (upright, *fits)]
        scores[0] *= _CLEARLY_BETTER
        return [upright, *fits][int(np.argmax(scores))]


def share_in_view(template: Template, view: FieldOfView, affine: Affine, margin_mm: float = 0.0) -> float:
    spacing = template.usable_spacing(FINE_MM)
    weights = view.through(affine).weights(template.at(spacing).grid, margin_mm)
    return float(np.average(weights, weights=template.brain(spacing)))


def fit_affine(template: Template, scan: Image, view: FieldOfView | None = None) -> AffineFit:
    """Align a prepared scan. A fit that knows of no cut stretches the brain up to it, so a cut nearby is suspect."""
    scan = scan.coarsened(template.usable_spacing(FINE_MM) * 0.75)
    whole = _Search(template, scan, FieldOfView()).in_any_pose()
    if not view or share_in_view(template, view, whole.template_to_subject, _NEAR_CUT_MM) > 1 - _LEAST_LOSS / 5:
        return whole
    cut = _Search(template, scan, view).in_any_pose()
    return cut if _LEAST_IN_VIEW < share_in_view(template, view, cut.template_to_subject) < 1 - _LEAST_LOSS else whole


def refit_affine(template: Template, scan: Image, view: FieldOfView, start: Affine) -> AffineFit:
    """From a start that needs no search."""
    if share_in_view(template, view, start) > 1 - _LEAST_LOSS:
        view = FieldOfView()
    return AffineLevel(template, scan.coarsened(template.usable_spacing(FINE_MM) * 0.75), FINE_MM, view).fit(start, 30)
