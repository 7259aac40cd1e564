"""The bundled segmenter: as the driver of a registration, and as the source of labels and volumes."""

import csv
import json
from dataclasses import replace
from functools import cache, partial

import nibabel
import numpy as np
import pytest
from phantoms import DATA, brain, check, load, needs_real_scans, run, save, shrunk, subject, with_head
from pipelines import changed, error_mm, pipeline_for, share_left

import learnreg_dist as learnreg
from learnreg_dist.cohort.anatomy import REGION_NAMES, Labeller
from learnreg_dist.geometry import Affine, Image
from learnreg_dist.io.sources import Source
from learnreg_dist.io.volumes import read_labels
from learnreg_dist.pipeline import REDRAWN, UNRECOGNISED, Scan
from learnreg_dist.preprocessing.brain_size import zoomed_warp
from learnreg_dist.preprocessing.preparation import Template
from learnreg_dist.presets import Presets
from learnreg_dist.quality.flags import own_reasons
from learnreg_dist.store.models import load_model

SPACING_MM = 3.0


@cache
def default():
    return pipeline_for(brain(SPACING_MM))


@cache
def labeller():
    return Labeller(load_model(Presets.load().segmenter, ["anatomy"]), Template.prepare(brain(SPACING_MM), 1.0))


@cache
def of_template():
    return labeller().label(brain(2.0), Affine())


def as_flair(image):
    """Fluid is dark, and grey matter is brighter than white."""
    return Image(image.grid, np.interp(image.values, [0, 35, 55, 72, 88], [0, 10, 100, 100, 72]))


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def test_the_card_names_every_region():
    card = labeller().model.card
    check(card, "model")
    assert [int(id) for id in card["training_data"]["regions"]] == list(REGION_NAMES)


def test_labels_lie_where_mni_space_has_them_and_volumes_are_theirs():
    found = of_template()
    points, labels = found.labels.grid.points(), found.labels.labels
    for id, place in {48: (-26, -22, -14), 47: (27, -21, -14), 57: (26, 2, 0), 35: (0, -30, -32)}.items():
        assert np.linalg.norm(points[:, labels == id].mean(1) - place) < 6, REGION_NAMES[id]
    assert found.volumes_mm3["left_hippocampus"] == pytest.approx(8 * np.sum(labels == 48), rel=0.1)
    assert found.volumes_mm3["intracranial"] == pytest.approx(8 * found.mask.labels.sum(), rel=0.02)
    assert not found.doubt and np.mean(found.mask.labels[brain(2.0).values > 40]) > 0.99


def test_tissue_maps_add_up_and_follow_the_intensities():
    maps, values = {name: each.values for name, each in of_template().tissues().items()}, brain(2.0).values
    assert np.mean(sum(maps.values())[of_template().mask.labels > 0]) > 0.97
    fluid, grey, white = (np.average(values, weights=maps[name]) for name in ("CSF", "GM", "WM"))
    assert fluid + 15 < grey < white - 15


def test_a_small_shaded_flair_with_flipped_axes_gets_the_same_labels_and_loses_its_shading():
    plain = as_flair(brain(2.0))
    shading = np.exp(0.3 * plain.grid.points()[1] / 80)
    flipped = nibabel.Nifti1Image(plain.values * shading, plain.grid.voxel_to_world).as_reoriented(
        [[0, -1], [1, 1], [2, 1]]
    )
    scan = shrunk(Image(type(plain.grid)(flipped.shape, flipped.affine), flipped.get_fdata()), 0.7)
    found, true = labeller().label(scan, Affine(np.diag([0.7, 0.7, 0.7, 1]))), of_template()
    for id in (48, 51, 57):
        assert dice(found.labels.labels[::-1] == id, true.labels.labels == id) > 0.7, REGION_NAMES[id]
    assert found.volumes_mm3["intracranial"] == pytest.approx(0.7**3 * true.volumes_mm3["intracranial"], rel=0.06)
    tissue = brain(2.0).values > 60
    left = np.log(found.corrected().values[::-1][tissue] / plain.values[tissue]).std()
    assert left < 0.4 * np.log(shading[tissue]).std()


def test_flair_meets_a_redrawn_template_whose_tissues_agree_with_its_own():
    scan, truth = subject(1, SPACING_MM)
    flair = Scan(as_flair(scan))
    guided, alone = default().register(flair), pipeline_for(brain(SPACING_MM), init="none").register(flair)
    assert REDRAWN in guided.warnings and not own_reasons(guided.quality) and own_reasons(alone.quality)
    assert share_left(guided.warp, truth, brain()) < 0.7


@needs_real_scans
def test_a_real_flair_lands_nearer_its_t1_than_by_its_intensities():
    t1, flair = (Scan(load(DATA / f"contrasts/patient07_{name}.nii.gz")) for name in ("T1w", "FLAIR"))
    true, guided = (default().register(each).warp for each in (t1, flair))
    alone = pipeline_for(brain(SPACING_MM), init="none").register(flair).warp
    assert error_mm(guided, true, brain()) < 0.7 * error_mm(alone, true, brain())


def test_an_affine_that_went_astray_is_mended_from_the_regions():
    scan, truth = subject(2, SPACING_MM)
    pair, infer = default().preprocess(Scan(with_head(scan))), partial(default().infer, "anatomy")
    slip = Affine.taking(np.zeros(3), np.array([3.0, -6, 9]), 1.1 * np.eye(3))
    astray = replace(pair, alignment=replace(pair.alignment, affine=pair.alignment.affine @ slip))
    mended = default().stages["anatomy"].mend(astray, default().study(infer), infer).alignment
    assert error_mm(mended.affine, truth, brain()) < 0.4 * error_mm(astray.alignment.affine, truth, brain())
    assert mended.whole_head


def test_what_the_segmenter_cannot_label_is_registered_exactly_as_without_a_model_and_is_in_doubt():
    scan = subject(1, SPACING_MM)[0]
    flat = Image(scan.grid, np.minimum(scan.values, 25))
    guided, alone = default().register(Scan(flat)), pipeline_for(brain(SPACING_MM), init="none").register(Scan(flat))
    assert UNRECOGNISED in guided.warnings and own_reasons(guided.quality)
    assert error_mm(guided.warp, alone.warp, brain()) == 0
    assert "unsure" in labeller().label(flat, guided.warp.affine).doubt


def test_a_small_brain_is_registered_as_an_adults_is():
    scan, template = subject(1, 4.0)[0], shrunk(brain(4.0), 0.55)
    small = pipeline_for(template, init="none")
    zoom = small.config.zoom
    adult = pipeline_for(shrunk(template, zoom), init="none").register(Scan(shrunk(scan, 0.55 * zoom))).warp
    zoomed, unzoomed = (
        error_mm(each.register(Scan(shrunk(scan, 0.55))).warp, zoomed_warp(adult, 1 / zoom), template)
        for each in (small, changed(small, zoom=1.0))
    )
    assert 0.85 < 0.55 * zoom < 1 and zoomed < 0.25 * unzoomed


def test_segment_without_atlases_writes_named_volumes_and_flags_what_is_no_brain(cohort, tmp_path):
    printed = run("segment", cohort.store, "--to", tmp_path, "--subject", "plain", "--subject", "noise").stdout
    tables = (csv.DictReader((tmp_path / name).open(), delimiter="\t") for name in ("volumes.tsv", "dseg.tsv"))
    volumes, names = {row["subject"]: row for row in next(tables)}, {row["index"]: row["name"] for row in next(tables)}
    path = next(tmp_path.glob("sub-plain/anat/*_dseg.nii.gz"))
    labels = read_labels(Source(str(path)))
    assert labels.grid.matches(load(cohort.scan("plain")).grid) and names["52"] == "left_lateral_ventricle"
    voxel_mm3 = np.prod(labels.grid.spacing)
    assert float(volumes["plain"][names["52"]]) == pytest.approx(voxel_mm3 * np.sum(labels.labels == 52), rel=0.1)
    assert (volumes["plain"]["flagged"], volumes["noise"]["flagged"]) == ("false", "true") and "unsure" in printed
    assert "Model-labelled" in json.loads(path.with_suffix("").with_suffix(".json").read_text())["Description"]
    assert "--atlases" in run("segment", cohort.store, "atlas.nii", "--to", tmp_path, status=2).stderr


def test_morphometry_can_allow_for_the_intracranial_volume(tmp_path):
    """Heads differ in size alone, and a score follows their size."""
    sizes, random = np.linspace(0.85, 1.1, 8), np.random.default_rng(0)
    scans = [save(tmp_path / f"s{number}.nii", shrunk(brain(4.0), size)) for number, size in enumerate(sizes)]
    rows = (f"s{number},{size + random.normal(0, 0.02)}" for number, size in enumerate(sizes))
    (tmp_path / "table.csv").write_text("\n".join(["subject,score", *rows]))
    affine, template = learnreg.Settings(init="none", refine="none"), save(tmp_path / "t.nii", brain(4.0))
    for first in (0, 4):
        learnreg.register(scans[first : first + 4], tmp_path / "out", template=template, settings=affine, workers=1)

    def significant_mm3(icv):
        settings = learnreg.MorphometrySettings(icv=icv, absolute=True, spacing_mm=12, permutations=199)
        given = {"covariates": tmp_path / "table.csv", "settings": settings, "workers": 1}
        return learnreg.morphometry(tmp_path / "out", tmp_path / "maps", **given).significant_mm3

    assert significant_mm3(icv=False)["score"] > 1e6 and significant_mm3(icv=True) == {"score": 0}
    measured = csv.DictReader((tmp_path / "maps" / "subjects.tsv").open(), delimiter="\t")
    shares = np.array([float(row["intracranial_mm3"]) for row in measured]) / sizes**3
    assert np.ptp(shares) < 0.03 * shares.mean()


@needs_real_scans
def test_the_mask_and_labels_of_a_real_head_that_was_held_out():
    head, true = DATA / "ixi/IXI072_T1w.nii.gz", read_labels(Source(str(DATA / "ixi/IXI072_dseg.nii.gz"))).labels
    found = labeller().label(load(head), default().preprocess(Scan(load(head))).alignment.affine)
    assert dice(found.mask.labels > 0, true > 0) > 0.97
    assert np.mean([dice(found.labels.labels == id, true == id) for id in np.unique(true)]) > 0.74
