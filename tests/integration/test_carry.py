"""`carry` takes a cohort's other scans to the template and an atlas back, resumes, and reports each fit."""

import csv
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from known_stores import known_store
from phantoms import load, moved, run, save, subject, tissue_labels
from two_contrasts import in_memory, motion, t1, t2

import learnreg_dist as learnreg
from learnreg_dist.analyses.carrying.finding import find_scans
from learnreg_dist.geometry import Image

TRUTH = motion(t1(), (6, -4, 5), (6, -7, 4))
FLAIR = "sub-1/ses-b/anat/sub-1_ses-b_space-template_FLAIR.nii.gz"


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


@pytest.fixture(scope="module")
def carried(tmp_path_factory):
    """The first subject has a FLAIR from another visit, and a map in its space. The second's FLAIR is broken."""
    folder = tmp_path_factory.mktemp("carry")
    store, bids = known_store(folder, {"sub-1": subject(1), "sub-2": subject(1), "sub-3": subject(1)}), folder / "bids"
    save(bids / "sub-1/ses-b/anat/sub-1_ses-b_FLAIR.nii.gz", moved(t2(), TRUTH))
    save(bids / "sub-1/ses-b/anat/sub-1_ses-b_ramp.nii", moved(Image(t1().grid, t1().grid.points()[0]), TRUTH))
    save(bids / "sub-2/anat/sub-2_FLAIR.nii", t2()).write_bytes(b"broken")
    atlas = tissue_labels(store.template())
    save(folder / "tissues_dseg.nii", replace(atlas, labels=1000 * atlas.labels))
    (folder / "tissues_dseg.tsv").write_text("index\tname\n3000\twhite\n")
    call = "carry", store.path, "--to", folder / "to", "--inputs", bids, "--scans", "FLAIR,ramp:FLAIR"
    call += "--atlas", folder / "tissues_dseg.nii"
    return store, folder / "to", call, run(*call, status=1).stdout


def test_each_scan_lands_as_if_it_had_not_moved_and_a_broken_one_stops_no_other(carried):
    store, to, _, printed = carried
    wanted = subject(1)[1].resample(t2(), store.grid).values
    assert np.abs(load(to / FLAIR).values - wanted).mean() < 0.02 * wanted.mean()
    assert (
        "sub-2_FLAIR.nii: not an image" in printed and "No FLAIR scan was found for 1 of 3 subjects: sub-3" in printed
    )
    assert [(row["scan"], row["state"]) for row in table(to / "fits.tsv")] == [
        ("FLAIR", "done"),
        ("ramp", "done"),
        ("FLAIR", "failed"),
    ]


def test_regions_are_measured_in_each_scans_own_voxels(carried):
    store, to, *_ = carried
    rows = {
        (row["subject"], row["image"]): row for row in table(to / "seg-tissues_regions.tsv") if row["name"] == "white"
    }
    atlas = tissue_labels(store.template())
    at = atlas.grid.locate_points(subject(1)[1].inverse_map(t1().grid.points()))
    white = atlas.read_at(at, replace(atlas.grid, shape=at.shape)).labels.reshape(t1().grid.shape) == 3
    assert (
        len(rows) == 5
        and np.mean((load(to / "sub-3/anat/sub-3_seg-tissues_dseg.nii.gz").values == 3000) != white) < 1e-3
    )
    for image, values in (
        ("registered", t1().values),
        ("ses-b_FLAIR", t2().values),
        ("ses-b_ramp", t1().grid.points()[0]),
    ):
        assert float(rows["sub-1", image]["mean"]) == pytest.approx(values[white].mean(), abs=0.5)
        assert float(rows["sub-1", image]["volume_mm3"]) == pytest.approx(27 * white.sum(), rel=0.01)


def test_a_second_call_does_only_what_failed(carried):
    _, to, call, _ = carried
    before = {path: path.stat().st_mtime_ns for path in to.glob("sub-*/**/*.gz")}
    assert "Skipping 2 finished of 3" in run(*call, status=1).stderr
    assert before == {path: path.stat().st_mtime_ns for path in to.glob("sub-*/**/*.gz")}


def test_the_fits_are_in_the_report_until_their_subject_is_forgotten(carried, tmp_path):
    out = shutil.copytree(carried[0].path, tmp_path / "out")
    assert "3 other scans: 1 failed, 0 flagged" in (out / "report" / "index.html").read_text()
    assert "sub-1_ses-b_FLAIR" in (out / "report" / "fits.html").read_text() and list(out.glob("report/fits/*/*.jpg"))
    learnreg.forget(out, "sub-1")
    assert "sub-1" not in (out / "report" / "fits.html").read_text() and not list(out.glob("report/fits/*/*.jpg"))


def test_a_list_gives_series_and_labels_and_a_header_that_misleads_is_flagged(carried, tmp_path):
    out = shutil.copytree(carried[0].path, tmp_path / "out")
    series = in_memory(moved(t2(), TRUTH))
    nibabel.concat_images([series] * 2).to_filename(tmp_path / "rest.nii")
    save(tmp_path / "roi.nii", tissue_labels(moved(t1(), TRUTH)))
    (tmp_path / "list.csv").write_text("Subject;Rest;ROI\n3;rest.nii;roi.nii\n9;rest.nii;\n")
    options = {"scans": ["rest:header", "roi"], "labels": ["roi"], "inputs": tmp_path / "list.csv", "subjects": ["3"]}
    result = learnreg.carry(out, tmp_path / "to", **options)
    assert "roi:header" in result.failed["sub-3_roi"] and "not registered: 9" in result.warnings[0]
    assert "rest.nii is flagged: by its header it does not line up" in result.warnings[1]
    assert nibabel.load(tmp_path / "to/sub-3/anat/sub-3_space-template_rest.nii.gz").shape[3] == 2
    with pytest.raises(learnreg.UsageError, match="found no T2w scan"):
        learnreg.carry(out, tmp_path / "to", scans=["T2w"])


def test_files_beside_the_scans_go_to_the_scan_of_their_session_or_else_to_the_first(tmp_path):
    scans = {f"sub-1_ses-{each}": f"sub-1/ses-{each}/anat/sub-1_ses-{each}_T1w.nii" for each in "ab"}
    scans |= {"p1": "flat/p1_T1w.nii", "p1_late": "flat/p1_late.nii"}
    wanted = {
        "sub-1/ses-b/func/sub-1_ses-b_task-x_bold.nii": ("sub-1_ses-b", "sub-1/ses-b/func/sub-1_ses-b_task-x_S_bold"),
        "sub-1/ses-c/anat/sub-1_ses-c_FLAIR.nrrd": ("sub-1_ses-a", "sub-1/ses-c/anat/sub-1_ses-c_S_flair"),
        "flat/p1_late_flair.nii": ("p1_late", "sub-p1late/anat/sub-p1late_S_flair"),
        "flat/p1_second_bold.nii": ("p1", "sub-p1/func/sub-p1_S_desc-second_bold"),
    }
    for name in (*scans.values(), *wanted, "flat/p10_FLAIR.nii", "sub-1/ses-a/anat/sub-1_ses-a_space-MNI_FLAIR.nii"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = find_scans({subject: str(tmp_path / name) for subject, name in scans.items()}, [], ["FLAIR", "bold"])[0]
    assert {each.source.path: (each.subject, each.output("S", each.name)) for each in found} == {
        str(tmp_path / name): value for name, value in wanted.items()
    }
