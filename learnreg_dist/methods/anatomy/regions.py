"""The regions that the segmenter names: those of the MUSE protocol, with the ids that DLMUSE gives them.

A region's class is its place in `REGIONS`. Class 0 is everything outside the skull's cavity.
"""

from dataclasses import dataclass

import numpy as np

from ...simulation.contrasts import Tissue


@dataclass(frozen=True)
class Region:
    id: int
    name: str
    tissue: Tissue
    mirror: int
    """The id of the same region in the other hemisphere; its own, if it lies on the midline."""


_MIDLINE = {
    0: ("background", Tissue.OUTSIDE),
    1: ("fluid around the brain", Tissue.FLUID),
    4: ("third ventricle", Tissue.VENTRICLE),
    11: ("fourth ventricle", Tissue.VENTRICLE),
    35: ("brain stem", Tissue.WHITE),
    46: ("fluid between the ventricles", Tissue.VENTRICLE),
    69: ("optic chiasm", Tissue.WHITE),
    71: ("vermal lobules I to V", Tissue.CEREBELLAR_CORTEX),
    72: ("vermal lobules VI and VII", Tissue.CEREBELLAR_CORTEX),
    73: ("vermal lobules VIII to X", Tissue.CEREBELLAR_CORTEX),
    95: ("corpus callosum", Tissue.WHITE),
}
_RIGHT_AND_LEFT = {
    (23, 30): ("accumbens area", Tissue.STRIATUM),
    (31, 32): ("amygdala", Tissue.CORTEX),
    (36, 37): ("caudate", Tissue.STRIATUM),
    (38, 39): ("cerebellar cortex", Tissue.CEREBELLAR_CORTEX),
    (40, 41): ("cerebellar white matter", Tissue.WHITE),
    (47, 48): ("hippocampus", Tissue.CORTEX),
    (49, 50): ("inferior lateral ventricle", Tissue.VENTRICLE),
    (51, 52): ("lateral ventricle", Tissue.VENTRICLE),
    (55, 56): ("pallidum", Tissue.PALLIDUM),
    (57, 58): ("putamen", Tissue.STRIATUM),
    (59, 60): ("thalamus", Tissue.THALAMUS),
    (61, 62): ("ventral diencephalon", Tissue.WHITE),
    (76, 75): ("basal forebrain", Tissue.CORTEX),
    (81, 82): ("frontal white matter", Tissue.WHITE),
    (83, 84): ("occipital white matter", Tissue.WHITE),
    (85, 86): ("parietal white matter", Tissue.WHITE),
    (87, 88): ("temporal white matter", Tissue.WHITE),
    (89, 90): ("fornix", Tissue.WHITE),
    (91, 92): ("anterior limb of the internal capsule", Tissue.WHITE),
    (93, 94): ("posterior limb of the internal capsule", Tissue.WHITE),
}
_RIGHT_CORTEX = {  # the left's id is one more
    100: "anterior cingulate gyrus",
    102: "anterior insula",
    104: "anterior orbital gyrus",
    106: "angular gyrus",
    108: "calcarine cortex",
    112: "central operculum",
    114: "cuneus",
    116: "entorhinal area",
    118: "frontal operculum",
    120: "frontal pole",
    122: "fusiform gyrus",
    124: "gyrus rectus",
    128: "inferior occipital gyrus",
    132: "inferior temporal gyrus",
    134: "lingual gyrus",
    136: "lateral orbital gyrus",
    138: "middle cingulate gyrus",
    140: "medial frontal cortex",
    142: "middle frontal gyrus",
    144: "middle occipital gyrus",
    146: "medial orbital gyrus",
    148: "medial postcentral gyrus",
    150: "medial precentral gyrus",
    152: "medial superior frontal gyrus",
    154: "middle temporal gyrus",
    156: "occipital pole",
    160: "occipital fusiform gyrus",
    162: "opercular inferior frontal gyrus",
    164: "orbital inferior frontal gyrus",
    166: "posterior cingulate gyrus",
    168: "precuneus",
    170: "parahippocampal gyrus",
    172: "posterior insula",
    174: "parietal operculum",
    176: "postcentral gyrus",
    178: "posterior orbital gyrus",
    180: "planum polare",
    182: "precentral gyrus",
    184: "planum temporale",
    186: "subcallosal area",
    190: "superior frontal gyrus",
    192: "supplementary motor cortex",
    194: "supramarginal gyrus",
    196: "superior occipital gyrus",
    198: "superior parietal lobule",
    200: "superior temporal gyrus",
    202: "temporal pole",
    204: "triangular inferior frontal gyrus",
    206: "transverse temporal gyrus",
}


def _regions() -> tuple[Region, ...]:
    regions = [Region(id, name, tissue, id) for id, (name, tissue) in _MIDLINE.items()]
    cortex = {(id, id + 1): (name, Tissue.CORTEX) for id, name in _RIGHT_CORTEX.items()}
    for (right, left), (name, tissue) in (_RIGHT_AND_LEFT | cortex).items():
        regions += [Region(right, f"right {name}", tissue, left), Region(left, f"left {name}", tissue, right)]
    return tuple(sorted(regions, key=lambda region: region.id))


REGIONS = _regions()

# Tables by class.
IDS = np.array([region.id for region in REGIONS], np.uint8)
TISSUES = np.array([region.tissue for region in REGIONS], np.uint8)
MIRRORED = np.searchsorted(IDS, [region.mirror for region in REGIONS]).astype(np.uint8)
GREY = (TISSUES >= Tissue.CORTEX) & (TISSUES < Tissue.WHITE)
HINDBRAIN = np.isin(IDS, [11, 35, 38, 39, 40, 41, 71, 72, 73])
