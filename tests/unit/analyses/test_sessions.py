"""The times of visits come from a BIDS data set's own tables."""

import pytest

from learnreg_dist import ScanError, UsageError
from learnreg_dist.analyses.longitudinal.sessions import with_session_times
from learnreg_dist.analyses.longitudinal.visits import timed
from learnreg_dist.io.subjects import find_subjects

OWN = "sub-1/sub-1_sessions.tsv"


def years(folder, files):
    for name, text in ({f"sub-1/ses-{each}/anat/sub-1_ses-{each}_T1w.nii": "" for each in "ab"} | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return [(visit.id[-1], round(since, 2)) for visit, since in timed(*with_session_times(find_subjects([folder])))]


@pytest.mark.parametrize(
    "files",
    [
        {OWN: "session_id\tacq_time\nses-a\t2021-07-02T09:30:00\nses-b\t2020-01-01T14:00:00\n"},
        {OWN: "session_id\tage\na\t30\nb\t12\n", "sessions.json": '{"age": {"Units": "month"}}'},
        {"sessions.tsv": "participant_id\tsession_id\tacq_time\n2\ta\t1999\n1\ta\t2021-07-02\n1\tb\t2020-01-01\n"},
        {
            OWN: "session_id\tacq_time\nses-a\t2021-07-02\nses-b\tn/a\n",
            "sub-1/ses-b/sub-1_ses-b_scans.tsv": "filename\tacq_time\nanat/sub-1_ses-b_T1w.nii\t2020-01-01T14:00:00\n",
        },
    ],
)
def test_visits_are_ordered_and_timed(tmp_path, files):
    assert years(tmp_path, files) == [("b", 0), ("a", 1.5)]


def test_a_doubtful_time_is_named_by_its_line(tmp_path):
    with pytest.raises(ScanError, match=r"sessions\.tsv, line 3: the date is '03/04/2020'"):
        years(tmp_path, {OWN: "session_id\tacq_time\nses-a\t2021-07-02\nses-b\t03/04/2020\n"})
    with pytest.raises(UsageError, match="line 3: the session a is given twice"):
        years(tmp_path, {OWN: "session_id\tacq_time\nses-a\t2021-07-02\nses-a\t2020-01-01\n"})
