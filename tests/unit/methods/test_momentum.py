"""Predicting momentum, and learning to."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from phantoms import (
    brain,
    directional_derivatives,
    shrunk,
    smooth_noise,
    training_scan,
)
from pipelines import WITH_OWN_ANATOMY, networks_of

from learnreg_dist import TrainingSettings, UsageError, kernels
from learnreg_dist.geometry import Affine, Displacement, Grid, Image, Warp
from learnreg_dist.geometry.overlap import mean_dice
from learnreg_dist.io.subjects import find_subjects
from learnreg_dist.methods.anatomy.embedding import Frame
from learnreg_dist.methods.anatomy.own_network import recognise
from learnreg_dist.methods.learning.augmentation import TrainingScan, plain_pair
from learnreg_dist.methods.learning.train_state import TrainState
from learnreg_dist.methods.momentum import steps
from learnreg_dist.methods.momentum.config import MomentumConfig, Scale, config_for
from learnreg_dist.methods.momentum.examples import IMAGE_MM, store_scan, store_target
from learnreg_dist.methods.momentum.inputs import CHANNELS
from learnreg_dist.methods.momentum.networks import build_networks
from learnreg_dist.methods.momentum.prediction import Estimate, make_inputs, update, update_with_geodesic
from learnreg_dist.optimisers.features import FeaturePair
from learnreg_dist.optimisers.shooting import Geodesic
from learnreg_dist.preprocessing.preparation import Template
from learnreg_dist.store.models import load_model
from learnreg_dist.store.training import TrainingStore
from learnreg_dist.training.subjects import SubjectFiles

SMALL = Scale(6.0, (8.0, 16.0), time_steps=2, patch=16, stride=14, passes=2)


def test_a_correction_adds_to_the_momentum_before_it():
    config, fixed = MomentumConfig((SMALL,)), brain(6.0)
    first, second = (smooth_noise(seed, (3, *fixed.grid.shape)) for seed in (1, 2))
    estimate = Estimate.at(Displacement.identity(fixed.grid))
    for step, outputs in zip(config.steps(), (first, second), strict=True):
        estimate = update(config, step, fixed, estimate, outputs)
    np.testing.assert_allclose(estimate.total.in_voxels(), Geodesic(first + second, SMALL.kernel, 2).offsets, atol=1e-4)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e30])
def test_a_wild_output_gives_a_finite_deformation(wild):
    config, fixed = MomentumConfig((SMALL,)), brain(6.0)
    outputs = smooth_noise(1, (3, *fixed.grid.shape)) * np.float32(wild)
    estimate = update(config, config.steps()[0], fixed, Estimate.at(Displacement.identity(fixed.grid)), outputs)
    assert np.isfinite(estimate.total.vectors).all()


def test_the_training_gradient_agrees_with_finite_differences():
    config, pair = MomentumConfig((SMALL,)), plain_pair(training_scan(1), training_scan(2), 6.0)
    fixed, shape = pair.fixed.image, (3, *pair.fixed.image.grid.shape)
    match, start = pair.match(fixed.grid), Estimate.at(Displacement(fixed.grid, smooth_noise(1, shape, 3.0, 2.0)))

    def loss(outputs):
        return steps.score_gradient(match, *update_with_geodesic(config, config.steps()[0], fixed, start, outputs))

    point = smooth_noise(2, shape, 1.0, 0.5)
    direction = loss(point)[1]
    numeric, exact = directional_derivatives(loss, point, direction / np.abs(direction).max(), 0.02)
    assert exact == pytest.approx(numeric, rel=0.03)


@pytest.fixture(scope="module")
def scores_with():
    """Of a prediction and its correction that learn from the deformation's score, on a pair that they have not seen."""
    torch.manual_seed(0)
    config, pairs = MomentumConfig((SMALL,), width=16), [(1, 2), (2, 1), (3, 1)]
    state, random = TrainState(build_networks(config)), np.random.default_rng(0)
    *seen, unseen = (plain_pair(training_scan(fixed), training_scan(moving), 6.0) for fixed, moving in pairs)
    for pair in seen * 12:
        steps.learn_from_deformation(state, config, pair, random)
    return lambda passes: steps.validate(state, replace(config, scales=(replace(SMALL, passes=passes),)), unseen)


def test_scoring_the_deformation_teaches_a_network_to_register(scores_with):
    scores = scores_with(passes=2)
    assert scores["dice"] > scores["affine_dice"] + 0.02


def test_a_correction_improves_on_the_first_prediction(scores_with):
    assert scores_with(passes=2)["dice"] > scores_with(passes=1)["dice"] + 0.005


@pytest.mark.parametrize(
    ("architecture", "output"),
    [("compact", "momentum"), ("compact", "velocity"), ("compact", "displacement"), ("thesis", "momentum")],
)
def test_every_variant_learns_to_copy_a_target(architecture, output):
    torch.manual_seed(0)
    scale = replace(SMALL, passes=1, patch=16 - (architecture == "thesis"))
    config = MomentumConfig((scale,), architecture, output, width=8, dropout=0)
    state = TrainState(build_networks(config))
    grid = Grid.upright((15, 15, 15), 6.0)
    fixed = Image(grid, 0.6 + 0.2 * smooth_noise(0, (1, *grid.shape), 1.5)[0])
    target = smooth_noise(1, (3, *grid.shape), 5.0, 0.5)
    moving = Warp(
        Affine(), Displacement.from_voxels(grid, Geodesic(target, scale.kernel, 2).inverse_offsets())
    ).resample(fixed, grid)
    updates = 70 if architecture == "thesis" else 160
    losses = [steps.learn_from_target(state, config, fixed, moving, target) for _ in range(updates)]
    assert losses[-1] < 0.6 * losses[0]


def test_the_thesis_network_has_the_layers_of_its_table():
    config = config_for(TrainingSettings(architecture="thesis"))
    with torch.device("meta"):
        networks, sizes = build_networks(config), []
    network = networks["scale0"]
    for layer in (*network.encoders[0], *network.decoders[0]):
        if isinstance(layer, torch.nn.Conv3d | torch.nn.ConvTranspose3d):
            layer.register_forward_hook(lambda _, __, out: sizes.append(tuple(out.shape[1:3])))
    assert network(torch.empty(1, CHANNELS, 15, 15, 15, device="meta")).shape == (1, 3, 15, 15, 15)
    encoder = [(64, 15)] * 3 + [(64, 8)] + [(128, 8)] * 3 + [(128, 5)]
    assert sizes == encoder + [(256, 8)] * 3 + [(128, 8)] + [(128, 15)] * 3 + [(1, 15)]
    assert list(networks) == ["scale0", "scale0-correction"]


def test_a_restored_state_goes_on_exactly_as_the_first():
    config, patches = MomentumConfig((SMALL,), width=8, dropout=0), smooth_noise(0, (CHANNELS, 16, 16, 16))[None]

    def learn(state):
        for _ in range(2):
            outputs = state.forward("scale0", patches, learning=True)
            state.backward("scale0", outputs, kernels.to_numpy(outputs) - patches[:, :3])

    first, second = TrainState(build_networks(config)), TrainState(build_networks(config))
    learn(first)
    second.restore(first.arrays())
    learn(first), learn(second)
    for name, weights in first.weights().items():
        np.testing.assert_allclose(second.weights()[name], weights, atol=1e-6)


def test_dropout_samples_differ_by_seed_and_repeat_with_it():
    model, image = load_model(WITH_OWN_ANATOMY), brain(4.0)
    fixed, step = Image(image.grid, image.values / 100), model.config.steps()[0]
    infer = networks_of(model)
    codes = recognise(infer, fixed, Frame.of(fixed))
    shift = Affine.taking(np.zeros(3), np.full(3, 3.0), np.eye(3))
    start, anatomy = Estimate.at(Displacement.identity(fixed.grid)), FeaturePair(codes, codes).match(fixed.grid)
    shown = make_inputs(model.config, step, fixed, fixed, shift, start, anatomy)
    patches = shown.patches.cut(shown.inputs, shown.kept[:1])
    one, plain, again, two, plain_again = (infer(step.network, patches, seed=seed) for seed in (1, None, 1, 2, None))
    np.testing.assert_array_equal(one, again)
    np.testing.assert_array_equal(plain, plain_again)
    assert np.abs(one - two).max() > 0.01


@pytest.mark.parametrize(
    "settings", [{"stride": 99}, {"passes": 0}, {"width": 0}, {"output": "velocity", "loss": "both"}, {"minutes": 0}]
)
def test_impossible_training_settings_are_refused(settings):
    with pytest.raises(UsageError):
        config_for(TrainingSettings(**settings))


def stored_target(scans, folder, **choices):
    settings, store = TrainingSettings(loss="targets", **choices), TrainingStore(folder)
    config, template = config_for(settings), Template.prepare(shrunk(brain(4.0)), IMAGE_MM)
    for each in find_subjects([scans])[:2]:
        store_scan(store, each.id, SubjectFiles(each), template, settings, None)
    store_target(store, "target", "s1", "s2", config)
    return store, config.scales[0], store.read("target", "fixed", "moving", "momentum").values()


def test_targets_come_from_t1_and_labels_while_the_network_is_shown_t2(scans, tmp_path):
    store, scale, (fixed, moving, momentum) = stored_target(scans, tmp_path / "t1")
    _, _, (_, other_moving, other_momentum) = stored_target(scans, tmp_path / "t2", cross_contrast=True)
    _, _, (_, _, unlabelled_momentum) = stored_target(scans, tmp_path / "plain", labels=False)
    inside = moving.values > 0.45
    assert 0.3 < np.corrcoef(moving.values[inside], other_moving.values[inside])[0, 1] < 0.99  # T2, inverted
    np.testing.assert_array_equal(momentum, other_momentum)
    assert not np.array_equal(momentum, unlabelled_momentum)

    pair = plain_pair(TrainingScan(**store.read("s1")), TrainingScan(**store.read("s2")), IMAGE_MM)
    before, after = (
        mean_dice(pair.fixed.labels, Warp(pair.affine, field).resample(pair.moving.labels, pair.fixed.image.grid))
        for field in (
            Displacement.identity(fixed.grid),
            Displacement.from_voxels(fixed.grid, Geodesic(momentum, scale.kernel, scale.time_steps).offsets),
        )
    )
    assert after > before + 0.08
