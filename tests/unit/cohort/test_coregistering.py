"""`apply` aligns a file with the subject's scan, or says that it does not line up."""

import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import flirt
from known_stores import known_store
from phantoms import load, moved, oblique_grid, save, smooth_noise, subject
from scipy import ndimage
from two_contrasts import in_memory, motion, t1, t2

import learnreg_dist as learnreg
from learnreg_dist.cohort.interpolation import interpolate
from learnreg_dist.geometry import Grid, Image
from learnreg_dist.io.matrices import read_matrix

LPS = np.diag([-1.0, -1, 1, 1])
TRUTH = motion(t1(), (6, -4, 5), (6, -7, 4))


class Notes(learnreg.Progress):
    text = ""

    def note(self, message):
        self.text += message + "\n"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return known_store(tmp_path_factory.mktemp("known"), {"one": subject(1)})


@pytest.fixture
def carry(store, tmp_path):
    def carry(image, **options):
        notes, image = Notes(), in_memory(image) if isinstance(image, Image) else image
        path = learnreg.apply(store.path, "one", image, tmp_path / "to.nii", progress=notes, **options)
        return nibabel.load(path, mmap=False).get_fdata(), notes.text

    return carry


def expected(store, image):
    return subject(1)[1].resample(image, store.grid).values


def differs(first, second):
    return np.abs(first - second).mean() / np.abs(second).mean()


def test_a_moved_scan_is_warned_of_and_with_the_flag_lands_as_if_it_had_not_moved(store, carry):
    wanted, elsewhere = expected(store, t2()), moved(t2(), TRUTH)
    assert carry(t2())[1] == ""
    values, notes = carry(elsewhere)
    assert differs(values, wanted) > 0.2 and "does not line up" in notes and "--coregister" in notes
    values, notes = carry(elsewhere, coregister=True)
    assert differs(values, wanted) < 0.02 and notes == ""


def test_a_map_without_anatomy_is_not_warned_of_and_takes_another_files_alignment(store, carry):
    blobs = Image(t1().grid, smooth_noise(0, (1, *t1().grid.shape), 3)[0])
    assert carry(blobs)[1] == ""
    values, notes = carry(moved(blobs, TRUTH), coregister_by=in_memory(moved(t2(), TRUTH)))
    assert differs(values, expected(store, blobs)) < 0.03 and notes == ""
    with pytest.raises(learnreg.UsageError, match="--coregister-by"):
        carry(Image(t1().grid, t1().values > 50), labels=True, coregister=True)


def test_the_template_goes_back_onto_the_grid_of_a_moved_scan(store, carry):
    template, other = in_memory(store.template()), in_memory(moved(t2(), TRUTH))
    assert (
        differs(carry(template, inverse=True, reference=other, coregister=True)[0], carry(template, inverse=True)[0])
        < 0.01
    )


def test_a_diffusion_series_is_aligned_by_its_bright_volume(store, carry):
    noise = np.random.default_rng(0).random(t2().grid.shape, np.float32) * 20
    series = nibabel.Nifti1Image(
        np.stack([noise, t2().values, noise, noise], -1), moved(t2(), TRUTH).grid.voxel_to_world
    )
    assert differs(carry(series, coregister=True)[0][..., 1], expected(store, t2())) < 0.02


def test_a_long_series_needs_no_more_memory_than_a_short_one(store, tmp_path):
    volume, peaks = t2().coarsened(8.0), []
    matrix = tmp_path / "identity.tfm"
    sitk.WriteTransform(sitk.AffineTransform(3), matrix)
    for count in (12, 12, 200):
        values = np.repeat(volume.values[..., None], count, 3)
        nibabel.Nifti1Image(values, volume.grid.voxel_to_world).to_filename(tmp_path / "bold.nii")
        del values
        tracemalloc.start()
        learnreg.apply(store.path, "one", nibabel.load(tmp_path / "bold.nii"), tmp_path / "to.nii", matrix=matrix)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1] and nibabel.load(tmp_path / "to.nii").shape[3] == 200


def test_flirts_matrix_is_followed_and_a_backward_one_is_warned_of(store, carry, tmp_path):
    file, scan = save(tmp_path / "t2.nii", moved(t2(), TRUTH)), store.manifest()["one"]
    for to_scan, is_right in ((TRUTH.inverse(), True), (TRUTH, False)):
        flirt.writeFlirt(
            flirt.toFlirt(to_scan.matrix, FslImage(file), FslImage(scan), "world", "world"), tmp_path / "m"
        )
        values, notes = carry(load(file), matrix=tmp_path / "m")
        assert (differs(values, expected(store, t2())) < 1e-3) == (notes == "") == is_right


@pytest.mark.parametrize("ending", ["mat", "tfm", "h5"])
def test_itks_transforms_are_read_as_itk_applies_them(tmp_path, ending):
    centre, shift = (5, -20, 30), (3, 4, -5)
    euler, other_order = (sitk.Euler3DTransform(centre, 0.1, -0.2, 0.3, shift) for _ in range(2))
    other_order.SetComputeZYX(True)
    affine = sitk.AffineTransform((1.1, 0.1, 0, -0.1, 0.9, 0.2, 0, 0.1, 1), shift, centre)
    kinds = [euler, other_order, affine, sitk.Similarity3DTransform(1.1, (0.6, 0, 0.8), 0.3, shift, centre)]
    for theirs in kinds + [sitk.CompositeTransform([euler, affine])] * (ending != "mat"):
        sitk.WriteTransform(theirs, tmp_path / f"t.{ending}")
        ours = LPS @ read_matrix(tmp_path / f"t.{ending}", t1().grid, None).matrix @ LPS
        np.testing.assert_allclose((ours @ [10, 20, 30, 1])[:3], theirs.TransformPoint((10, 20, 30)), atol=1e-6)


@pytest.mark.parametrize("text", ["", "1 0 0\n0 1 0\n0 0 1\n", "0 0 0 0\n" * 3 + "0 0 0 1\n", "a b c d\n" * 4])
def test_what_is_no_matrix_is_refused_by_name(tmp_path, text):
    (tmp_path / "bad.mat").write_text(text)
    with pytest.raises(learnreg.UsageError, match=r"bad\.mat: not a usable matrix"):
        read_matrix(tmp_path / "bad.mat", t1().grid, t1().grid)


def test_cubic_interpolation_is_scipys_and_blends_no_nan():
    image = Image(oblique_grid(), smooth_noise(0, (1, 14, 12, 10), 1.0)[0])
    grid = Grid.upright((9, 9, 9), 0.9, image.grid.corners().mean(1) - 4)
    at, voxels = image.grid.locate(grid), image.grid.to_world.inverse()(grid.points())
    theirs = ndimage.map_coordinates(image.values, voxels, order=3, mode="mirror")
    np.testing.assert_allclose(interpolate(image, at, grid, "cubic"), theirs, atol=1e-4)
    gaps = replace(image, values=np.where(image.values > 0, 2.0, np.nan))
    np.testing.assert_allclose(interpolate(gaps, at, grid, "cubic"), interpolate(gaps, at, grid), atol=1e-4)
