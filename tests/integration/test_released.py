"""What a release made still opens, resumes and grows, by the method that made it."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_name
from phantoms import ROOT, load

import learnreg_dist as learnreg
from learnreg_dist import presets
from learnreg_dist.methods.learning import networks
from learnreg_dist.store.cohort import CohortStore
from learnreg_dist.store.models import load_model, save_model

FROZEN = ROOT / "storage" / "frozen" / "f3aff2d"
CASES = json.loads((FROZEN / "cases.json").read_text())
RELEASED_MODEL = presets.Presets.load(1).bundled
SAME_PROCESSOR = (FROZEN / "processor.txt").read_text().strip() == get_host_cpu_name()
"""Another rounds otherwise, and optimisers magnify that: with AVX alone, to 0.21 mm on average and 1.4 at a point."""
SENSITIVE = "mi", "hammer", "isa"
"""They magnify rounding most: to 0.035 mm on average, where the others stay under 0.001."""


@pytest.fixture(autouse=True)
def full_precision(monkeypatch):
    """The golden fields are from a processor without bfloat16."""
    monkeypatch.setattr(networks, "_has_fast_bfloat16", lambda _: False)


def folder_of(model):
    places = FROZEN / "models" / model, FROZEN.parent / "v1" / model
    return RELEASED_MODEL if model == "copy-of-bundled" else next((each for each in places if each.exists()), model)


def register(case, out, names, template=None):
    """`names` gives each new subject's scan."""
    size, _, chosen = CASES[case]
    scans, listed = FROZEN / "scans" / size, out.with_suffix(".csv")
    lesions = {"lesion": scans / "lesion_mask.nii.gz"}
    rows = [f"{name},{scans / scan}.nii.gz,{lesions.get(scan, '')}" for name, scan in names.items()]
    listed.write_text("\n".join(["subject,image,lesion", *rows]))
    models = {role: folder_of(chosen[role]) for role in ("init", "synthesis", "features") if role in chosen}
    given = {"template": template or scans / "template.nii.gz", "settings": learnreg.Settings(**chosen | models)}
    assert {row.state for row in learnreg.register(listed, out, workers=1, **given)} == {"done"}
    return CohortStore.open(out)


def distance_mm(case, scan, store, subject):
    """From the release's result, at each point of the brain."""
    golden, template = CohortStore.open(FROZEN / "stores" / case), store.template()
    points = template.grid.points()[:, template.values > 15]
    return np.linalg.norm(store.warp(subject)(points) - golden.warp(scan)(points), axis=0)


def is_golden(distances_mm, sensitive=False):
    """The kernels take their sums in another order than the release's did, which moves the last bit."""
    if not SAME_PROCESSOR:
        return distances_mm.mean() < 0.5
    return distances_mm.mean() < 0.05 if sensitive else distances_mm.mean() < 0.002 and distances_mm.max() < 0.1


def copy_of(case, folder):
    return Path(shutil.copytree(FROZEN / "stores" / case, folder / case))


@pytest.mark.parametrize("case", CASES)
def test_a_released_store_resumes_and_its_new_subjects_get_the_golden_field(case, tmp_path):
    scans, out = CASES[case][1], copy_of(case, tmp_path)
    before = [CohortStore.open(out).record(scan)["finished"] for scan in scans]
    store = register(case, out, {scan: scan for scan in scans} | {f"new{scan}": scan for scan in scans})
    assert [store.record(scan)["finished"] for scan in scans] == before
    for scan in scans:
        assert is_golden(distance_mm(case, scan, store, f"new{scan}"), case in SENSITIVE or scan == "inverted")
        for read in (store.uncertainty, store.synthesis):
            if old := read(scan):
                differences = np.abs(read(f"new{scan}").values - old.values)
                assert (differences.max() if SAME_PROCESSOR else np.percentile(differences, 99)) <= 0.01


@pytest.mark.parametrize("case", sorted(set(CASES) - {"copied-model"}))
def test_version_1_of_the_presets_is_the_releases_schedule(case):
    recorded = CohortStore.open(FROZEN / "stores" / case).settings
    found = presets.Presets.load(1).parameters(learnreg.Settings(**CASES[case][2]), recorded["model"])
    assert [found.schedule, found.schedule_for_reversed] == [recorded["schedule"], recorded["schedule_for_reversed"]]


def test_old_stores_keep_their_method_when_the_default_model_and_schedule_change(tmp_path, monkeypatch):
    ours = register("fast", tmp_path / "ours", {"first": "plain"})
    later, model = shutil.copytree(presets.FOLDER, tmp_path / "presets"), load_model(RELEASED_MODEL)
    weights = {name: 0.5 * each if name.endswith("out.weight") else each for name, each in model.weights.items()}
    save_model(later / "new", model.kind, model.config, weights)
    checksum = load_model(later / "new").checksum
    (later / "new").rename(later / "weights" / checksum[:12])
    text = (later / "v1.toml").read_text().replace(model.checksum, checksum)
    (later / "v99.toml").write_text(
        text.replace("iterations = 18", "iterations = 2").replace("desics = 1", "desics = 0")
    )
    monkeypatch.setattr(presets, "FOLDER", later)

    grown = register("fast", ours.path, {"new": "plain"})
    np.testing.assert_array_equal(grown.warp("new").residual.vectors, ours.warp("first").residual.vectors)
    for case, scan in (("fast", "plain"), ("masked", "lesion")):
        old, new = (register(case, out, {"new": scan}) for out in (copy_of(case, tmp_path), tmp_path / f"new-{case}"))
        assert distance_mm(case, scan, old, "new").mean() < 0.01 < 0.25 < distance_mm(case, scan, new, "new").mean()
        assert (new.settings["preset_version"], new.settings["model"]) == (99, checksum)

    monkeypatch.undo()
    with pytest.raises(learnreg.UsageError, match=r"version is 99.*upgrade"):
        register("fast", tmp_path / "new-fast", {"more": "plain"})


def test_a_template_is_known_by_its_voxels_and_a_model_by_its_checksum(tmp_path):
    template = FROZEN / "scans" / "half" / "template.nii.gz"
    (unzipped := tmp_path / "other.nii").write_bytes(gzip.decompress(template.read_bytes()))
    settings = learnreg.Settings(init=shutil.copytree(RELEASED_MODEL, tmp_path / "model"))
    scan, new = template.with_name("plain.nii.gz"), register("affine", tmp_path / "new", {"a": "plain"}).path
    assert learnreg.plan(scan, copy_of("masked", tmp_path), template=unzipped, settings=settings).subjects
    assert register("affine", new, {"b": "plain"}, unzipped).record("b")
    for out in (new, copy_of("affine", tmp_path)):
        with pytest.raises(learnreg.UsageError, match="another template"):
            register("affine", out, {"c": "plain"}, scan)
    assert load(unzipped).grid.matches(CohortStore.open(new).grid)


def test_a_store_of_a_later_pipeline_is_read_but_not_added_to(tmp_path):
    out = copy_of("affine", tmp_path)
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["settings"]["pipeline"] = 99
    (out / "zarr.json").write_text(json.dumps(root))
    assert learnreg.status(out)[0].state == "done"
    with pytest.raises(learnreg.UsageError, match="revision 99; upgrade"):
        register("affine", out, {"new": "plain"})
