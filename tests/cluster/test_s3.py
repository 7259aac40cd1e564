"""Scans and the store in S3, on moto's server."""

import io
import os
import subprocess
import zipfile

import boto3
import pytest
from clusters import s3_server
from phantoms import LEARNREG, run_installed

import learnreg_dist as learnreg
from learnreg_dist.io import s3
from learnreg_dist.io.places import place
from learnreg_dist.io.subjects import find_subjects, survey
from learnreg_dist.store import locking
from learnreg_dist.store.cohort import CohortStore, key_of


@pytest.fixture(scope="module")
def bucket():
    """Boto's view of it, which checks ours."""
    with s3_server() as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        s3._file_system.cache_clear()
        yield boto3.resource("s3").create_bucket(Bucket="study")
        s3._file_system.cache_clear()


def test_a_cohort_goes_from_s3_to_s3_and_every_command_reads_the_store(bucket, small, tmp_path):
    scans = {name: (small.scans / f"{name}.nii.gz").read_bytes() for name in small.ids[:4]}
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as writer:
        writer.writestr("T1/T1_unbiased_brain.nii.gz", scans["s2"])
    objects = {
        "template.nii": small.template.read_bytes(),
        "scans/s0.nii.gz": scans["s0"],
        "scans/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz": scans["s1"],
        "scans/1000001_20252_2_0.zip": archive.getvalue(),
        "lists/list.csv": "subject,image\ns3,../more/ü #3.nii.gz\ngone,s3://study/gone.nii".encode(),
        "more/ü #3.nii.gz": scans["s3"],
    }
    for key, data in objects.items():
        bucket.put_object(Key=key, Body=data)
    inputs, out = ["s3://study/scans", "s3://study/lists/list.csv"], "s3://study/out"
    flags = "--template", "s3://study/template.nii", "--init", small.model, "--out", out, "--no-dashboard"
    flags += "--derivatives", "s3://study/derived", "--outputs", "h5,scan"
    result = run_installed("register", *inputs, *flags, "--workers", 1, "--timeout-minutes", 30, status=1)  # on Ray
    assert "s3://study/gone.nii: no such file" in result.stderr
    store, expected = CohortStore.open(place(out)), CohortStore.open(small.folder / "undisturbed")
    for name, same in {"s0": "s0", "sub-01_ses-a": "s1", "sub-1000001_ses-2": "s2", "s3": "s3"}.items():
        assert (store.warp(name).residual.vectors == expected.warp(same).residual.vectors).all()

    given = {"template": small.template, "settings": learnreg.Settings(init=small.model)}
    bucket.put_object(Key="scans/s0.nii.gz", Body=scans["s1"])
    assert [row.subject for row in learnreg.plan(inputs, out, **given).subjects if not row.finished] == ["s0", "gone"]
    assert learnreg.export(out, tmp_path / "export", subjects=["s3"]).transforms["s3"].exists()
    assert learnreg.write_report(out) == f"{out}/report/index.html"
    exported = learnreg.export(out, tmp_path / "h5", outputs="h5", subjects="s3").transforms["s3"]
    written = bucket.Object(f"derived/{exported.relative_to(tmp_path / 'h5')}")
    assert written.get()["Body"].read() == exported.read_bytes()
    assert not learnreg.export(out, "s3://study/derived", outputs=["h5", "jacobian"], subjects="1000001").failed
    assert len(list(bucket.objects.filter(Prefix="derived/sub-1000001/"))) == 6
    learnreg.forget(out, "1000001", derivatives="s3://study/derived")
    for each in bucket.objects.filter(Prefix="derived/"):
        assert "1000001" not in each.key and b"1000001_" not in each.get()["Body"].read()
    for each in bucket.objects.filter(Prefix="out/"):
        assert key_of("sub-1000001_ses-2") not in each.key and b"1000001_" not in each.get()["Body"].read()
    assert [row.state for row in learnreg.status(out)] == ["done", "done", "done", "failed"]


def test_a_living_writer_keeps_its_store_and_a_dead_ones_is_taken_over(bucket, monkeypatch):
    folder = place("s3://study/leased")
    monkeypatch.setattr(locking, "RENEW_SECONDS", 0.1)
    with locking.claimed(folder), pytest.raises(learnreg.UsageError, match="another learnreg"), locking.claimed(folder):
        pass
    bucket.put_object(Key="leased/.lease", Body=b'{"holder": "killed", "host": "elsewhere"}')
    monkeypatch.setattr(locking, "LAPSE_SECONDS", 0.3)
    with locking.claimed(folder):
        assert b"killed" not in bucket.Object("leased/.lease").get()["Body"].read()
    assert not list(bucket.objects.filter(Prefix="leased/"))


def test_a_wrong_address_or_missing_keys_are_faults_of_the_call(bucket, tmp_path):
    with pytest.raises(learnreg.UsageError, match="s3://study/nothing: no such file or folder"):
        find_subjects([place("s3://study/nothing")])
    with pytest.raises(learnreg.UsageError, match="s3://nobucket/scans: "):
        find_subjects([place("s3://nobucket/scans")])
    with pytest.raises(learnreg.UsageError, match="must lie on a file system"):
        learnreg.train_momentum("s3://study/scans", "s3://study/model")
    kept = {name: value for name, value in os.environ.items() if "AWS" not in name or "KEY" not in name}
    result = subprocess.run(
        [LEARNREG, "status", "s3://study/out"], env=kept | {"HOME": str(tmp_path)}, capture_output=True
    )
    assert result.returncode == 2 and b"found no keys for S3" in result.stderr


def test_nested_folders_in_s3_are_searched_and_accounted_for(bucket):
    keys = "10/1000001_20252_2_0.zip", "sub-1/", "sub-1/anat/sub-1_T1w.nii", "sub-2/anat/sub-2_T2w.nii", "x/y/z.nii"
    for key in keys:
        bucket.put_object(Key=f"nested/{key}", Body=b"")
    found = survey([place("s3://study/nested")])
    assert [each.id for each in found.subjects] == ["sub-1000001_ses-2", "sub-1"]
    assert [each.name for each in found.left_out] == ["sub-2", "s3://study/nested/x"]
