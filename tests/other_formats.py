"""Scans in other formats, written by other tools than those that read them here."""

import subprocess

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

NAME, BIRTH = "Quixotic^Zebedee", "19570412"
LPS = np.diag([-1.0, -1, 1, 1])


def write_dicom(folder, image, number=1, description="t1_mprage", person=NAME, study="1", **tags):
    """A file for each slice along the last axis, under names that are out of order."""
    folder.mkdir(parents=True, exist_ok=True)
    lps, spacing, paths = LPS @ image.grid.voxel_to_world, image.grid.spacing, []
    for index in range(image.grid.shape[2]):
        data = pydicom.Dataset()
        data.file_meta = pydicom.dataset.FileMetaDataset()
        data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        data.SOPClassUID, data.SOPInstanceUID, data.Modality = MRImageStorage, generate_uid(), "MR"
        data.PatientName, data.PatientID, data.PatientBirthDate = person, person[:4], BIRTH
        data.StudyInstanceUID = generate_uid(entropy_srcs=[person, study])
        data.SeriesInstanceUID = generate_uid(entropy_srcs=[person, study, str(number)])
        data.SeriesNumber, data.InstanceNumber, data.ImageType = number, index + 1, ["ORIGINAL", "PRIMARY", "M"]
        data.SeriesDescription, data.ImageComments = f"{description} {person}".strip(), f"{person} {BIRTH}"
        data.ImagePositionPatient = (lps @ [0, 0, index, 1])[:3].round(5).tolist()
        data.ImageOrientationPatient = (lps[:3, :2] / spacing[:2]).T.ravel().round(8).tolist()
        data.PixelSpacing, data.SliceThickness = spacing[1::-1].round(6).tolist(), round(spacing[2], 6)
        data.update(tags)
        pixels = np.ascontiguousarray(image.values[:, :, index].T, np.int16)
        data.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        paths.append(folder / f"IM{number}{index * 7919 % 10007:05}")
        data.save_as(paths[-1], enforce_file_format=True)
    return paths


def write_by_itk(path, image, compressed=True):
    lps, made = LPS @ image.grid.voxel_to_world, sitk.GetImageFromArray(image.values.T.astype(np.int16))
    made.SetSpacing(image.grid.spacing.tolist())
    made.SetOrigin(lps[:3, 3].tolist())
    made.SetDirection((lps[:3, :3] / image.grid.spacing).ravel().tolist())
    sitk.WriteImage(made, path, compressed)
    return path


def write_minc(path, image, version=1):
    """The image's axes must lie nearest to x, y and z, in that order."""
    matrix, words = (
        image.grid.voxel_to_world,
        ["rawtominc", "-short", "-signed", "-scan_range", *["-2"] * (version - 1)],
    )
    for axis, name in enumerate("xyz"):
        step = image.grid.spacing[axis] * np.sign(matrix[axis, axis])
        words += [f"-{name}step", step, f"-{name}dircos", *matrix[:3, axis] / step]
    words += ["-origin", *matrix[:3, 3], path, *image.grid.shape[::-1]]
    subprocess.run(list(map(str, words)), input=image.values.astype(np.int16).tobytes("F"), check=True)
    return path
