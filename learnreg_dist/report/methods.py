"""A paragraph that a paper's methods section can start from. Each method's sentence is in its declaration."""

from ..methods import table
from ..methods.citations import YANG
from ..store.cohort import CohortStore

FITS_PARAGRAPH = (
    "Each scan with measures was aligned rigidly to its subject's registered scan, by maximising squared correlation in"
    " small blocks; any other lay where its header put it. That alignment was composed with the subject's"
    " deformation, and the scan was interpolated once."
)

_METRICS = {"lncc": "local correlation", "ssd": "squared differences", "mi": "mutual information"}


def methods_paragraph(store: CohortStore) -> tuple[str, list[str]]:
    """The paragraph, and the references that its numbers point to."""
    settings, references = store.settings, list[str]()
    used = store.models | ({} if settings["refine"] == "none" else {"refine": {"kind": settings["refine"]}})

    def cite(reference: str) -> str:
        references.extend({reference} - set(references))
        return f"[{references.index(reference) + 1}]"

    def sentence(role: str) -> str:
        if role not in used:
            return ""
        if not (found := table.recorded(role, used[role]["kind"])):
            return f"The stage '{role}' used the method {used[role]['kind']}, which is not installed here."
        method, use = found
        number = cite(use.citation or method.citation) if "{cite}" in use.sentence else ""
        model = used[role].get("checksum", "")[:12]
        return use.sentence.format(cite=number, model=model, metric=_METRICS[settings["metric"]])

    samples, software = settings["samples"], store.attributes["software"]
    sentences = [
        f"Scans were registered to the template {store.space} with learnreg {software} (preset {settings['preset']}).",
        "Each was aligned by a 12-parameter affine transform that maximised local correlation within the template's"
        " brain, and slow changes of its brightness relative to the template were divided out.",
        "The template's skull was removed first." * bool(settings.get("skull_removed")),
        sentence("synthesis"),
        f"The metric counted for less where {samples} such images disagreed." * bool(settings.get("weighting")),
        sentence("anatomy"),
        sentence("init"),
        f"Its mean and variance were taken over {samples} Monte Carlo dropout samples."
        * (settings["uncertainty"] == "dropout"),
        sentence("refine"),
        sentence("features"),
    ]
    if settings["uncertainty"] == "hessian":
        sentences.append(
            "One more LDDMM geodesic was then optimised, and the covariance of its initial velocity was taken from"
            f" {settings['modes']} modes of the energy's Hessian {cite(YANG)}."
        )
    sentences.append(
        "Every deformation was checked for a positive Jacobian determinant, and smoothed locally if need be."
    )
    return " ".join(filter(None, sentences)), references
