import re

import numpy as np
import pytest
from phantoms import ROOT, oblique_grid, smooth_noise

from learnreg_dist import kernels
from learnreg_dist.geometry import Displacement, Grid
from learnreg_dist.store import fields


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("shape", [(14, 12, 10), (13, 2, 1)])
@pytest.mark.parametrize("size_mm", [0, 3, 7, 500])
def test_a_field_comes_back_within_half_a_step(tmp_path, size_mm, shape, split):
    field = Displacement(oblique_grid(shape), smooth_noise(0, (3, *shape), 0.5, size_mm))
    fields.write_field(tmp_path / "residual", field, split=split)
    back = fields.read_field(tmp_path / "residual")
    np.testing.assert_allclose(back.vectors, field.vectors, atol=fields.STEP_MM / 2, rtol=0)
    np.testing.assert_array_equal(back.vectors, field.rounded().vectors)
    assert back.grid.matches(field.grid)
    exec(re.search(r"```python(.*?)```", (ROOT / "storage" / "README.md").read_text(), re.S)[1], documented := {})
    np.testing.assert_array_equal(documented["read_residual"](tmp_path), back.vectors)


def test_the_roughest_field_of_small_numbers_does_not_overflow(tmp_path):
    signs = (-1) ** np.indices((3, 8, 8, 8)).sum(0) * (-1) ** (np.indices((3, 8, 8, 8)) // 2).sum(0)
    for steps in (2**11 - 1, 2**12 - 1, 2**14 - 1):
        field = Displacement(oblique_grid((8, 8, 8)), signs * steps * fields.STEP_MM)
        fields.write_field(tmp_path / "residual", field)
        np.testing.assert_array_equal(fields.read_field(tmp_path / "residual").vectors, field.vectors)


def test_a_large_field_is_kept_in_coarser_steps_and_without_folds(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "_LARGE_VOXELS", 1000)
    vectors = smooth_noise(0, (3, 40, 40, 40), 4.0, 0.05)
    vectors[:, 4:8, 4:8, 4:8] = 0
    vectors[0, 6:] -= 0.9
    vectors[0, 5, 5, 5] = 0.09  # the cells beyond it are nearly flat, and plain rounding flattens them
    field = Displacement(Grid.upright((40, 40, 40), 1.0), vectors)
    assert kernels.least_corner_determinant(np.rint(vectors * 32) / 32).min() <= 0
    kept = fields.coarsened(field)
    assert kernels.least_corner_determinant(kept.vectors).min() > 0
    errors = np.abs(kept.vectors - vectors)
    assert errors.max() < 1 / 32 and errors[:, 8:].max() <= 1 / 64
    fields.write_field(tmp_path / "residual", kept)
    assert fields.read_array(tmp_path / "residual")[1]["step_mm"] == 1 / 32
    np.testing.assert_array_equal(fields.read_field(tmp_path / "residual").vectors, kept.vectors)
