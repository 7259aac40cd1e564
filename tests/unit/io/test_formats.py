"""A scan is the same in every format, and nothing of a DICOM header's person gets out."""

import gzip
import locale
import shutil
import sys
import tempfile
from functools import partial

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from other_formats import BIRTH, NAME, write_by_itk, write_dicom, write_minc
from phantoms import brain, load, oblique_grid, run, save, subject

from learnreg_dist import ScanError, Settings, UsageError, plan, register
from learnreg_dist.geometry import Image
from learnreg_dist.io.headers import read_header
from learnreg_dist.io.sources import Source, named
from learnreg_dist.io.subjects import survey
from learnreg_dist.io.volumes import read_scan, stored_volumes

SCAN = Image(oblique_grid(), np.random.default_rng(0).integers(0, 1000, (14, 12, 10)))
needs_minc_tools = pytest.mark.skipif(not shutil.which("rawtominc"), reason="minc-tools is not installed")


def filled(value, slices=10):
    return Image(oblique_grid((14, 12, slices)), value + np.indices((14, 12, slices))[0] % 2)


def assert_same(path):
    found, wanted = load(path).to_ras(), SCAN.to_ras()
    np.testing.assert_allclose(found.values, wanted.values, atol=0.01)
    np.testing.assert_allclose(found.grid.corners(), wanted.grid.corners(), atol=1e-3)


@pytest.mark.parametrize("ending", ["nrrd", "nhdr", "mha", "mhd"])
def test_what_itk_wrote_has_the_same_voxels_in_the_same_places(tmp_path, ending):
    assert_same(path := write_by_itk(tmp_path / f"a.{ending}", SCAN))
    found = survey([tmp_path])
    assert [each.id for each in found.subjects] == ["a"] and not found.left_out + read_scan(Source(str(path)))[1]
    assert [each.id for each in survey(sorted(tmp_path.iterdir())).subjects] == ["a"]
    checksum, voxels = Source(str(path)).checksum(), max(tmp_path.iterdir(), key=lambda each: each.stat().st_size)
    voxels.write_bytes(voxels.read_bytes()[:-900])
    assert Source(str(path)).checksum() != checksum
    with pytest.raises(ScanError, match=rf"a\.{ending}: damaged, cut short"):
        load(path)


def test_headers_typed_from_the_standards_are_read_or_doubted(tmp_path):
    voxels, matrix = SCAN.values.astype(">i2").tobytes("F"), SCAN.grid.voxel_to_world[:3]
    *axes, origin = (f"({','.join(map(str, each))})" for each in matrix.T)
    head = "NRRD0004\ntype: short\ndimension: 3\nsizes: 14 12 10\nendian: big\nencoding: raw\n"
    space = f"space: RAS\nspace directions: {' '.join(axes)}\nspace origin: {origin}\n\n"
    (tmp_path / "a.nrrd").write_bytes((head + space).encode() + voxels)
    assert_same(tmp_path / "a.nrrd")
    lps = matrix * [[-1], [-1], [1]]
    rows = {
        "Offset": lps[:, 3],
        "ElementSpacing": SCAN.grid.spacing,
        "TransformMatrix": (lps[:, :3] / SCAN.grid.spacing).T,
    }
    lines = "".join(f"{key} = {' '.join(map(str, values.ravel()))}\n" for key, values in rows.items())
    rest = "DimSize = 14 12 10\nBinaryDataByteOrderMSB = True\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(f"NDims = 3\n{lines}{rest}".encode() + voxels)
    assert_same(tmp_path / "a.mha")
    for name, text in (("b.nrrd", head + "spacings: 1 2 3\n\n"), ("b.mha", f"NDims = 3\n{rest}")):
        (tmp_path / name).write_bytes(text.encode() + voxels)
        assert "left and right are unknown" in read_scan(Source(str(tmp_path / name)))[1][0]
    (tmp_path / "c.nrrd").write_text(head.replace("14 12 10", "9000 9000 9000") + space)
    with pytest.raises(ScanError, match="above the size limit"):
        read_header(Source(str(tmp_path / "c.nrrd")))


@pytest.mark.parametrize("ending", ["nrrd", "mha"])
@pytest.mark.parametrize("join", [sitk.JoinSeries, sitk.Compose])
def test_a_series_gives_its_volumes_in_order(tmp_path, ending, join):
    volume = sitk.ReadImage(write_by_itk(tmp_path / "a.nii", SCAN))
    sitk.WriteImage(join([volume + number for number in range(4)]), tmp_path / f"a.{ending}")
    header = read_header(Source(str(tmp_path / f"a.{ending}")))
    np.testing.assert_array_equal(list(stored_volumes(header)), [SCAN.values + number for number in range(4)])
    np.testing.assert_allclose(header.grid.voxel_to_world, SCAN.grid.voxel_to_world, atol=1e-3)


@needs_minc_tools
@pytest.mark.parametrize("version", [1, 2])
def test_what_minc_tools_wrote_is_the_same_scan(tmp_path, version):
    assert_same(path := write_minc(tmp_path / "a.mnc", SCAN, version))
    (tmp_path / "a.mnc.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_same(tmp_path / "a.mnc.gz")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ScanError, match=r"a\.mnc: .*(damaged|truncated)"):
        load(path)


def test_a_missing_extra_names_the_command_that_installs_it(tmp_path, monkeypatch):
    path = write_by_itk(tmp_path / "a.mha", SCAN)
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(ScanError, match="pip install SimpleITK"):
        load(path)


def test_nifti_is_still_taken_from_beside_its_copy_in_another_format(tmp_path):
    save(tmp_path / "a.nii", SCAN), write_by_itk(tmp_path / "a.mha", SCAN)
    write_dicom(tmp_path / "a", SCAN), write_dicom(tmp_path / "b", SCAN, person="Other")
    found = survey([tmp_path])
    assert [each.image.path for each in found.subjects] == [str(tmp_path / "a.nii"), str(tmp_path / "b")]
    assert {each.name for each in found.left_out} == {str(tmp_path / "a.mha"), str(tmp_path / "a")}


def test_dicom_is_the_same_scan_leaves_no_file_behind_and_must_have_every_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    files = write_dicom(tmp_path / "p", SCAN)
    assert_same(tmp_path / "p"), assert_same(files[3])
    assert [each.id for each in survey(files).subjects] == ["p"]
    files[4].unlink()
    with pytest.raises(ScanError, match=r"slices of series 1 .* are missing"):
        load(tmp_path / "p")
    assert [path.name for path in tmp_path.iterdir()] == ["p"]


def test_a_series_that_itk_wrote_slice_by_slice_is_one_scan(tmp_path, request):
    request.addfinalizer(partial(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL)))  # GDCM resets it
    scan, writer = sitk.ReadImage(write_by_itk(tmp_path / "a.nii", SCAN)), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for index in range(scan.GetDepth()):
        plane, position = scan[:, :, index], scan.TransformIndexToPhysicalPoint((0, 0, index))
        numbers = {"0020|0032": position, "0020|0037": np.reshape(scan.GetDirection(), (3, 3)).T.ravel()[:6]}
        tags = {key: "\\".join(f"{each:.7f}" for each in values) for key, values in numbers.items()}
        tags |= {"0008|0020": "20200101", "0008|0030": "120000"}
        for key, text in (tags | {"0008|0060": "MR", "0020|000e": "1.2.3", "0020|0013": str(index)}).items():
            plane.SetMetaData(key, text)
        writer.SetFileName(tmp_path / f"{index}.dcm")
        writer.Execute(plane)
    assert_same(tmp_path)
    plane.SetMetaData("0008|0030", "130000")
    writer.Execute(plane)
    with pytest.raises(ScanError, match="cannot be stacked"):
        load(tmp_path)


def test_the_anatomical_series_is_chosen_and_the_others_are_named(tmp_path):
    visit = tmp_path / "visit"
    write_dicom(visit, filled(1, 12), 1, "AAHead_Scout")
    write_dicom(visit, filled(2), 2, "t1_mprage_sag")
    write_dicom(visit / "more", filled(3), 3, "Ax T2 FLAIR")
    write_dicom(visit / "more", filled(4), 4, "", RepetitionTime=4000, EchoTime=100)
    write_dicom(visit, filled(5, 12), 5, "t1_mprage_sag", ContrastBolusAgent="Gadovist")
    scan, (warning,) = read_scan(Source(str(visit)))
    assert scan.values.min() == 2 and all(f"series {number} (" in warning for number in range(1, 6))
    for series, value in (("FLAIR", 3), ("T2w", 4), ("5", 5)):
        assert read_scan(named(tmp_path / f"visit:{series}"))[0].values.min() == value
    assert survey([visit], contrast="FLAIR").subjects[0].read()[0].values.min() == 3
    with pytest.raises(ScanError, match="has no dwi series"):
        read_scan(named(tmp_path / "visit:dwi"))
    write_dicom(visit, filled(6), 6, person="Other")
    with pytest.raises(ScanError, match="of 2 people"):
        load(visit)


def test_a_tree_of_dicom_folders_gives_a_subject_for_each_visit(tmp_path):
    for folder, number, person, study in (
        ("p1/DICOM/1", 1, "A", "1"),
        ("p1/DICOM/2", 2, "A", "1"),
        ("p2/2020", 1, "B", "1"),
        ("p2/2021", 1, "B", "2"),
        ("sub-3/ses-a/t1", 1, "C", "1"),
        ("withdrawn/p4", 1, "D", "1"),
    ):
        write_dicom(tmp_path / folder, filled(1, 1), number, person=person, study=study)
    found = survey([tmp_path])
    assert [each.id for each in found.subjects] == ["p1", "p2_2020", "p2_2021", "sub-3_ses-a"]
    assert [each.name for each in found.left_out] == [str(tmp_path / "withdrawn")]


def test_no_name_or_birth_date_reaches_a_store_a_log_or_a_report(tmp_path):
    scan, out = subject(1, 8.0)[0], tmp_path / "out"
    write_dicom(tmp_path / "in" / "p1", scan)
    write_dicom(tmp_path / "in" / "p1", scan, 2, "t2_tse")
    write_dicom(tmp_path / "in" / "p2", scan, study="2")[5].unlink()
    template = save(tmp_path / "template.nii", brain(8.0))
    call = "register", tmp_path / "in", "--out", out, "--template", template, "--init", "none", "--refine", "none"
    calls = run(*call, status=1), run(*call, "--dry-run", status=1), run("status", out), run("report", out)
    printed = "".join(each.stdout + each.stderr for each in calls)
    assert "Left out: series 2 (T2w" in printed and "finished  p1" in printed and "p2 failed" in printed
    kept = printed.encode() + b"".join(bytes(path) + path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert not any(word.encode() in kept for word in (*NAME.split("^"), BIRTH))
    assert "--replace" in run(*call, "--contrast", "T2w", status=2).stderr


def test_nibabel_images_serve_as_a_template_and_stand_for_their_files(tmp_path):
    template, scan = brain(8.0), nibabel.load(save(tmp_path / "a.nii", subject(1, 8.0)[0]))
    in_memory, settings = (
        nibabel.Nifti1Image(template.values, template.grid.voxel_to_world),
        Settings(init="none", refine="none"),
    )
    assert register(scan, tmp_path / "out", template=in_memory, settings=settings)[0].state == "done"
    assert (
        plan([scan], tmp_path / "out", template=save(tmp_path / "t.nii", template), settings=settings)
        .subjects[0]
        .finished
    )
    with pytest.raises(UsageError, match="save this nibabel image first"):
        plan(in_memory, tmp_path / "out")
