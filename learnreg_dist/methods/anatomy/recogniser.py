"""The segmenter as a stage of the pipeline: it mends a scan's alignment, and gives the anatomy term."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...geometry import Affine, Image
from ...optimisers.features import FeaturePair, Pyramid
from ...preprocessing.alignment import realigned
from ...preprocessing.preparation import Template
from ..protocols import Infer, Model, Pair, Parameters
from .embedding import Frame
from .recognition import Recognition, distance_mm, first_views, recognise
from .redrawing import is_unlike, redrawn, stripped
from .region_atlas import RegionAtlas
from .sharpening import sharpened
from .view import standard_to_template

_ASTRAY_MM = 6.0  # between the affines by intensities and by regions. Sound ones differ by 1 to 3
_PYRAMID_MM = 2.0, 4.0
_TEMPLATES_KEPT = 2


def _embedding(seen: Recognition, template: Template, scan: Image, affine: Affine, table: np.ndarray) -> Pyramid:
    """On the template's grid, as the affine puts the scan there."""
    grid = template.grid
    values = scan.blurred_for(0.8 * template.spacing).resampled(grid, affine).values
    in_scan_space = Image(grid.moved(affine), values)
    levels = [Image(grid, sharpened(seen, in_scan_space, table).expected)]
    return (*levels, *(levels[0].coarsened(spacing) for spacing in _PYRAMID_MM))


@dataclass(frozen=True, eq=False)
class TemplateAnatomy:
    """What the segmenter makes of a template, once for all scans."""

    template: Template
    atlas: RegionAtlas
    seen: Recognition
    standard_to_template: Affine

    @classmethod
    def of(cls, template: Template, atlas: RegionAtlas, infer: Infer) -> "TemplateAnatomy":
        guess = standard_to_template(Frame.of(template.at(template.usable_spacing(2.0))))
        seen = recognise(infer, atlas, template.image, [guess])
        fitted = atlas.affine_to(seen.landmarks) if seen.trust else None
        return cls(template, atlas, seen, fitted or guess)

    @cached_property
    def embedding(self) -> Pyramid:
        return _embedding(self.seen, self.template, self.template.image, Affine(), self.atlas.embedding)

    def recognise(self, infer: Infer, scan: Image, template_to_subject: Affine) -> Recognition:
        """Of a prepared scan, whose affine may be wrong."""
        return recognise(infer, self.atlas, scan, first_views(scan, template_to_subject @ self.standard_to_template))


_studied: dict[tuple[str, bytes], TemplateAnatomy] = {}


def template_anatomy(template: Template, model: Model, infer: Infer) -> TemplateAnatomy:
    """A process keeps the latest few, by their content, since pipelines and tasks come and go."""
    content = hashlib.sha1(np.ascontiguousarray(template.image.values).data, usedforsecurity=False)
    content.update(template.grid.voxel_to_world.tobytes())
    key = model.checksum, content.digest()
    found = _studied.get(key) or TemplateAnatomy.of(template, RegionAtlas.in_model(model), infer)
    _studied[key] = found
    for old in list(_studied)[:-_TEMPLATES_KEPT]:
        _studied.pop(old, None)
    return found


@dataclass(frozen=True)
class SegmenterRecogniser:
    model: Model
    parameters: Parameters

    def study(self, template: Template, infer: Infer) -> TemplateAnatomy:
        return template_anatomy(template, self.model, infer)

    def mend(self, pair: Pair, known: TemplateAnatomy, infer: Infer) -> Pair:
        """Redraw the template in an unlike scan's contrast, and fit again an affine that the regions contradict."""
        alignment = pair.alignment
        assert alignment.prepared
        seen = known.recognise(infer, alignment.prepared.scan, alignment.affine)
        if seen.trust and known.seen.trust:
            pair = _mended(pair, seen, known)
        return replace(pair, recognition=seen)

    def guide(self, pair: Pair, known: TemplateAnatomy, infer: Infer) -> Pair:
        alignment, seen = pair.alignment, pair.recognition
        scan = alignment.prepared.scan if seen and alignment.prepared else alignment.scan
        seen = seen or known.recognise(infer, scan, alignment.affine)
        pair = replace(pair, confidence=seen.confidence)
        if not (trust := min(seen.trust, known.seen.trust)):
            return replace(pair, unrecognised=True)
        moving = _embedding(seen, pair.template, scan, alignment.affine, known.atlas.embedding)
        return replace(pair, anatomy=FeaturePair(known.embedding, moving, weight=trust))


def _mended(pair: Pair, seen: Recognition, known: TemplateAnatomy) -> Pair:
    prepared, start, theirs = pair.alignment.prepared, pair.alignment.affine, known.seen.landmarks
    by_regions = theirs.affine_to(seen.landmarks) or start
    astray = distance_mm(by_regions, start, theirs.centroids[:, theirs.shares > 0]) > _ASTRAY_MM
    unlike = is_unlike(seen, known.seen)
    if not prepared or not (unlike or astray):
        return pair
    template = redrawn(known.template, known.seen, seen) if unlike else pair.template
    alignment = realigned(template, prepared, stripped(seen, prepared.scan), by_regions)
    return replace(pair, template=template, alignment=alignment)
