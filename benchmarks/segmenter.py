"""The segmenter's labels on real scans, beside those of the bundled model's anatomy network.

Each scan is aligned as `register` aligns it, and the probabilities are interpolated to the scan's own grid.
"""

import time
from pathlib import Path

import numpy as np
import torch
from common import image, labels_of, parser, print_table, spread_out
from learnreg_dist.methods.anatomy.labelling import expected_values

from learnreg_dist.geometry import Affine, Grid, Image, LabelMap
from learnreg_dist.geometry.overlap import mean_dice
from learnreg_dist.io.templates import default_template
from learnreg_dist.methods.anatomy import embedding, segmenter, view
from learnreg_dist.methods.anatomy.regions import IDS
from learnreg_dist.methods.learning.networks import run_network
from learnreg_dist.methods.momentum import networks
from learnreg_dist.preprocessing.alignment import Alignment, align
from learnreg_dist.preprocessing.preparation import Template, foreground_box, prepare_scan
from learnreg_dist.presets import Presets
from learnreg_dist.store.models import load_model

arguments = parser(__doc__, work=False)
arguments.add_argument("model", type=Path)
arguments.add_argument("--scans", type=int, default=13, help="at most so many of each set")
arguments.add_argument("--sets", default="ixi,oasis,contrasts")
args = arguments.parse_args()

torch.set_num_threads(1)
template = Template.prepare(image(default_template()), 1.0)
frame = embedding.Frame.of(template.at(2.0))
model = load_model(args.model, ["anatomy"])
infer = segmenter.load(model, "cpu")
bundled = networks.load(load_model(Presets.load().bundled), "cpu").networks[embedding.ANATOMY]


def on_grid(probabilities: Image, to_scan: Affine, grid: Grid) -> LabelMap:
    best, labels = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.uint8)
    for id, values in zip(IDS, probabilities.values, strict=True):
        if values.max() > 0.1:
            share = Image(probabilities.grid, values).resampled(grid, to_scan.inverse()).values
            labels[share > best] = id
            np.maximum(best, share, out=best)
    return LabelMap(grid, labels)


def by_segmenter(scan: Image, alignment: Alignment, grid: Grid) -> LabelMap:
    """It is shown the scan in its own contrast, with no bias correction."""
    to_scan = alignment.affine @ view.standard_to_template(frame)
    shown = view.view_of(prepare_scan(scan, 1.0), to_scan)
    return on_grid(expected_values(infer, shown, np.eye(len(IDS), dtype=np.float32)), to_scan, grid)


def by_bundled(_: Image, alignment: Alignment, grid: Grid) -> LabelMap:
    shown = template.view_of(alignment.scan, alignment.affine, 2.0)
    shown = shown.resampled(embedding.whole_cells(shown.grid))
    inputs, voxels = embedding.anatomy_inputs(shown, frame)
    probabilities = np.zeros((len(IDS), inputs[0].size), np.float32)
    probabilities[0] = 1
    with torch.no_grad():
        probabilities[:, voxels] = run_network(bundled, inputs[None], voxels).softmax(1).numpy().T
    return on_grid(Image(shown.grid, probabilities.reshape(-1, *shown.grid.shape)), alignment.affine, grid)


def labelled(path: Path, grid: Grid) -> list[LabelMap]:
    scan = image(path)
    alignment = align(template, scan)
    return [by(scan, alignment, grid) for by in (by_bundled, by_segmenter)]


def brain_box(path: Path) -> Grid:
    return foreground_box(prepare_scan(image(path), 1.0), 4.0)


def mask(labels: LabelMap) -> LabelMap:
    return LabelMap(labels.grid, np.minimum(labels.labels, 1))


def with_whole_white_matter(labels: LabelMap) -> LabelMap:
    """OASIS has one id for each hemisphere's white matter, and so none for the corpus callosum, which is split here."""
    ids = labels.labels.copy()
    lobes, across = (ids >= 81) & (ids <= 94), np.arange(len(ids))[:, None, None]
    ids[lobes] = 45 - ids[lobes] % 2
    right = np.broadcast_to(across > np.nonzero(ids == 95)[0].mean(), ids.shape)
    return LabelMap(labels.grid, np.where(ids == 95, 45 - right, ids))


rows: list[list[object]] = []
if "ixi" in args.sets:
    scores = []
    for name in model.card["training_data"]["held_out"][: args.scans]:
        true = labels_of(path := args.data / "ixi" / f"{name}_T1w.nii.gz")
        scores.append([[mean_dice(true, it), mean_dice(mask(true), mask(it))] for it in labelled(path, true.grid)])
    rows += [["held-out ixi: regions", *np.mean(scores, 0)[:, 0]], ["worst mask", *np.min(scores, 0)[:, 1]]]
if "oasis" in args.sets:
    scores = []
    for path in spread_out(sorted(args.data.glob("oasis/train/*_T1w.nii.gz")), min(args.scans, 4)):
        true = labels_of(path).resampled(brain_box(path))
        scores.append([mean_dice(true, with_whole_white_matter(each)) for each in labelled(path, true.grid)])
    rows.append(["oasis/train, against the manual labels", *np.mean(scores, 0)])
if "contrasts" in args.sets:
    for path in sorted(args.data.glob("contrasts/*_T1w.nii.gz"))[: args.scans]:
        grid = brain_box(path).with_spacing(2.0)
        of_t1 = labelled(path, grid)
        for contrast in ("T1ce", "T2w", "FLAIR"):
            found = labelled(path.with_name(path.name.replace("T1w", contrast)), grid)
            rows.append([f"{path.name[:9]}: {contrast}, against its T1's labels", *map(mean_dice, of_t1, found)])
print_table(["Dice", "bundled", "segmenter"], rows)

shown, seconds = view.view_of(template.image, view.standard_to_template(frame)), []
for _ in range(4):
    started = time.process_time()
    expected_values(infer, shown, np.ones((len(IDS), embedding.EMBEDDING_SIZE), np.float32))
    seconds.append(time.process_time() - started)
print(f"A label embedding takes {np.median(seconds):.2f} core-seconds.")
