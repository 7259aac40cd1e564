"""The segmenter's training step, and its scores on a held-out head."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import functional

from ...geometry import Affine, LabelMap
from ...geometry.overlap import mean_dice
from ...kernels import Shape
from ...simulation.contrasts import Contrast
from ..learning.train_state import TrainState
from ..protocols import Infer
from .config import SEGMENTER
from .examples import Example, Head, plain_example
from .recognition import Recognition
from .segmenter import to_cells
from .view import SHAPE, channels_of

_PROPORTIONS = np.array([[1, 1, 1], [0.83, 0.83, 1.5], [0.67, 1.17, 1.33]])
_CELLS_SCORED = 0.08  # of those in a box
_RARITY_POWER = 0.4  # a small region's cells are scored more often
_FAR_OUTSIDE = 0.15  # the odds of a cell with no region in it, against those of the commonest region
_INSIDE_WEIGHT = 0.3


def random_shape(side: float, random: Generator) -> Shape:
    """A box about as large as a cube of this side. Some are long, so that the network also meets far context."""
    sizes = 8 * np.rint(side * random.permutation(random.choice(_PROPORTIONS)) / 8).astype(int)
    x, y, z = np.clip(sizes, 8, SHAPE).tolist()
    return x, y, z


def _drawn_cells(classes: np.ndarray, random: Generator) -> np.ndarray:
    """From the classes of each cell's 8 voxels, the cells to score."""
    rarity = (np.bincount(classes.ravel()) + 100.0) ** -_RARITY_POWER
    rarity[0] = rarity.min()
    odds = np.cumsum(rarity.take(classes).sum(1) * np.where(classes.any(1), 1, _FAR_OUTSIDE))
    count = int(_CELLS_SCORED * len(classes))
    return np.searchsorted(odds, (np.arange(count) + random.random()) * (odds[-1] / count))


def learn_regions(state: TrainState, example: Example, random: Generator) -> float:
    """One update, on the cross entropy of a sample of the cells, and that of telling which lie inside the skull."""
    grid = example.image.grid
    voxels = to_cells(torch.arange(example.classes.size).reshape(*grid.shape, 1)).reshape(-1, 8).numpy()
    classes = example.classes.take(voxels)
    cells = _drawn_cells(classes, random)
    outputs: Any = state.forward(SEGMENTER, channels_of(example.image), grid.corners()[:, 0], cells, learning=True)
    logits, inside_logits = outputs
    true, weights = (torch.from_numpy(each).to(logits.device) for each in example.shares(voxels[cells].ravel()))
    inside = torch.from_numpy(classes.any(1)).to(inside_logits)
    loss = -(logits.flatten(0, 1).log_softmax(1).gather(1, true.long()) * weights).sum(1).mean()
    loss += _INSIDE_WEIGHT * functional.binary_cross_entropy_with_logits(inside_logits, inside)
    state.backward(SEGMENTER, loss, np.ones((), np.float32))
    return loss.item()


def validate(infer: Infer, head: Head, sequence: str | None, random: Generator) -> tuple[float, float]:
    """Mean Dice of the regions, and Dice of the mask, on a whole head as it is or drawn in a sequence's contrast."""
    view, classes = plain_example(head, Contrast.random(random, sequence) if sequence else None, random)
    seen = Recognition.of_view(infer, view, Affine())
    found, true = LabelMap(view.grid, seen.classes), LabelMap(view.grid, classes)
    masks = (LabelMap(view.grid, np.minimum(each.labels, 1)) for each in (true, found))
    return mean_dice(true, found), mean_dice(*masks)
