"""A momentum model's own anatomy network as a stage of the pipeline."""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry import Image
from ...optimisers.features import FeaturePair, Pyramid
from ...preprocessing.preparation import Template
from ..protocols import Infer, Model, Pair, Parameters
from .embedding import ANATOMY, SPACING_MM, Frame, anatomy_inputs, whole_cells


def recognise(infer: Infer, image: Image, frame: Frame) -> Pyramid:
    """The label embedding of an image in template space. It is seen whole, since a region depends on far context."""
    inputs, voxels = anatomy_inputs(image.resampled(whole_cells(image.grid)), frame)
    marks = np.zeros_like(inputs[:1])
    marks.reshape(-1)[voxels] = 1
    outputs = infer(ANATOMY, np.concatenate([inputs, marks])[None])[0]
    fine = Image(image.grid, np.ascontiguousarray(outputs[:, *map(slice, image.grid.shape)]))
    return fine, fine.coarsened(2 * SPACING_MM)


@dataclass(frozen=True)
class EmbeddingRecogniser:
    model: Model
    parameters: Parameters

    def study(self, template: Template, infer: Infer) -> Pyramid:
        return recognise(infer, template.at(SPACING_MM), Frame.of(template.at(SPACING_MM)))

    def mend(self, pair: Pair, known: Pyramid, infer: Infer) -> Pair:
        return pair

    def guide(self, pair: Pair, known: Pyramid, infer: Infer) -> Pair:
        moving = recognise(infer, pair.view(SPACING_MM), Frame.of(pair.template.at(SPACING_MM)))
        return replace(pair, anatomy=FeaturePair(known, moving))
