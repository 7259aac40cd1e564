"""Every person and file among the inputs is a subject, or is named as left out."""

from pathlib import Path

import pytest

from learnreg_dist import ScanError, UsageError
from learnreg_dist.io import bids
from learnreg_dist.io.subjects import find_subjects, label_finder, survey


def surveyed(folder, names, inputs=(".",), **options):
    """The scans by id, and the reasons by name."""
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    found = survey(
        [path for each in inputs for path in ([folder] if each == "." else sorted(folder.glob(each)))], **options
    )
    scans = {each.id: Path(each.image.path).name for each in found.subjects}
    return scans, {Path(each.name).name: each.reason for each in found.left_out}


def anat(*names):
    def folder(name):
        return "/".join(part for part in name.split("_") if part.startswith(("sub-", "ses-")))

    return " ".join(f"{folder(name)}/anat/{name}" + ".nii.gz" * ("." not in name) for name in names)


BIDS = anat(
    *("sub-1_T1w", "sub-1_T1w.json", "sub-1_FLAIR", "sub-2_UNIT1", "sub-2_inv-1_MP2RAGE", "sub-3_T2w"),
    *("sub-4_T1w_defaced", "sub-5_T1w.vtk", "sub-6_ses-a_T1w", "sub-6_ses-a_UNIT1", "sub-6_ses-b_FLAIR"),
)


def test_bids_people_and_visits_without_the_contrast_are_named(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\nsub-1\nsub-8\n")
    scans, left = surveyed(tmp_path, f"{BIDS} sub-7/func/sub-7_bold.nii derivatives/a/mri/T1.mgz code/a.py")
    assert scans == {
        "sub-1": "sub-1_T1w.nii.gz",
        "sub-2": "sub-2_UNIT1.nii.gz",
        "sub-6_ses-a": "sub-6_ses-a_T1w.nii.gz",
    }
    people = {"sub-3", "sub-4", "sub-5", "sub-6_ses-b", "sub-7", "sub-8"}
    files = {"sub-4_T1w_defaced.nii.gz", "sub-5_T1w.vtk", "sub-6_ses-a_UNIT1.nii.gz", "derivatives"}
    assert set(left) == people | files and left["sub-3"] == "no T1w scan"
    assert surveyed(tmp_path, "", ["sub-*"])[0] == scans
    scans, left = surveyed(tmp_path, "", contrast="T2w")
    assert list(scans) == ["sub-3"] and left["sub-2"] == left["sub-6"] == "no T2w scan"


def test_chosen_participants_hear_of_their_own_gaps_alone(tmp_path):
    assert set(surveyed(tmp_path, BIDS, participants=["6"])[1]) == {"sub-6_ses-b", "sub-6_ses-a_UNIT1.nii.gz"}
    with pytest.raises(UsageError, match=r"participants 3\n1 person left out \(no T1w scan\): sub-3"):
        surveyed(tmp_path, "", participants=["1", "3"])


@pytest.mark.parametrize("inputs", [".", "sub-1/anat", "sub-1/anat/*"])
def test_only_the_magnitude_of_a_complex_scan_is_a_subject(tmp_path, inputs):
    names = anat(*(f"sub-1_part-{part}_T1w" for part in ("mag", "phase", "real", "imag")))
    scans, left = surveyed(tmp_path, names, [inputs])
    assert list(scans) == ["sub-1_part-mag"] and len(left) == 3


@pytest.mark.parametrize("inputs", [".", "sub-*"])
def test_bidsignore_is_read_as_git_reads_its_own(tmp_path, inputs):
    (tmp_path / ".bidsignore").write_bytes(b"# bad\r\n*_run-*\r\n!*_run-1_*\r\n/sub-2/\r\n")
    scans, left = surveyed(tmp_path, anat("sub-1_run-1_T1w", "sub-1_run-2_T1w", "sub-2_T1w"), [inputs])
    assert list(scans) == ["sub-1_run-1"] and set(left) == {"sub-1_run-2_T1w.nii.gz", "sub-2_T1w.nii.gz", "sub-2"}


@pytest.mark.parametrize("inputs", [".", "*"])
def test_labels_masks_and_lesions_beside_scans_are_no_subjects(tmp_path, inputs):
    scans = ["p1", "b7_t1", "b7_flair", "study_control_01", "study_lesion_01", "lesion_02", "x_brainmask", "y_UNIT1"]
    others = ["p1_seg", "p1-Lesion", "p1_lesion_mask", "p1_labels", "p1_lesion2", "mask_p1", "p1_ph", "b7_seg", "aseg"]
    others += ["p2_T1w_brain_mask", "p2_label-GM_probseg", "p2_T1w_roi", "nobody_dseg", "nobody_segmentation"]
    names = " ".join(f"{name}.nii" for name in [*scans, *others, "p2_T1w"])
    found, left = surveyed(tmp_path, f"{names} p1.json", [inputs])
    assert set(found) == {*scans, "p2"} and set(left) == {f"{name}.nii" for name in others}


def test_other_formats_and_subfolders_are_named_and_documents_are_not(tmp_path):
    scans, left = surveyed(tmp_path, "a.nii b.vtk c.zip IM0001 site2/d.nii 2021/e.nii README a.json .DS_Store")
    assert list(scans) == ["a"] and set(left) == {"b.vtk", "c.zip", "IM0001", "site2", "2021"}
    with pytest.warns(UserWarning) as caught:
        find_subjects([tmp_path])
    assert [str(each.message)[:16] for each in caught] == ["3 files left out", "2 folders left o"]


def test_a_flat_folder_never_gives_a_t1_for_a_t2(tmp_path):
    scans, left = surveyed(tmp_path, "a_T1w.nii b_T2w.nii", contrast="T2w")
    assert list(scans) == ["b"] and left == {"a": "no T2w scan"}
    assert survey([tmp_path]).other_contrast == ["b"]


def test_biobank_is_found_nested_and_unzipped_but_not_where_it_was_put_aside(tmp_path):
    brain = "T1/T1_unbiased_brain.nii.gz"
    names = "Bulk/T1/10/1000001_20252_2_0.zip 11/1100001_20252_3_0.zip 11/1100001_20253_3_0.zip"
    names += f" 11/1100002_20253_2_0.zip 11/1100001_20252_3_0/{brain} 12/1200001_20252_2_0/{brain} 1300001/{brain}"
    scans, left = surveyed(tmp_path, f"{names} 1300001/T1/T1_brain_to_MNI.nii.gz withdrawn/1400001_20252_2_0.zip")
    assert set(scans) == {"sub-1000001_ses-2", "sub-1100001_ses-3", "sub-1200001_ses-2", "1300001"}
    assert scans["sub-1100001_ses-3"].endswith(".zip") and scans["1300001"] == "T1_unbiased_brain.nii.gz"
    assert set(left) == {"sub-1100002_ses-2", "T1_unbiased_brain.nii.gz", "withdrawn"}
    (tmp_path / "list.csv").write_text("subject,image\na,11/1100001_20252_3_0.zip")
    for inputs in (".", "11/*.zip", "list.csv"):
        with pytest.raises(UsageError, match=r"found no scans\n.*no T2w scan"):
            surveyed(tmp_path, "", [inputs], contrast="T2w")


def test_flair_is_found_in_every_layout_and_keeps_its_old_id_unless_it_is_asked_for(tmp_path):
    flat, bids, biobank = (tmp_path / name for name in ("flat", "bids", "biobank"))
    scans, left = surveyed(flat, "a_T1w.nii a_FLAIR.nii b_T1w.nii", contrast="FLAIR")
    assert scans == {"a": "a_FLAIR.nii"} and left == {"b": "no FLAIR scan"}
    assert set(surveyed(flat, "")[0]) == {"a", "a_FLAIR", "b"}
    assert set(surveyed(bids, BIDS, contrast="FLAIR")[0]) == {"sub-1", "sub-6_ses-b"}
    names = "T1/10/1000001_20252_2_0.zip T1/10/1000002_20252_2_0.zip T2_FLAIR/10/1000001_20253_2_0.zip"
    scans, left = surveyed(biobank, f"{names} 1300001/T2_FLAIR/T2_FLAIR_unbiased_brain.nii.gz", contrast="FLAIR")
    assert set(scans) == {"sub-1000001_ses-2", "1300001"} and set(left) == {"sub-1000002_ses-2"}
    (subject,) = survey([biobank / "T2_FLAIR/10/1000001_20253_2_0.zip"], contrast="FLAIR").subjects
    assert subject.image.member == "T2_FLAIR/T2_FLAIR_unbiased_brain.nii.gz"


def test_freesurfers_subjects_are_named_by_their_folders(tmp_path):
    names = "a/mri/T1.mgz a/mri/aseg.mgz sub-b/mri/T1.mgz c/mri/orig.mgz d/mri/rawavg.mgz fsaverage/mri/T1.mgz"
    scans, left = surveyed(tmp_path, names)
    assert scans == {"a": "T1.mgz", "sub-b": "T1.mgz", "c": "orig.mgz"} and set(left) == {"d", "fsaverage"}
    assert surveyed(tmp_path, "", ["*"])[0] == scans
    scans, left = surveyed(tmp_path, "", ["*/mri/T1.mgz"])
    assert list(scans) == ["a", "sub-b"] and len(left) == 1
    assert list(surveyed(tmp_path, "", ["a/mri/T1.mgz"])[0]) == ["T1"]  # as stores of the first release know it


def test_notes_stay_short_and_choosing_reads_each_id_once(tmp_path, monkeypatch):
    rows = [f"sub-{number},{number}_2025{2 + number % 2}_2_0.zip" for number in range(2000)]
    (tmp_path / "list.csv").write_text("\n".join(["subject,image", *rows]))
    (note,) = survey([tmp_path / "list.csv"]).notes
    assert note.startswith("1,000 people left out") and len(note) < 200
    calls, ids = [], [f"sub-{number}_ses-{visit}" for number in range(500) for visit in "ab"]
    monkeypatch.setattr(bids, "participant_of", lambda each, real=bids.participant_of: calls.append(each) or real(each))
    assert bids.chosen_by([*map(str, range(500)), "x"], ids) == (ids, ["x"]) and len(calls) == len(ids)


def test_a_folder_of_atlases_is_listed_once(tmp_path, monkeypatch):
    surveyed(tmp_path, "a_T1w.nii a_dseg.nii b_T1w.nii b_dseg.nii")
    labels_of = label_finder()
    assert labels_of(tmp_path / "a_T1w.nii").path.endswith("a_dseg.nii")
    monkeypatch.setattr(Path, "iterdir", lambda _: pytest.fail("listed again"))
    assert labels_of(tmp_path / "b_T1w.nii").path.endswith("b_dseg.nii")


def listed(folder, text):
    (folder / "list.csv").write_text(text, encoding="utf-8")
    return {each.id: each.participant for each in survey([folder / "list.csv"]).subjects}


def test_a_list_may_name_participants_and_sessions(tmp_path):
    text = "participant_id,session_id,image\nsub-01,ses-a,1.nii\n01,b,2.nii\nsub-02,n/a,3.nii\nTotal,,3"
    assert listed(tmp_path, text) == {"sub-01_ses-a": "01", "sub-01_ses-b": "01", "sub-02": "02"}


def test_a_person_is_one_in_any_spelling_and_a_missing_one_is_nobody(tmp_path):
    people = ["zoë.", "Zoë", "ZOE\u0308", "Zoë", "n/a", "n/a", "Unknown", "unknown", "1.5", "15"]
    text = "subject,image,person\n" + "".join(f"s{n},{n}.nii,{name}\n" for n, name in enumerate(people))
    assert list(listed(tmp_path, text).values()) == ["Zoë"] * 4 + ["s4", "s5", "s6", "s7", "1.5", "15"]
    assert list(listed(tmp_path, "subject,image\na,a.nii\ntotal,total.nii")) == ["a", "total"]


def test_an_age_with_a_mark_for_thousands_fails_only_where_it_is_used(tmp_path):
    (tmp_path / "list.csv").write_text('subject,image,age\na,a.nii,"1,250"\nb,b.nii,1.125')
    doubtful, plain = survey([tmp_path / "list.csv"]).subjects
    with pytest.raises(ScanError, match="line 2: age is '1,250'"):
        _ = doubtful.months
    assert plain.months == 1.125
