"""`learnreg train`, in this process."""

import numpy as np
import pytest
from phantoms import brain, check, run, save, shrunk
from pipelines import BUNDLED, WITH_OWN_ANATOMY

from learnreg_dist import UsageError, train_momentum
from learnreg_dist.store.models import load_model


def test_training_does_not_write_into_a_folder_of_other_files(scans):
    with pytest.raises(UsageError, match="not empty"):
        train_momentum(scans, scans)


@pytest.fixture(scope="module")
def train(scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    common = "--template", save(folder / "template.nii", shrunk(brain(4.0))), "--workers", 1, "--validation", 0

    def trained(name, *flags, status=0):
        result = run("train", "momentum", scans, "--out", folder / name, "--anatomy", *common, *flags, status=status)
        return result.stderr if status else load_model(folder / name)

    return trained


@pytest.fixture(scope="module")
def first(train):
    return train("first", "--width", 8, "--steps", 2)


def test_a_model_with_an_anatomy_network_takes_the_steps_that_are_asked_for(first):
    check(first.card, "model")
    assert first.card["training"]["lessons"] == {"Anatomy": 1, "Pairs": 1} and first.config.regions == 3
    assert all(np.abs(first.weights[f"{network}.out.weight"]).max() > 0 for network in ("scale0", "scale1"))


def test_start_goes_on_from_a_models_weights_and_says_so_in_the_card(train, first):
    flags = "--width", 8, "--steps", 1, "--seed", 1
    further, fresh = train("further", *flags, "--start", first.folder), train("fresh", *flags)
    near, far = (
        np.abs(each.weights["anatomy.out.weight"] - first.weights["anatomy.out.weight"]).mean()
        for each in (further, fresh)
    )
    assert 0 < near < 0.05 * far
    assert further.card["training_data"]["started_from"]["checksum"] == first.checksum


def test_a_start_of_another_shape_is_refused(train):
    assert "in its width" in train("narrow", "--start", "bundled", "--width", 8, status=2)


def test_the_bundled_model_is_trained_further_on_any_labels_and_keeps_its_segmenter(scans, tmp_path):
    template = save(tmp_path / "template.nii", shrunk(brain(4.0)))
    flags = "--start", "bundled", "--steps", 1, "--validation", 0, "--workers", 1
    run("train", "momentum", scans, "--out", tmp_path / "model", "--template", template, *flags)
    model, start = load_model(tmp_path / "model"), load_model(BUNDLED)
    assert model.config == start.config and "segmenter" in model.card["training_data"]
    assert 0 < np.abs(model.weights["scale0.out.weight"] - start.weights["scale0.out.weight"]).max() < 0.01


def test_other_regions_than_the_starts_get_a_new_last_layer_and_are_listed(train):
    model = train("other", "--start", "bundled", "--steps", 1)
    assert list(model.card["training_data"]["regions"]) == ["1", "2", "3"] and model.config.regions == 3
    kept = load_model(WITH_OWN_ANATOMY).weights["anatomy.out.weight"]
    assert np.abs(model.weights["anatomy.out.weight"] - kept).max() < 0.01
