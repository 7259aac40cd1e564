"""The default template, and how a template is named and recognised."""

import hashlib
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..errors import UsageError
from ..geometry import Image
from . import templateflow
from .bids import label_of
from .images import ImageLike, source_of
from .places import Place, place
from .sources import Source, image_stem
from .volumes import read_mask, read_scan

DEFAULT_SPACE = "MNI152NLin2009aSym"
DEFAULT_HOME = "https://www.bic.mni.mcgill.ca/ServicesAtlases/ICBM152NLin2009"

_DEFAULT_SIZES = [189, 197, 233]
_KNOWN_FILES = {
    r"MNI152_T1_(0\.5|1|2)mm": "MNI152NLin6Asym",
    r"MNI152lin_T1_|icbm_avg_152_t1_tal_lin": "MNI152Lin",
    r"icbm_avg_152_t1_tal_nlin_symmetric_VI": "MNI152NLin6Sym",
    r"average305_t1_tal_lin|mni305\.cor": "MNI305",
    r"colin27_t1_tal_lin": "MNIColin27",
}


def default_template() -> Path:
    """The 1 mm MNI152 2009a brain that ships inside nilearn. It is found without importing nilearn, which is slow."""
    spec = find_spec("nilearn")
    assert spec and spec.origin
    return Path(spec.origin).parent / "datasets" / "data" / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def fingerprint(template: Image) -> str:
    """Of the voxels and where they lie, so a copy under another name or compression has the same."""
    image = template.to_ras()
    position = np.round(image.grid.voxel_to_world, 3) + 0.0
    return hashlib.sha256(
        repr((image.grid.shape, position.tolist())).encode() + image.values.astype("<f4").tobytes()
    ).hexdigest()


@dataclass(frozen=True)
class MaskedTemplate(Source):
    """A template of which only the brain counts."""

    mask: Source | None = None


def find_template(given: Place | ImageLike | None, *, download: bool = False) -> Source:
    """An image, a file, or else a TemplateFlow name; by default, the default template."""
    if isinstance(given, SpatialImage):
        return source_of(given, "template")
    if not given:
        return Source(str(default_template()))
    if not templateflow.is_name(str(given)) or Path(str(given)).is_file():
        return Source(str(place(given)))
    found = templateflow.find(str(given), download=download)
    return MaskedTemplate(str(found.image), mask=Source(str(found.mask)) if found.mask else None)


def read_template_image(source: Source) -> Image:
    image = read_scan(source)[0]
    if isinstance(source, MaskedTemplate) and source.mask:
        return Image(image.grid, image.values * read_mask(source.mask).resampled(image.grid).labels)
    return image


def _known_space(stem: str) -> str | None:
    """Of the files that FSL, FreeSurfer and the MNI hand out, by TemplateFlow's names."""
    if found := re.match(r"mni_icbm152_(?:t1|t2|pd)_tal_nlin_(a?sym)_09([abc])", stem, re.IGNORECASE):
        return f"MNI152NLin2009{found[2].lower()}{found[1].capitalize()}"
    return next((space for start, space in _KNOWN_FILES.items() if re.match(start, stem, re.IGNORECASE)), None)


def _is_default(image: Image) -> bool:
    same_size = sorted(image.grid.shape) == _DEFAULT_SIZES
    return same_size and fingerprint(image) == fingerprint(read_scan(Source(str(default_template())))[0])


def space_of(template: Place, image: Image | None = None, given: str | None = None) -> str:
    """The BIDS label of a template's space: a known template's own; or `given`; or its `tpl` entity; or its name."""
    stem = image_stem(template.name) or template.stem
    named = re.search(r"(?:^|_)(?:tpl|space)-([a-zA-Z0-9+]+)(?:_cohort-([a-zA-Z0-9]+))?", stem)
    label = "+".join(filter(None, named.groups())) if named else label_of(re.sub(r"_T[12]w$", "", stem))
    known = _known_space(stem) or (DEFAULT_SPACE if image and _is_default(image) else None)
    known = known or (label if named and stem.startswith("tpl-MNI") else None)
    if given is None:
        return known or ("template" if label == "T1w" else label)
    if not re.fullmatch(r"[a-zA-Z0-9]+(\+[a-zA-Z0-9]+)?", given) or given == "T1w":
        raise UsageError(f"the name of a space is of letters and digits alone, and not T1w; this one is {given!r}")
    if known not in (None, given):
        raise UsageError(f"{template}: lies in the space {known}, not {given}. For that space, give --template {given}")
    return given


def template_copy(space: str) -> str:
    """Where a derivatives data set keeps its template."""
    return f"sourcedata/tpl-{space}.nii.gz"


def spatial_reference(space: str) -> str:
    """The URI of a template: the default one's home, or else the copy that the data set holds."""
    return DEFAULT_HOME if space == DEFAULT_SPACE else f"bids::{template_copy(space)}"
