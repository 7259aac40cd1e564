"""What the segmenter gives on real scans: labels, masks and volumes, and registration across contrasts and sizes.

`slab` needs the folder `--cases`, with head_control_T1w.nii.gz and head_t2_slab_T1w.nii.gz: one head as it is, and
made into a T2 slab with a bright scalp.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from common import TEMPLATE, Method, dice, image, labels_of, parser, print_table, spread_out
from threadpoolctl import threadpool_limits

from learnreg_dist import Settings
from learnreg_dist.cohort.anatomy import Labeller, ScanAnatomy
from learnreg_dist.cohort.run_config import RunConfig
from learnreg_dist.geometry import LabelMap, Warp
from learnreg_dist.geometry.overlap import mean_dice
from learnreg_dist.pipeline import Pipeline, Scan
from learnreg_dist.preprocessing.alignment import align
from learnreg_dist.preprocessing.brain_size import zoomed, zoomed_warp

SMALL = 0.65
RESCANS = {"1003": "1023", "1004": "1024", "1018": "1038"}

Rows = Iterator[list[object]]


@cache
def default() -> Method:
    return Method(None)


@cache
def anatomy(path: Path) -> ScanAnatomy:
    config, scan = default().pipeline.config, image(path)
    return Labeller(config.models["anatomy"], config.template).label(scan, align(config.template, scan).affine)


def as_in_oasis(found: LabelMap) -> LabelMap:
    """OASIS has one id for each hemisphere's white matter, and so none for the corpus callosum, which is split here."""
    ids, across = found.labels.copy(), np.nonzero(found.labels == 95)
    lobes, x = (ids >= 81) & (ids <= 94), found.grid.to_world(np.array(across))[0]
    ids[lobes] = 45 - ids[lobes] % 2
    ids[across] = 45 - (x > x.mean())
    return LabelMap(found.grid, ids)


def labels() -> Rows:
    scans = sorted(given.data.glob(f"oasis/{given.set}/*_T1w.nii.gz"))
    scores = [mean_dice(labels_of(scan), as_in_oasis(anatomy(scan).labels)) for scan in scans]
    yield [f"labels of oasis/{given.set} against the manual ones: mean Dice, lowest", np.mean(scores), min(scores)]


def masks() -> Rows:
    scores = []
    for name in default().pipeline.config.models["anatomy"].card["training_data"]["held_out"]:
        found, true = anatomy(scan := given.data / "ixi" / f"{name}_T1w.nii.gz"), labels_of(scan)
        mask = replace(true, labels=np.minimum(true.labels, 1))
        scores.append([mean_dice(true, found.labels), mean_dice(mask, found.mask)])
    for name, each in zip(("labels", "mask"), np.transpose(scores), strict=True):
        yield [f"{name} of held-out ixi: mean Dice, lowest", each.mean(), each.min()]


def rescans() -> Rows:
    shares = []
    for pair in RESCANS.items():
        found = (anatomy(next(given.data.glob(f"oasis/*/{name}_T1w.nii.gz"))) for name in pair)
        first, second = (np.array(list(each.volumes_mm3.values())) for each in found)
        shares.append(200 * np.abs(first - second) / (first + second + 1e-9))
    yield ["rescans, per cent: regions' median, intracranial mean", np.median(shares), np.mean(shares, 0)[0]]


def apart_mm(first: Warp, second: Warp) -> float:
    template = default().pipeline.template
    points = template.at(2.0).grid.points()[:, template.brain(2.0) > 0.5]
    return float(np.linalg.norm(first(points) - second(points), axis=0).mean())


def contrasts() -> Rows:
    t1 = {path: default()(path) for path in sorted(given.data.glob("contrasts/*_T1w.nii.gz"))}
    for contrast in ("T1ce", "T2w", "FLAIR"):
        others = (default()(path.with_name(path.name.replace("T1w", contrast))) for path in t1)
        yield [f"{contrast}, mm from its T1's result", *map(apart_mm, t1.values(), others)]


def slab() -> Rows:
    warps = (default()(given.cases / f"head_{name}_T1w.nii.gz") for name in ("control", "t2_slab"))
    yield ["T2 slab, mm from its control", apart_mm(*warps), ""]


def small() -> Rows:
    template, fixed, scores = zoomed(image(given.data / TEMPLATE), SMALL), labels_of(given.data / TEMPLATE), []
    as_file = nibabel.Nifti1Image(template.values, template.grid.voxel_to_world)
    adult, shrunk = Method(given.data / TEMPLATE), Pipeline(RunConfig.check(as_file, Settings()).pipeline)
    for scan in spread_out(sorted(given.data.glob(f"oasis/{given.set}/*_T1w.nii.gz")), 3):
        warp, moving = shrunk.register(Scan(zoomed(image(scan), SMALL))).warp, labels_of(scan)
        scores.append([dice(adult(scan), fixed, moving), dice(zoomed_warp(warp, 1 / SMALL), fixed, moving)])
    yield [f"Dice of three brains: as they are, and shrunk to {SMALL} with the template", *np.mean(scores, 0)]


PARTS = {part.__name__: part for part in (labels, masks, rescans, contrasts, slab, small)}
arguments = parser(__doc__, work=False)
arguments.add_argument("parts", nargs="+", choices=PARTS)
arguments.add_argument("--set", default="test", help="the folder of oasis/ for `labels` and `small`")
arguments.add_argument("--cases", type=Path)
given = arguments.parse_args()
with threadpool_limits(1):
    print_table(["", "", ""], [row for part in given.parts for row in PARTS[part]()])
