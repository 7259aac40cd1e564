"""The anatomy network, its label embedding, and the anatomy term."""

import numpy as np
import pytest
import torch
from phantoms import brain, half_sized, shrunk, tissue_labels
from pipelines import WITH_OWN_ANATOMY, networks_of

from learnreg_dist import TrainingSettings, UsageError, train_momentum
from learnreg_dist.geometry import Affine, Grid, Image, LabelMap, Warp
from learnreg_dist.kernels.metrics import METRICS
from learnreg_dist.methods.anatomy import embedding
from learnreg_dist.methods.anatomy.own_network import recognise
from learnreg_dist.methods.learning import augmentation
from learnreg_dist.methods.learning.augmentation import TrainingScan
from learnreg_dist.methods.learning.networks import TorchNetworks
from learnreg_dist.methods.learning.train_state import TrainState
from learnreg_dist.methods.momentum import steps
from learnreg_dist.methods.momentum.config import config_for
from learnreg_dist.methods.momentum.networks import build_networks
from learnreg_dist.optimisers.demons import Level, demons
from learnreg_dist.optimisers.features import FeaturePair
from learnreg_dist.optimisers.problem import Problem
from learnreg_dist.preprocessing.preparation import Template
from learnreg_dist.store.models import load_model


def test_regions_that_touch_get_embeddings_at_right_angles():
    """Forty slabs in a row: far more regions than an embedding has dimensions."""
    regions = 1000 * np.arange(1, 41)
    slabs = LabelMap(Grid.upright((120, 2, 2), 2.0), np.repeat(regions, 12).reshape(120, 2, 2))
    codes = embedding.choose_embedding([slabs], regions)
    np.testing.assert_allclose(np.linalg.norm(codes, axis=1), [0] + [1] * 40, atol=1e-5)
    assert np.abs((codes[1:-1] * codes[2:]).sum(1)).max() < 0.01
    assert list(embedding.classes_of(np.array([0, 1000, 1500, 40000, 99999]), regions)) == [0, 1, 0, 40, 0]


def test_the_anatomy_term_moves_a_border_that_the_images_do_not_show():
    grid = Grid.upright((24, 16, 16), 2.0)
    flat, x = Image(grid, np.ones(grid.shape)), grid.points()[:1]
    anatomy = FeaturePair(*((Image(grid, np.tanh((x - border) / 3)),) for border in (22.0, 25.0)))
    shifts = [
        demons(Problem(Template(flat), flat, Affine(), METRICS["ssd"], anatomy=each), (Level(2.0, 40),)).vectors[
            0, 11, 8, 8
        ]
        for each in (None, anatomy)
    ]
    assert shifts == pytest.approx([0, 3], abs=0.4)


def test_the_network_learns_to_recognise_regions_in_a_brain_it_has_not_seen(monkeypatch):
    monkeypatch.setattr(augmentation, "_CROP_VOXELS", 24)
    monkeypatch.setattr(steps, "_VOXELS_SCORED", 2000)
    torch.manual_seed(0)
    regions, random, (image, truth) = np.array([1, 2, 3]), np.random.default_rng(0), half_sized(1)
    networks = build_networks(config_for(TrainingSettings(anatomy=True, width=8), len(regions)))
    networks[embedding.ANATOMY].codes.copy_(torch.eye(4))
    networks[embedding.ANATOMY].rate_boost = 10  # three tissues bear larger steps than a hundred regions
    tissues = tissue_labels(shrunk(brain(4.0)))
    labels = Warp(Affine(), truth.field(image.grid, inverse=True)).resample(tissues, image.grid)
    state, scan = TrainState(networks), TrainingScan(Image(image.grid, image.values / 100), truth.affine, labels)
    for number in range(100):
        state.progress = number / 100
        steps.learn_anatomy(state, scan, regions, random)
    unseen = Template.prepare(shrunk(brain(4.0)), 1.0).image
    found = recognise(TorchNetworks(networks), unseen, embedding.Frame.of(unseen))[0].values.argmax(0)
    true = tissues.resampled(unseen.grid).labels
    recalls = [np.mean(found[true == region] == region) for region in (2, 3)]
    assert min(recalls) > 0.55 and np.mean(recalls) > 0.6  # one answer for all voxels gives 0 and 0.5


def test_the_first_releases_embedding_does_not_depend_on_where_the_template_lies():
    model, image = load_model(WITH_OWN_ANATOMY), Template.prepare(brain(), 1.0).at(2.0)
    moved = Image(Grid.upright(image.grid.shape, 2.0, (300, -200, 150)), image.values)
    infer = networks_of(model)
    here, there = (recognise(infer, each, embedding.Frame.of(each))[0].values for each in (image, moved))
    assert np.linalg.norm(here, axis=0)[image.values > 0.5].mean() > 0.5
    assert np.abs(here - there).mean() < 0.002


def test_anatomy_without_labels_is_refused_before_any_work(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.nii").touch()
    with pytest.raises(UsageError, match="needs labels"):
        train_momentum(tmp_path, tmp_path / "model", settings=TrainingSettings(anatomy=True))
    assert not (tmp_path / "model").exists()
