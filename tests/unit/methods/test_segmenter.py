"""The contrast-blind segmenter: its examples, its network, its optimiser and its training."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from phantoms import brain, check, save
from scipy import ndimage

from learnreg_dist import AnatomySettings, UsageError, train_anatomy
from learnreg_dist.errors import ScanError
from learnreg_dist.geometry import Affine, Image, LabelMap
from learnreg_dist.methods.anatomy import segmenter
from learnreg_dist.methods.anatomy.config import SegmenterConfig
from learnreg_dist.methods.anatomy.convolution import convolve
from learnreg_dist.methods.anatomy.examples import Head, random_example
from learnreg_dist.methods.anatomy.regions import IDS, MIRRORED, REGIONS, TISSUES
from learnreg_dist.methods.anatomy.soap import Soap
from learnreg_dist.methods.anatomy.steps import validate
from learnreg_dist.methods.learning.networks import TorchNetworks
from learnreg_dist.simulation.acquisition import in_thick_slices
from learnreg_dist.simulation.contrasts import Contrast, Tissue

SIDES = np.array([{"right": 1, "left": -1}.get(region.name.split()[0], 0) for region in REGIONS])


@cache
def phantom():
    """The template, with fluid, and with ventricles, cortex and white matter on either side."""
    image = brain(4.0)
    inside, left = ndimage.binary_fill_holes(image.values > 20), image.grid.points()[0] < 0
    dark = np.where(ndimage.binary_erosion(inside, iterations=5), 51 + left, 1)
    labels = inside * np.select([image.values < 55, image.values < 83], [dark, 142 + left], 81 + left)
    return Image(image.grid, image.values / 100), LabelMap(image.grid, labels.astype(np.int16))


@cache
def head():
    return Head.of(*phantom(), Affine())


def test_mirroring_swaps_left_and_right_regions_of_one_name():
    assert len(set(IDS)) == 149
    for region, mirror in zip(REGIONS, MIRRORED, strict=True):
        assert REGIONS[mirror].name.removeprefix("left").removeprefix("right") in region.name
    assert (SIDES[MIRRORED] == -SIDES).all()


def test_right_stays_right_in_every_example_and_soft_labels_agree_with_the_nearest():
    random = np.random.default_rng(0)
    for _ in range(25):
        example = random_example(head(), (48, 24, 24), random)
        assert np.isfinite(example.image.values).all()
        x = example.image.grid.points()[0]
        assert (SIDES[example.classes] * x)[np.abs(x) > 30].min() >= 0
        classes, weights = example.shares(np.arange(0, x.size, 7))
        np.testing.assert_allclose(weights.sum(1), 1, atol=1e-5)
        assert np.mean(classes[np.arange(len(classes)), weights.argmax(1)] == example.classes.ravel()[::7]) > 0.999


@pytest.mark.parametrize(
    ("sequence", "darkest_first"), [("T1", "fgw"), ("T2", "wgf"), ("FLAIR", "fwg")], ids=lambda each: each
)
def test_drawn_contrasts_order_the_tissues_as_their_sequences_do(sequence, darkest_first):
    random, tissues = np.random.default_rng(0), TISSUES[head().classes.labels]
    drawn = np.mean([Contrast.random(random, sequence).draw(head().t1.values, tissues, random) for _ in range(30)], 0)
    named = {"f": Tissue.VENTRICLE, "g": Tissue.CORTEX, "w": Tissue.WHITE}
    assert "".join(sorted(named, key=lambda name: np.median(drawn[tissues == named[name]]))) == darkest_first


def test_thick_slices_lose_detail_across_the_slices_alone():
    stripes = np.indices((12, 12, 24), np.float32) % 2
    across, along = (in_thick_slices(stripes[axis], 2, 3.5, np.random.default_rng(0)) for axis in (2, 0))
    assert np.abs(across[..., 4:-4] - 0.5).max() < 0.1
    np.testing.assert_allclose(along, stripes[0], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda scan, ids: (scan, np.where(ids == 1, 1024, ids)), "such as 1024"),
        (lambda scan, ids: (scan, np.where(ids == 82, 81, ids)), "lopsided"),
        (lambda scan, ids: (scan, np.minimum(ids, 1)), "lack the ventricles"),
        (lambda scan, ids: (1.2 - scan, ids), "no T1 scan"),
    ],
)
def test_a_head_that_would_teach_something_false_is_refused(change, cause):
    scan, labels = phantom()
    values, ids = change(scan.values, labels.labels)
    with pytest.raises(ScanError, match=cause):
        Head.of(Image(scan.grid, values), LabelMap(scan.grid, ids), Affine())


def test_the_convolution_and_its_gradients_are_torchs():
    torch.manual_seed(0)
    volume, weight, bias = given = [
        torch.randn(*shape, requires_grad=True) for shape in ((3, 5, 4, 2), (6, 27, 2), (6,))
    ]
    kernel = weight.reshape(6, 3, 3, 3, 2).permute(0, 4, 1, 2, 3)
    theirs = torch.nn.functional.conv3d(volume.permute(3, 0, 1, 2), kernel, bias, padding=1).permute(1, 2, 3, 0)
    ours, by_outputs = convolve(*given), torch.randn(theirs.shape)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, given, by_outputs) for each in (ours, theirs)))


def test_soap_solves_an_ill_conditioned_fit_that_adam_cannot_in_as_many_steps():
    def final_loss(rotate):
        torch.manual_seed(0)
        mixing = torch.linalg.qr(torch.randn(12, 12))[0] * torch.logspace(0, -2, 12)
        true, weight = torch.randn(40, 12), torch.zeros(40, 12, requires_grad=True)
        optimiser = Soap([weight], 0.05, rotate=rotate)
        for _ in range(150):
            optimiser.zero_grad()
            ((weight - true) @ mixing).square().sum().backward()
            optimiser.step()
        return (weight - true).square().mean().item()

    assert final_loss(rotate=True) < 0.2 * final_loss(rotate=False)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heads")
    for name in "abc":
        save(folder / "scans" / f"{name}_T1w.nii", phantom()[0])
        save(folder / "scans" / f"{name}_dseg.nii", phantom()[1])
    template = save(folder / "template.nii", brain(4.0))

    def train(name, **settings):
        settings = AnatomySettings(box=32, **settings)
        out = train_anatomy(folder / "scans", folder / name, template=template, settings=settings, workers=1).path
        return json.loads((out / "card.json").read_text())

    return folder, train, train("first", steps=90, width=8, depths=(0, 1, 0, 0, 0), rate=2.0, credit="made up")


def test_a_tiny_segmenter_learns_a_phantom(trained):
    card = trained[2]
    check(card, "model")
    untrained = TorchNetworks(segmenter.build_networks(SegmenterConfig(8, (0, 1, 0, 0, 0))))
    assert validate(untrained, head(), None, np.random.default_rng(0))[0] < 0.1
    assert card["scores"]["dice"] > 0.3 and card["scores"]["worst_mask_dice"] > 0.85
    assert card["training_data"]["regions"]["48"] == "left hippocampus"


def test_training_goes_on_from_kept_weights_and_may_deepen_them(trained):
    folder, train, first = trained
    second = train("second", steps=2, start=folder / "first", depths=(0, 1, 1, 0, 0))
    assert second["scores"]["dice"] == pytest.approx(first["scores"]["dice"], abs=0.03)
    before, total = first["training"]["total"], second["training"]["total"]
    assert total["steps"] == 92 and total["curve"][:-1] == before["curve"]
    assert (second["settings"]["width"], second["training_data"]["credit"]) == (8, "made up")
    with pytest.raises(UsageError, match="width of 8 must stay"):
        train("third", start=folder / "first", width=16)
