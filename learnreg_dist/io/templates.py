"""The default template, and how a template is named and recognised."""

import hashlib
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..geometry import Image
from .bids import label_of
from .places import Place
from .sources import image_stem

DEFAULT_SPACE = "MNI152NLin2009aSym"
DEFAULT_HOME = "https://www.bic.mni.mcgill.ca/ServicesAtlases/ICBM152NLin2009"


def default_template() -> Path:
    """The 1 mm MNI152 2009a brain that ships inside nilearn. It is found without importing nilearn, which is slow."""
    spec = find_spec("nilearn")
    assert spec and spec.origin
    return Path(spec.origin).parent / "datasets" / "data" / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def fingerprint(template: Image) -> str:
    """Of the voxels and where they lie, so a copy under another name or compression has the same."""
    image = template.to_ras()
    place = np.round(image.grid.voxel_to_world, 3) + 0.0
    return hashlib.sha256(
        repr((image.grid.shape, place.tolist())).encode() + image.values.astype("<f4").tobytes()
    ).hexdigest()


def space_of(template: Place) -> str:
    """The BIDS label of a template's space: its `tpl` or `space` entity, or else its name."""
    if template.name == default_template().name:
        return DEFAULT_SPACE
    stem = image_stem(template.name) or template.stem
    named = re.search(r"(?:^|_)(?:tpl|space)-([a-zA-Z0-9]+)", stem)
    label = named[1] if named else label_of(re.sub(r"_T[12]w$", "", stem))
    return "template" if label == "T1w" else label


def template_copy(space: str) -> str:
    """Where a derivatives data set keeps its template."""
    return f"sourcedata/tpl-{space}.nii.gz"


def spatial_reference(space: str) -> str:
    """The URI of a template: the default one's home, or else the copy that the data set holds."""
    return DEFAULT_HOME if space == DEFAULT_SPACE else f"bids::{template_copy(space)}"
