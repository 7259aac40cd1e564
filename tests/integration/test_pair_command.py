"""`learnreg pair` writes files that mean the same to ITK and FSL, and a verdict."""

import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import flirt
from phantoms import moved, run, save
from two_contrasts import error_mm, in_memory, motion, t1, t2, thick, tissue_points

import learnreg_dist as learnreg
from learnreg_dist.geometry import Affine, Image, Warp
from learnreg_dist.simulation.deformations import random_displacement

LPS = np.array([-1, -1, 1])
PROGRAM = """
import atexit, sys
from learnreg_dist.cli.main import main
atexit.register(lambda: print("imported:", {"torch", "ray", "matplotlib"} & set(sys.modules)))
main()
"""


def through_itk(path):
    transform = sitk.ReadTransform(str(path))
    return lambda points: np.array([transform.TransformPoint(tuple(LPS * each)) for each in points.T]).T * LPS[:, None]


def test_a_rigid_pair_needs_neither_torch_nor_ray_and_other_tools_read_its_files(tmp_path):
    truth, out = motion(t1(), (10, -15, 8), (20, -30, 25)), tmp_path / "out"
    fixed, moving = save(tmp_path / "t1.nii", t1()), save(tmp_path / "t2.nii", moved(thick(t2()), truth))
    words = [sys.executable, "-c", PROGRAM, "pair", fixed, moving, "--out", out, "--transform", "rigid"]
    printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    assert "passed quality control" in printed and "imported: set()" in printed
    assert error_mm(through_itk(out / "transform.h5"), truth, t1()) < 0.5
    assert error_mm(through_itk(out / "inverse.h5"), truth.inverse(), moved(t1(), truth)) < 0.5
    by_fsl = flirt.fromFlirt(flirt.readFlirt(out / "flirt.mat"), FslImage(moving), FslImage(fixed), "world", "world")
    assert error_mm(Affine(by_fsl).inverse(), truth, t1()) < 0.5
    theirs = sitk.Resample(*map(sitk.ReadImage, (moving, fixed)), sitk.ReadTransform(str(out / "transform.h5")))
    np.testing.assert_allclose(nibabel.load(out / "warped.nii.gz").dataobj, sitk.GetArrayFromImage(theirs).T, atol=0.1)
    assert not json.loads((out / "quality.json").read_text())["flagged"] and (out / "alignment.jpg").exists()


def test_a_wrong_call_is_named_and_writes_nothing(tmp_path):
    fixed, out = save(tmp_path / "t1.nii", t1()), tmp_path / "out"
    assert "choose from rigid" in run("pair", fixed, fixed, "--out", out, "--transform", "syn", status=2).stderr
    assert "absent.nii: no such file" in run("pair", fixed, tmp_path / "absent.nii", "--out", out, status=2).stderr
    assert not out.exists()
    earlier = save(out / "warped.nii.gz", t1())
    assert "would be overwritten" in run("pair", fixed, earlier, "--out", out, status=2).stderr
    with pytest.raises(learnreg.UsageError, match="for a deformable fit"):
        learnreg.register_pair(fixed, fixed, transform="rigid", settings=learnreg.Settings(preset="fast"))


@pytest.mark.parametrize("rms_mm", [0.01, 2.0])
def test_one_persons_two_contrasts_are_deformed_as_far_as_they_differ_and_no_further(rms_mm):
    field = random_displacement(t1().grid, np.random.default_rng(0), rms_mm, 20.0)
    truth, fixed = Warp(motion(t1(), (5, 5, 0), (10, 0, 5)), field), Warp(Affine(), field).resample(t1(), t1().grid)
    reverse = Image(t1().grid, (t1().values > 0) * np.exp(-t1().values / 100))
    result = learnreg.register_pair(in_memory(fixed), in_memory(moved(reverse, truth.affine)))
    points = tissue_points(fixed)
    errors = np.linalg.norm(result.transform.map_points(points.T).T - truth(points), axis=0)
    assert errors.mean() < 0.1 + 0.45 * rms_mm and not result.flagged and result.quality["folded"] == 0
