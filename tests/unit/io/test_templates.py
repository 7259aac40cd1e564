"""Standard spaces by name, from a TemplateFlow folder that the tests make."""

import shutil
import socket
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import nibabel
import numpy as np
import pytest
from phantoms import brain, load, run, save, subject

import learnreg_dist as learnreg
from learnreg_dist.execution.jobs import JobFile
from learnreg_dist.geometry import Image, LabelMap
from learnreg_dist.io import templateflow
from learnreg_dist.io.templates import default_template, space_of
from learnreg_dist.store.cohort import CohortStore

NAME = "MNI152NLin2009cAsym"
STEM = f"tpl-{NAME}/tpl-{NAME}_res-01"
AFFINE_ONLY = "--init", "none", "--refine", "none"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """With a head and its mask at res-01, and empty files for the rest, as TemplateFlow's client leaves them."""
    folder, image = tmp_path / "templateflow", brain(8.0)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(folder))
    save(folder / f"{STEM}_T1w.nii.gz", Image(image.grid, np.where(image.values > 10, image.values, 150)))
    save(folder / f"{STEM}_desc-brain_mask.nii.gz", LabelMap(image.grid, (image.values > 10).astype(np.uint8)))
    empty = [f"{STEM}_T2w", f"{STEM}_desc-head_mask", STEM.replace("res-01", "res-02_T1w")]
    empty += [f"tpl-Young/cohort-{number}/tpl-Young_cohort-{number}_res-1_T1w" for number in (1, 2, 10)]
    for name in empty:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.nii.gz").touch()
    return folder


@pytest.fixture
def no_network(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it reached for the network"))


def test_a_named_template_is_masked_and_names_the_files(home, tmp_path, no_network):
    scan = save(tmp_path / "a.nii", subject(0, 8.0)[0])
    flags = "--out", tmp_path / "out", "--derivatives", tmp_path / "to", "--outputs", "h5,scan", *AFFINE_ONLY
    run("register", scan, "--template", NAME, *flags)
    values = brain(8.0).values
    np.testing.assert_array_equal(CohortStore.open(tmp_path / "out").template().values, values * (values > 10))
    assert (tmp_path / f"to/sub-a/anat/sub-a_from-T1w_to-{NAME}_mode-image_xfm.h5").exists()
    warped = nibabel.load(tmp_path / f"to/sub-a/anat/sub-a_space-{NAME}_desc-preproc_T1w.nii.gz")
    assert warped.header["sform_code"] == 4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MNI152NLin2009casym", f"Did you mean {NAME}"),
        (f"{NAME}:res-2", "has not been downloaded yet.*--download"),
        (f"{NAME}:res-7", "it has res-1, res-2"),
        (f"{NAME}:cohort-1", "no cohorts"),
        ("Young", "Young:cohort-1, Young:cohort-2, Young:cohort-10"),
        ("Young:cohort-2", "cohort-2_res-1_T1w.nii.gz: has not been downloaded"),
    ],
)
def test_what_the_folder_lacks_is_named_and_not_fetched(home, name, message, no_network):
    with pytest.raises(learnreg.UsageError, match=message):
        templateflow.find(name)


def test_a_head_is_not_taken_without_the_mask_that_belongs_to_it(home):
    (home / f"{STEM}_desc-brain_mask.nii.gz").write_bytes(b"")
    with pytest.raises(learnreg.UsageError, match=r"mask\.nii\.gz: has not been downloaded"):
        templateflow.find(NAME)


def test_a_download_fetches_the_image_and_its_mask_alone(home, tmp_path, monkeypatch):
    client = pytest.importorskip("templateflow")
    archive = shutil.copytree(home, tmp_path / "archive")
    for path in home.rglob("*.nii.gz"):
        path.write_bytes(b"")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=archive)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        local = partial(client.TemplateFlowClient, s3_root=f"http://127.0.0.1:{server.server_port}", use_datalad=False)
        monkeypatch.setattr(client, "TemplateFlowClient", local)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            found = templateflow.find(NAME, download=True)
            (archive / f"tpl-{NAME}/tpl-{NAME}_res-02_T1w.nii.gz").unlink()
            with pytest.raises(learnreg.UsageError, match=r"could not be downloaded.*404"):
                templateflow.find(f"{NAME}:res-2", download=True)
        finally:
            server.shutdown()
    assert {path for path in home.rglob("*.nii.gz") if path.stat().st_size} == {found.image, found.mask}
    assert found.image.read_bytes() == (archive / f"{STEM}_T1w.nii.gz").read_bytes()


def test_a_download_without_the_client_says_how_to_install_it(home, monkeypatch):
    monkeypatch.setitem(sys.modules, "templateflow", None)
    with pytest.raises(learnreg.UsageError, match=r"pip install 'learnreg\[templateflow\]'"):
        templateflow.find("MNI305", download=True)


@pytest.mark.parametrize(
    ("file", "space"),
    [
        ("MNI152_T1_1mm_brain.nii.gz", "MNI152NLin6Asym"),
        ("mni_icbm152_t1_tal_nlin_asym_09c.nii", "MNI152NLin2009cAsym"),
        (default_template().name, "MNI152NLin2009aSym"),
        ("tpl-MNIPediatricAsym_cohort-2_res-1_T1w.nii.gz", "MNIPediatricAsym+2"),
        ("our study_T1w.nii", "ourstudy"),
    ],
)
def test_a_file_gets_its_proper_space(file, space):
    assert space_of(Path(file)) == space


def test_the_default_template_is_known_under_any_name_and_cannot_be_given_another_space():
    image = load(default_template())
    assert space_of(Path("copy.nii"), image) == "MNI152NLin2009aSym"
    with pytest.raises(learnreg.UsageError, match="lies in the space MNI152NLin2009aSym"):
        space_of(Path("copy.nii"), image, NAME)


def test_any_other_space_is_named_once_for_a_store(tmp_path):
    template = save(tmp_path / "t.nii", brain(12.0))
    call = "register", template, "--template", template, "--out", tmp_path / "out", *AFFINE_ONLY
    assert "letters and digits" in run(*call, "--space", "a_b", status=2).stderr
    run(*call, "--space", "Study")
    run(*call)
    assert CohortStore.open(tmp_path / "out").space == "Study"
    assert "named Study" in run(*call, "--space", "Other", "--dry-run", status=2).stderr


def test_a_job_file_takes_a_name_unless_a_file_has_it(tmp_path):
    document = {"workflow": "register", "inputs": "scans", "out": "out", "template": NAME}
    assert JobFile.of(tmp_path / "job.toml", document).document["template"] == NAME
    (tmp_path / NAME).touch()
    assert JobFile.of(tmp_path / "job.toml", document).document["template"] == str(tmp_path / NAME)
