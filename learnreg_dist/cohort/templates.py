"""The template of a run."""

from ..errors import ScanError, UsageError
from ..geometry import Image
from ..io.places import Place, place
from ..io.sources import Source, about
from ..io.templates import default_template, read_template_image, space_of
from ..methods.protocols import Model
from ..optimisers.brain_extraction import extract_brain, may_have_skull
from ..preprocessing.affine import LEAST_AFFINE_SIMILARITY
from ..preprocessing.alignment import align
from ..preprocessing.preparation import FINEST_MM, Template, normalised
from ..store.cohort import CohortStore

SKULL_LEFT_OUT = "the template has a skull: its brain was found automatically, and only that is compared"
SKULL_KEPT = (
    "the template has a skull, which this store or model was made with: fits are poorer for it, and may be flagged"
    " for that alone. Start anew with a template that has none"
)
_SKULL_SURVEY_MM = 2.0


def read_template(given: Place | Source, finest_mm: float = FINEST_MM) -> tuple[Image, Template]:
    """The template as it is, and ready for use. A fault in it is a fault of the call."""
    source = given if isinstance(given, Source) else Source(str(given))
    try:
        image = read_template_image(source)
        with about(source):
            return image, Template.prepare(image, finest_mm)
    except ScanError as error:
        raise UsageError(f"the template cannot be used: {error}") from None


def without_skull(image: Image, template: Template) -> Template | None:
    """The brain of a template that is a whole head. None for any other."""
    if not may_have_skull(template):
        return None
    reference = read_template(default_template(), _SKULL_SURVEY_MM)[1]
    found = align(reference, image).completed(reference)
    if not found.whole_head or found.similarity < LEAST_AFFINE_SIMILARITY:
        return None
    return Template.prepare(extract_brain(reference, found, normalised(image.to_ras())), FINEST_MM)


def template_of(store: CohortStore) -> Template:
    """As the store's subjects were registered to it."""
    template = Template.prepare(image := store.template(), FINEST_MM)
    return (store.settings.get("skull_removed") and without_skull(image, template)) or template


def require_own_template(model: Model, name: object, fingerprint: str) -> Model:
    if (own := model.config.own_template) and own[0] != fingerprint:
        raise UsageError(
            f"{model.folder}: this {model.kind} holds deformations to the template {own[1]}, and"
            f" {name} has other voxels. Give that template with --template, or train a model for this one"
        )
    return model


def space_for(out: Place, source: Source, image: Image, given: str | None = None) -> str:
    """The name of the template's space. A store keeps the one that it was made with."""
    if store := CohortStore.existing(out):
        if given not in (None, store.space):
            raise UsageError(f"{out}: its space is named {store.space}, not {given}; leave --space out")
        return store.space
    return space_of(place(source.path), image, given)
