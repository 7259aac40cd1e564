"""Each preset, and each part of the bundled model, against the same run without it."""

from functools import partial

import pytest
from phantoms import DATA, brain, half_sized, load, needs_real_scans, shrunk, subject
from pipelines import error_mm, no_gain_yet, pipeline_for, registered, share_left

from learnreg_dist.geometry import Image, Warp
from learnreg_dist.geometry.overlap import mean_dice
from learnreg_dist.io.sources import Source
from learnreg_dist.io.volumes import read_labels
from learnreg_dist.pipeline import Scan
from learnreg_dist.quality.flags import own_reasons
from learnreg_dist.store.cohort import CohortStore


def test_the_prediction_alone_beats_the_affine():
    scan, truth = subject(3)
    assert share_left(registered(brain(), scan, preset="fast").warp, truth, brain()) < 0.65


def test_accurate_matches_more_closely_than_balanced_and_does_not_fold():
    template, (scan, truth) = shrunk(brain(4.0)), half_sized(1)
    balanced, accurate = (registered(template, scan, init="none", preset=each) for each in ("balanced", "accurate"))
    assert accurate.quality["similarity"] > balanced.quality["similarity"] + 0.005
    assert share_left(accurate.warp, truth, template) < 0.6 and accurate.quality["least_jacobian"] > 0


@no_gain_yet("a made-up subject has the template's own anatomy, which Demons finds as well alone: 1.22 mm against 1.28")
def test_the_bundled_model_helps_demons_on_a_made_up_subject(cohort):
    truth, alone = cohort.truths["plain"], registered(brain(), load(cohort.scan("plain")), init="none").warp
    assert error_mm(CohortStore.open(cohort.store).warp("plain"), truth, brain()) < 0.85 * error_mm(
        alone, truth, brain()
    )


TEMPLATE, YOUNG = DATA / "oasis/template/1000_T1w.nii.gz", DATA / "oasis/train/1001_T1w.nii.gz"
HEAD = DATA / "ixi/IXI072_T1w.nii.gz"  # held out from the bundled model


def labels_of(scan):
    return read_labels(Source(str(scan).replace("_T1w", "_dseg")))


def dice_of(warp, scan):
    fixed = labels_of(TEMPLATE)
    return mean_dice(fixed, warp.resample(labels_of(scan), fixed.grid))


@pytest.fixture(scope="module")
def default():
    return pipeline_for(load(TEMPLATE))


@pytest.fixture(scope="module")
def dice(default):
    """Of a real scan: by Demons `alone`, with the `anatomy` term too, and by the `whole` default."""
    scan = Scan(load(YOUNG))
    result, plain, infer = default.register(scan), default.preprocess(scan), partial(default.infer, "anatomy")
    assert not own_reasons(result.quality)
    guided = default.recognise(infer, plain)
    alone, anatomy = (Warp(plain.alignment.affine, default.refine(each, None)) for each in (plain, guided))
    return {"alone": dice_of(alone, YOUNG), "anatomy": dice_of(anatomy, YOUNG), "whole": dice_of(result.warp, YOUNG)}


@needs_real_scans
def test_a_real_scan_registers_well_and_gains_from_the_anatomy_term(dice):
    assert dice["whole"] > 0.645 and min(dice["whole"], dice["anatomy"]) > dice["alone"] + 0.003


@needs_real_scans
@no_gain_yet("Demons ends in the same place from the affine: a Dice of 0.665 either way")
def test_demons_does_better_from_the_prediction_than_from_the_affine(dice):
    assert dice["whole"] > dice["anatomy"] + 0.005


@needs_real_scans
def test_a_real_head_registers_as_well_as_its_brain(default):
    head = load(HEAD)
    stripped = Image(head.grid, head.values * (labels_of(HEAD).labels > 0))
    results = [default.register(Scan(each)) for each in (head, stripped)]
    assert dice_of(results[0].warp, HEAD) > dice_of(results[1].warp, HEAD) - 0.02
    assert not any(own_reasons(each.quality) for each in results)
