"""A paragraph that a paper's methods section can start from."""

from typing import Any

_YANG = "Yang X. Uncertainty quantification, image synthesis and deformation prediction for image registration. PhD thesis, University of North Carolina at Chapel Hill, 2017."  # noqa: E501
_VERCAUTEREN = "Vercauteren T, Pennec X, Perchant A, Ayache N. Diffeomorphic demons: efficient non-parametric image registration. NeuroImage 45, S61–S72, 2009."  # noqa: E501
_BEG = "Beg MF, Miller MI, Trouvé A, Younes L. Computing large deformation metric mappings via geodesic flows of diffeomorphisms. International Journal of Computer Vision 61, 139–157, 2005."  # noqa: E501
_WU_2013 = "Wu G, Kim M, Wang Q, Gao Y, Liao S, Shen D. Unsupervised deep feature learning for deformable registration of MR brain images. MICCAI 2013."  # noqa: E501
_WU_2016 = "Wu G, Kim M, Wang Q, Munsell BC, Shen D. Scalable high-performance image registration framework by unsupervised deep feature representations learning. IEEE Transactions on Biomedical Engineering 63, 1505–1516, 2016."  # noqa: E501
_KIM = "Kim M, Wu G, Wang Q, Lee SW, Shen D. Improved image registration by sparse patch-based deformation estimation. NeuroImage, 2015."  # noqa: E501
_HU = "Hu S, Wei L, Gao Y, Guo Y, Wu G, Shen D. Learning-based deformable image registration for infant MR images in the first year of life. Medical Physics, 2017."  # noqa: E501
_PREDICTORS = {
    None: ("A convolutional network", "Yang", _YANG),
    "dictionary": ("A dictionary of registered scans", "Kim", _KIM),
    "forest": ("A regression forest", "Hu", _HU),
}
_SYNTHESES = {
    "forest": ("A regression forest gave each scan the template's appearance, following Hu", _HU),
    "vae": ("A variational encoder-decoder replaced lesions by quasi-normal tissue, following Yang", _YANG),
    "low-rank": ("Lesions were removed by a low-rank plus sparse decomposition, as described by Yang", _YANG),
}
_FEATURES = {
    "sae": ("a stacked auto-encoder", _WU_2016),
    "isa": ("independent subspace analysis", _WU_2013),
    "pca": ("principal component analysis", _WU_2016),
    "kmeans": ("k-means", _WU_2016),
}
_METRICS = {"lncc": "local correlation", "ssd": "squared differences", "mi": "mutual information"}
_REFINERS = {
    "demons": ("diffeomorphic Demons", _VERCAUTEREN),
    "lddmm": ("LDDMM geodesic shooting", _BEG),
    "hammer": ("HAMMER key-point matching", _WU_2016),
}


def methods(settings: dict[str, Any], space: str, software: str) -> tuple[str, list[str]]:
    """The paragraph, and the references that its numbers point to."""
    references: list[str] = []

    def cite(reference: str) -> str:
        references.extend({reference} - set(references))
        return f"[{references.index(reference) + 1}]"

    sentences = [
        f"Scans were registered to the template {space} with learnreg {software} (preset {settings['preset']}).",
        "Each was aligned by a 12-parameter affine transform that maximised local correlation within the template's"
        " brain, and slow changes of its brightness relative to the template were divided out.",
    ]
    if settings.get("synthesis"):
        sentence, reference = _SYNTHESES[settings["synthesis"]["kind"]]
        sentences.append(f"{sentence} {cite(reference)}.")
    if settings.get("weighting"):
        sentences.append(f"The metric counted for less where {settings['samples']} such images disagreed.")
    if settings["model"]:
        name, author, reference = _PREDICTORS[settings.get("predictor")]
        sentences.append(
            f"{name} (model {settings['model'][:12]}) predicted the deformation patch by patch,"
            f" following {author} {cite(reference)}."
        )
    if settings["uncertainty"] == "dropout":
        sentences.append(f"Its mean and variance were taken over {settings['samples']} Monte Carlo dropout samples.")
    if settings["refine"] in _REFINERS:
        name, reference = _REFINERS[settings["refine"]]
        metric = "normalised correlation" if settings["refine"] == "hammer" else _METRICS[settings["metric"]]
        sentences.append(f"The deformation was optimised by {name} {cite(reference)} on {metric}.")
    if settings["features"]:
        name, reference = _FEATURES[settings["features"]["kind"]]
        sentences.append(f"It compared features that were learned without labels by {name} {cite(reference)}.")
    if settings["uncertainty"] == "hessian":
        sentences.append(
            "One more LDDMM geodesic was then optimised, and the covariance of its initial velocity was taken from"
            f" {settings['modes']} modes of the energy's Hessian {cite(_YANG)}."
        )
    sentences.append(
        "Every deformation was checked for a positive Jacobian determinant, and smoothed locally if need be."
    )
    return " ".join(sentences), references
