"""`learnreg demo`, on a template of larger voxels than the real one's."""

import re

from matplotlib.image import imread
from phantoms import brain, run, save

import learnreg_dist as learnreg
from learnreg_dist.cohort import demo
from learnreg_dist.io import templates


def test_the_demo_halves_the_error_of_each_of_its_scans_and_draws_them(tmp_path, monkeypatch):
    template, out = save(tmp_path / "template.nii", brain()), tmp_path / "demo"
    for module in (demo, templates):
        monkeypatch.setattr(module, "default_template", lambda: template)
    printed = run("demo", out, "--workers", 1).stdout
    errors = re.findall(r"([\d.]+) mm from the true position after the affine, ([\d.]+) mm at the end", printed)
    assert len(errors) == 4 and all(float(after) < 0.5 * float(before) for before, after in errors)
    assert [(row.state, row.flagged) for row in learnreg.status(out)] == [("done", False)] * 4
    assert imread(out / "before_after.png").std() > 0.1 and "demo4" in (out / "report" / "index.html").read_text()
