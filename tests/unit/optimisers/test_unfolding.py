import numpy as np
import pytest
from phantoms import smooth_noise

from learnreg_dist import ScanError, kernels
from learnreg_dist.geometry import Displacement, Grid
from learnreg_dist.optimisers.unfolding import LEAST_DETERMINANT, unfolded


def test_a_fold_is_mended_where_it_is_and_nowhere_else():
    vectors = smooth_noise(0, (3, 60, 60, 60), 4.0, 0.3)
    vectors[0, 10:12, 10:12, 10:12] += 4
    mended = unfolded(Displacement(Grid.upright((60, 60, 60), 1.0), vectors))
    assert kernels.least_corner_determinant(vectors).min() < 0
    assert kernels.least_corner_determinant(mended.vectors).min() >= LEAST_DETERMINANT
    np.testing.assert_array_equal(mended.vectors[:, 30:], vectors[:, 30:])


@pytest.mark.parametrize("size", [1, 30])
def test_even_noise_leaves_without_folds(size):
    field = unfolded(Displacement(Grid.upright((20, 20, 20), 1.0), smooth_noise(1, (3, 20, 20, 20), 0.5, size)))
    assert kernels.least_corner_determinant(field.vectors).min() > 0


def test_a_field_that_is_not_finite_fails_instead_of_passing_as_the_identity():
    with pytest.raises(ScanError, match="not finite"):
        unfolded(Displacement(Grid.upright((4, 4, 4), 1.0), np.full((3, 4, 4, 4), np.nan)))


def test_easing_mends_small_folds_and_moves_far_fewer_voxels_than_unfolding():
    vectors = smooth_noise(0, (3, 40, 40, 40), 2.0, 0.75)
    vectors *= np.pad(np.ones((30, 30, 30), np.float32), 5, "linear_ramp")
    eased = kernels.ease_folds(vectors, 0.05, 60)
    mended = unfolded(Displacement(Grid.upright((40, 40, 40), 1.0), vectors)).vectors
    assert kernels.least_corner_determinant(vectors).min() < 0 < kernels.least_corner_determinant(eased).min()
    assert np.count_nonzero(eased != vectors) < 0.3 * np.count_nonzero(np.abs(mended - vectors) > 1e-3)
