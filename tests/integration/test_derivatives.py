"""Derivatives that are written while registering or later: what other tools make of them, and what faults do."""

import csv
import errno
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import bids
import nibabel
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from phantoms import brain, load, run, save, subject

import learnreg_dist as learnreg
from learnreg_dist.cohort import outputs
from learnreg_dist.geometry import Image
from learnreg_dist.store import locking
from learnreg_dist.store.cohort import CohortStore

SPACING_MM = 8.0
LPS = np.array([-1, -1, 1])
OUTPUTS = ["h5", "scan"]
BY_THE_SEGMENTER = ["mask", "labels", "tissues", "corrected"]
SCANS = "sub-01_T1w", "sub-01_run-2_T1w", "sub-02_ses-b_T1w"


@dataclass(frozen=True)
class Study:
    folder: Path

    @property
    def store(self):
        return CohortStore.open(self.folder / "out")

    def file(self, ending, subject="sub-01"):
        return self.folder / "to" / subject / "anat" / f"{subject}_{ending}"

    def transform(self, inverse):
        return str(self.file(f"{'from-small_to-T1w' if inverse else 'from-T1w_to-small'}_mode-image_xfm.h5"))

    def arguments(self, into=None, scans=SCANS):
        into, settings = into or self.folder, learnreg.Settings(init="none")
        given = {"inputs": [self.folder / "scans" / f"{name}.nii.gz" for name in scans], "out": into / "out"}
        given |= {"template": self.folder / "tpl-small_T1w.nii", "settings": settings, "workers": 1}
        return given | {"derivatives": into / "to", "outputs": OUTPUTS}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    made = Study(tmp_path_factory.mktemp("study"))
    save(made.folder / "tpl-small_T1w.nii", brain(SPACING_MM))
    for seed, name in enumerate(SCANS):
        save(made.folder / "scans" / f"{name}.nii.gz", subject(seed, SPACING_MM)[0])
    assert {row.state for row in learnreg.register(**made.arguments())} == {"done"}
    return made


@pytest.fixture
def copy(study, tmp_path):
    for name in ("out", "to"):
        shutil.copytree(study.folder / name, tmp_path / name)
    return tmp_path


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("sub-*/**/*") if path.is_file()}


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def brain_points():
    image = brain(SPACING_MM)
    voxels = np.argwhere(image.values > 40)[::11]
    return image.grid.to_world((voxels + np.random.default_rng(0).uniform(-0.5, 0.5, voxels.shape)).T).T


def by_simpleitk(path, points):
    transform = sitk.ReadTransform(path)
    return np.array([transform.TransformPoint(point) for point in (points * LPS).tolist()]) * LPS


def distances(first, second):
    return np.linalg.norm(first - second, axis=1)


def test_simpleitk_reads_the_stores_transform_and_its_inverse(study):
    warp, points = study.store.warp("sub-01"), brain_points()
    assert distances(warp(points.T).T, warp.affine(points.T).T).mean() > 1
    assert distances(by_simpleitk(study.transform(False), points), warp(points.T).T).max() < 0.02
    voxels = warp.residual.grid.points()[:, 3:-3:2, 3:-3:2, 3:-3:2].reshape(3, -1)  # between them it is interpolated
    in_subject = warp.affine(voxels).T
    assert distances(warp(by_simpleitk(study.transform(True), in_subject).T).T, in_subject).max() < 0.05


@pytest.mark.parametrize("inverse", [False, True])
def test_nitransforms_reads_what_simpleitk_does(study, inverse):
    """At the field's own voxels, since it does not interpolate linearly."""
    warp = study.store.warp("sub-01")
    points = warp.residual.grid.points()[:, 3:-3:2, 3:-3:2, 3:-3:2].reshape(3, -1)
    points = (warp.affine(points) if inverse else points).T
    theirs = nitransforms.manip.load(study.transform(inverse), fmt="h5").map(points)
    assert distances(theirs, by_simpleitk(study.transform(inverse), points)).max() < 0.02


def test_simpleitk_makes_our_warped_scan_from_our_transform(study):
    scan, template = (sitk.ReadImage(study.folder / name) for name in ("scans/sub-01_T1w.nii.gz", "tpl-small_T1w.nii"))
    theirs = sitk.GetArrayFromImage(sitk.Resample(scan, template, sitk.ReadTransform(study.transform(False)))).T
    inside = brain(SPACING_MM).values > 10
    np.testing.assert_allclose(
        load(study.file("space-small_desc-preproc_T1w.nii.gz")).values[inside], theirs[inside], atol=0.2
    )


@pytest.mark.parametrize("direction", [{"from": "T1w", "to": "small"}, {"from": "small", "to": "T1w"}])
def test_pybids_finds_one_transform_by_the_query_of_smriprep(study, direction):
    layout = bids.BIDSLayout(study.folder / "to", config=["bids", "derivatives"], validate=False)
    query = {"datatype": "anat", "extension": [".h5", ".txt"], "suffix": "xfm", "mode": "image", **direction}
    (found,) = layout.get(return_type="filename", subject="02", session="b", **query)
    assert Path(found).name == "sub-02_ses-b_from-{from}_to-{to}_mode-image_xfm.h5".format(**direction)


def test_a_later_export_writes_the_same_bytes(study, tmp_path):
    learnreg.export(study.folder / "out", tmp_path, outputs=OUTPUTS)
    assert contents(tmp_path) == contents(study.folder / "to")


def test_what_is_finished_is_skipped_and_what_is_lost_or_cut_short_is_written_again(study, copy):
    lost, cut = sorted(copy.glob("to/sub-02/*/anat/*.h5"))[0], next(copy.glob("to/sub-01/anat/*run-2*preproc*.gz"))
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:-1])
    before = times(copy / "to")
    assert learnreg.plan(**study.arguments(copy)).derivatives_bytes > 0
    learnreg.register(**study.arguments(copy))
    assert contents(copy / "to") == contents(study.folder / "to")
    again = {path.name for path, time in times(copy / "to").items() if before.get(path) != time}
    assert all("run-2_space" in name or "ses-b_from" in name or name.startswith(".") for name in again)
    assert learnreg.plan(**study.arguments(copy)).derivatives_bytes == 0


def test_a_run_that_is_killed_before_any_rename_ends_with_the_same_files(study, tmp_path, monkeypatch):
    """Each copy is what a kill would leave on disk: a partial file, and no tidying."""
    running, kills, rename = tmp_path / "running", [], Path.replace

    def keeping_a_copy(path, target):
        if running / "to" in path.parents:
            kills.append(shutil.copytree(running, tmp_path / str(len(kills)), ignore=shutil.ignore_patterns("*lease*")))
        return rename(path, target)

    monkeypatch.setattr(locking, "LAPSE_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", keeping_a_copy)
        learnreg.register(**study.arguments(running, SCANS[:1]))
    assert len(kills) >= 10
    for killed in kills:
        learnreg.register(**study.arguments(killed, SCANS[:1]))
        assert contents(killed / "to") == contents(running / "to")


def test_a_full_disk_stops_the_run_and_loses_nothing(study, tmp_path, monkeypatch):
    write = Path.write_bytes

    def filling_up(path, data):
        if "run-2_from-small" in path.name:
            write(path, data[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    with monkeypatch.context() as patch, pytest.raises(learnreg.LearnregError, match=r"disk is full.*run-2_from-small"):
        patch.setattr(Path, "write_bytes", filling_up)
        learnreg.register(**study.arguments(tmp_path))
    assert not list(tmp_path.glob("to/**/*run-2_from-small*"))
    learnreg.register(**study.arguments(tmp_path))
    assert contents(tmp_path / "to") == contents(study.folder / "to")


def test_a_subject_whose_files_cannot_be_written_fails_alone_and_keeps_its_result(study, tmp_path):
    (tmp_path / "to").mkdir()
    (tmp_path / "to" / "sub-02").touch()
    rows = learnreg.register(**study.arguments(tmp_path, SCANS[1:]))
    assert [row.state for row in rows] == ["done", "failed"] and "derivatives could not be written" in rows[1].error
    assert {row.state for row in learnreg.status(tmp_path / "out")} == {"done"}


def test_no_file_outlives_the_result_that_it_was_made_from(study, tmp_path):
    scan, given = tmp_path / "sub-01_T1w.nii.gz", study.arguments(tmp_path)
    shutil.copy(study.folder / "scans" / f"{SCANS[1]}.nii.gz", scan)
    learnreg.register(**given | {"inputs": scan, "outputs": ["h5", "jacobian"]})
    shutil.copy(study.folder / "scans" / scan.name, scan)
    learnreg.register(**given | {"inputs": scan})
    expected = {name: data for name, data in contents(study.folder / "to/sub-01").items() if "run-2" not in name}
    assert contents(tmp_path / "to/sub-01") == expected
    scan.write_bytes(b"no image")
    learnreg.register(**given | {"inputs": scan})
    assert not (tmp_path / "to/sub-01").exists()


def test_larger_voxels_average_the_scan_and_keep_the_volume(study, copy):
    run("export", copy / "out", "--to", copy / "to", "--outputs", "scan,jacobian", "--resolution", 16)
    learnreg.export(copy / "out", copy / "to", outputs="jacobian")
    for ending in ("desc-preproc_T1w", "jacobian"):
        fine, coarse = (
            load(copy / f"to/sub-01/anat/sub-01_space-small{res}_{ending}.nii.gz") for res in ("", "_res-16")
        )
        np.testing.assert_allclose(coarse.grid.voxel_to_world, fine.grid.voxel_to_world @ np.diag([2, 2, 2, 1]))
        inside = brain(SPACING_MM).values[::2, ::2, ::2] > 60
        assert coarse.values[inside].mean() == pytest.approx(fine.values[::2, ::2, ::2][inside].mean(), rel=0.08)
    assert coarse.values[inside].std() < fine.values[::2, ::2, ::2][inside].std()
    assert "16 mm" in json.loads(next(copy.glob("to/sub-01/anat/*res-16*.json")).read_text())["Resolution"]


def test_a_flair_scan_keeps_its_suffix(study, tmp_path):
    scan = shutil.copy(study.folder / "scans/sub-01_T1w.nii.gz", tmp_path / "sub-01_FLAIR.nii.gz")
    learnreg.register(**study.arguments(tmp_path) | {"inputs": scan, "contrast": "FLAIR"})
    assert nibabel.load(tmp_path / "to/sub-01/anat/sub-01_space-small_desc-preproc_FLAIR.nii.gz")


def test_forget_leaves_no_trace_of_a_person_and_all_of_the_others(study, copy):
    run("forget", copy / "out", "01", "--derivatives", copy / "to")
    assert not any("sub-01" in name or b"sub-01" in data for name, data in contents(copy / "to").items())
    assert contents(copy / "to/sub-02") == contents(study.folder / "to/sub-02")
    assert [row["subject"] for row in table(copy / "to/quality.tsv")] == ["sub-02_ses-b"]


def test_forget_refuses_a_folder_that_is_not_this_stores_before_it_deletes(copy):
    assert "holds no derivatives" in run("forget", copy / "out", "01", "--derivatives", copy, status=2).stderr
    assert len(learnreg.status(copy / "out")) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outputs": ["h5", "warp"]}, "outputs"),
        ({"resolution": 0}, "resolution"),
        ({"derivatives": None}, "add --derivatives"),
        ({"settings": learnreg.Settings(init="none", refine="none")}, "another data set"),
    ],
)
def test_a_wrong_call_is_refused_before_any_work(study, tmp_path, change, message):
    with pytest.raises(learnreg.UsageError, match=message):
        learnreg.register(**study.arguments() | {"out": tmp_path / "out"} | change)
    assert not (tmp_path / "out").exists()


def test_the_command_names_every_output():
    printed = " ".join(run("export", "--help").stdout.split())
    assert all(name in printed for name in outputs.OUTPUTS)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """The template's own voxels, once as they are and once as noise, with every output of the segmenter."""
    made, image = Study(tmp_path_factory.mktemp("labelled")), brain(4.0)
    save(made.folder / "tpl-small_T1w.nii", brain(SPACING_MM))
    save(made.folder / "scans/sub-01_T1w.nii.gz", image)
    noise = np.random.default_rng(0).uniform(0, 100, image.grid.shape) * (image.values > 10)
    save(made.folder / "scans/sub-02_T1w.nii.gz", Image(image.grid, noise))
    learnreg.register(**made.arguments(scans=["sub-01_T1w"]) | {"outputs": BY_THE_SEGMENTER})
    return made


def test_the_mask_labels_tissues_and_volumes_fit_the_scan_and_each_other(labelled):
    scan, (row,) = brain(4.0), table(labelled.folder / "to/volumes.tsv")
    mask, labels, corrected = (
        load(labelled.file(f"{name}.nii.gz")) for name in ("desc-brain_mask", "dseg", "desc-preproc_T1w")
    )
    grey, white, fluid = (load(labelled.file(f"label-{name}_probseg.nii.gz")).values for name in ("GM", "WM", "CSF"))
    assert all(each.grid.matches(scan.grid) for each in (mask, labels, corrected))
    assert mask.values[scan.values > 40].mean() > 0.97 > 0.1 > mask.values[scan.values < 1].mean()
    assert np.corrcoef(corrected.values.ravel(), scan.values.ravel())[0, 1] > 0.98
    assert scan.values[white > 0.8].mean() > scan.values[grey > 0.8].mean() > scan.values[fluid > 0.8].mean()
    names = {int(each["index"]): each["name"] for each in table(labelled.folder / "to/dseg.tsv")}
    ids, counts = np.unique(labels.values[labels.values > 0], return_counts=True)
    assert set(ids) <= set(names) and row["flagged"] == "false"
    assert float(row["intracranial"]) == pytest.approx(64 * mask.values.sum(), rel=0.03)
    assert float(row[names[ids[counts.argmax()]]]) == pytest.approx(64 * counts.max(), rel=0.15)
    for name in ("desc-brain_mask", "dseg", "label-GM_probseg"):
        assert "Model-labelled" in json.loads(labelled.file(f"{name}.json").read_text())["Description"]


def test_the_table_of_volumes_follows_later_runs_and_forget(labelled, tmp_path):
    def rows():
        return {row["subject"]: row for row in table(tmp_path / "to/volumes.tsv")}

    shutil.copytree(labelled.folder / "out", tmp_path / "out")
    learnreg.export(tmp_path / "out", tmp_path / "to", outputs=BY_THE_SEGMENTER)
    assert contents(tmp_path / "to") == contents(labelled.folder / "to")
    first, given = rows(), labelled.arguments(tmp_path, ["sub-02_T1w"])
    learnreg.register(**given)
    assert rows() == first
    assert "unsure" in learnreg.export(tmp_path / "out", tmp_path / "to", outputs="labels", subjects="02").warnings[0]
    assert rows()["sub-01"] == first["sub-01"] and rows()["sub-02"]["flagged"] == "true"
    learnreg.forget(tmp_path / "out", "02", derivatives=tmp_path / "to")
    assert contents(tmp_path / "to") == contents(labelled.folder / "to")


def test_labels_are_not_written_over_those_in_a_folder_of_scans(study):
    with pytest.raises(learnreg.UsageError, match=r"holds sub-0.*no derivatives"):
        learnreg.export(study.folder / "out", study.folder / "scans", outputs="labels")
