"""Segmentation, by the segmenter or by several atlases."""

from dataclasses import dataclass

from ...options import Options, option


@dataclass(frozen=True, kw_only=True)
class SegmentationSettings(Options):
    """How atlases label a subject.

    Parameters
    ----------
    fusion : {"patches", "majority"}
        Whether the atlases' votes are weighted by local similarity, or only counted.
    refine : bool
        Whether each atlas, once carried through the template, is refined against the subject.
    """

    fusion: str = option("patches", "How the atlases vote.", choices=("patches", "majority"))
    refine: bool = option(True, "Refine each atlas against each subject.")
