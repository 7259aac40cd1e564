import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from phantoms import directional_derivatives, smooth_noise
from scipy import ndimage

from learnreg_dist import kernels
from learnreg_dist.kernels import Positions

shapes = st.tuples(*[st.integers(1, 9)] * 3)
seeds = st.integers(0, 1000)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def scattered(seed, lattice, convert=lambda array: array):
    matrix = np.eye(3, 4) + 0.2 * noise(seed, 3, 4)
    return Positions(
        lattice, matrix, convert(1.5 * noise(seed + 1, 3, *lattice)), np.eye(3) + 0.2 * noise(seed + 2, 3, 3)
    )


def coordinates(at):
    index = np.vstack([np.indices(at.shape), np.ones((1, *at.shape)), at.offsets])
    return np.tensordot(at.matrix, index, 1)


CALLS = {
    "sample": lambda a, at, s: kernels.sample(a(2, *s), at),
    "sample_zero": lambda a, at, s: kernels.sample(a(2, *s), at, zero_outside=True),
    "compose": lambda a, at, s: kernels.compose(a(3, *s), at),
    "squared_difference": lambda a, at, s: kernels.squared_difference(a(2, *s), a(2, *s), a(*s) ** 2, 3),
    "gradient_added": lambda a, at, s: kernels.weighted_gradient(a(2, *s), a(2, *s), scale=2, shift=-1, total=a(3, *s)),
    "log_jacobian": lambda a, at, s: kernels.log_jacobian(a(3, *s), 0.05),
    "saturate_added": lambda a, at, s: kernels.saturate(a(3, *s), -3, 0.5, total=a(3, *s), keep=0.5),
    "sample_gradient": lambda a, at, s: kernels.sample_gradient(a(2, *s), at, a(2, *at.shape)),
    "splat": lambda a, at, s: kernels.splat(a(2, *at.shape), at, s),
    "nearest_voxels": lambda a, at, s: kernels.nearest_voxels(s, at),
    "label_match": lambda a, at, s: kernels.label_match((a(*s) > 0) * 1, at, (a(*at.shape) > 0) * 1),
    "smooth": lambda a, at, s: kernels.smooth(a(2, *s), (0.7, 0, 2.1)),
    "smooth_zero": lambda a, at, s: kernels.smooth(a(2, *s), 1.3, zero_outside=True),
    "local_correlation": lambda a, at, s: kernels.local_correlation(a(2, *s), a(2, *s), 2, 1e-2),
    "weighted_correlation": lambda a, at, s: kernels.local_correlation(a(1, *s), a(1, *s), 1, 1e-2, a(*s) ** 2),
    "weighted_gradient": lambda a, at, s: kernels.weighted_gradient(a(2, *s), a(2, *s)),
    "gradient_adjoint": lambda a, at, s: kernels.gradient_adjoint(a(2, *s), a(3, *s)),
    "jacobian_determinant": lambda a, at, s: kernels.jacobian_determinant(a(3, *s)),
    "least_corner_determinant": lambda a, at, s: kernels.least_corner_determinant(a(3, *s)),
    "solve_jacobian": lambda a, at, s: kernels.solve_jacobian(0.2 * a(3, *s), a(3, *s)),
    "solve_transposed": lambda a, at, s: kernels.solve_jacobian(0.2 * a(3, *s), a(3, *s), transposed=True),
    "accumulate": lambda a, at, s: kernels.accumulate(a(3, *s), a(3, *s), keep=0.3, scale=-2),
    "saturate": lambda a, at, s: kernels.saturate(a(3, *s), -3, 0.5),
    "longest": lambda a, at, s: kernels.longest(a(3, *s)),
}


@pytest.mark.parametrize("name", CALLS)
@given(seeds, shapes, shapes)
def test_numba_and_torch_agree(name, seed, shape, lattice):
    results = []
    for convert in (np.asarray, torch.from_numpy):
        draws = iter(range(seed + 3, seed + 99))
        result = CALLS[name](lambda *s: convert(noise(next(draws), *s)), scattered(seed, lattice, convert), shape)  # noqa: B023
        results.append(result if isinstance(result, tuple) else (result,))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, np.asarray(theirs), rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize(("zero_outside", "mode"), [(False, "nearest"), (True, "grid-constant")])
@given(seeds, shapes, shapes)
def test_sampling_and_smoothing_agree_with_scipy(zero_outside, mode, seed, shape, lattice):
    volume, at = noise(seed, 1, *shape), scattered(seed, lattice)
    expected = ndimage.map_coordinates(volume[0], coordinates(at), order=1, mode=mode)
    np.testing.assert_allclose(kernels.sample(volume, at, zero_outside=zero_outside)[0], expected, atol=1e-4)
    expected = ndimage.gaussian_filter(volume[0], (1.7, 0.6, 1), mode=mode, truncate=3)
    np.testing.assert_allclose(kernels.smooth(volume, (1.7, 0.6, 1), zero_outside=zero_outside)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("zero_outside", "mode"), [(False, "nearest"), (True, "grid-constant")])
@pytest.mark.parametrize("sigma", [0.3, 0.55, 1.0, 1.73, 3.5])
def test_every_width_of_filter_agrees_with_scipy_on_rows_of_several_vectors(zero_outside, mode, sigma):
    volume = noise(0, 2, 15, 14, 43)
    expected = ndimage.gaussian_filter(volume, (0, sigma, sigma, sigma), mode=mode, truncate=3)
    np.testing.assert_allclose(kernels.smooth(volume, sigma, zero_outside=zero_outside), expected, atol=1e-5)


def test_the_log_jacobian_has_the_precision_of_float32():
    offsets = 3 * noise(0, 3, 9, 9, 30)
    expected = np.log(kernels.jacobian_determinant(offsets).clip(1e-3, None))
    np.testing.assert_allclose(kernels.log_jacobian(offsets, 1e-3), expected, atol=2e-6)


def test_the_inverse_of_a_linear_map_is_that_of_its_matrix():
    matrix, points = np.eye(3) + 0.1 * noise(0, 3, 3), np.indices((9, 9, 21))
    found = kernels.invert(np.tensordot(matrix - np.eye(3), points, 1), Positions(points.shape[1:]), 1e-3)
    expected = np.tensordot(np.linalg.inv(matrix), points, 1)
    inside = ((expected > 0) & (expected < points.max((1, 2, 3), keepdims=True))).all(0)
    assert inside.mean() > 0.3
    np.testing.assert_allclose((points + found)[:, inside], expected[:, inside], atol=1e-3)


@given(seeds, shapes, shapes)
def test_adjoints_are_adjoint(seed, shape, lattice):
    volume, values, at = noise(seed, 2, *shape), noise(seed + 5, 2, *lattice), scattered(seed, lattice)
    forward = kernels.dot(kernels.sample(volume, at), values)
    assert forward == pytest.approx(kernels.dot(volume, kernels.splat(values, at, shape)), abs=1e-3)
    weights, vectors = noise(seed + 6, 2, *shape), noise(seed + 7, 3, *shape)
    forward = kernels.dot(kernels.weighted_gradient(volume, weights), vectors)
    assert forward == pytest.approx(kernels.dot(volume, kernels.gradient_adjoint(weights, vectors)), abs=1e-3)


def test_local_correlation_is_pearsons_in_each_window():
    fixed, moving = noise(1, 1, 9, 9, 9), noise(1, 1, 9, 9, 9) + noise(2, 1, 9, 9, 9)
    window = (0, slice(2, 7), slice(1, 6), slice(3, 8))
    expected = np.corrcoef(fixed[window].ravel(), moving[window].ravel())[0, 1] ** 2
    assert kernels.local_correlation(fixed, moving, 2, 0)[0][0, 4, 3, 5] == pytest.approx(expected, rel=1e-4)


def test_voxels_of_no_weight_do_not_count_in_local_correlation():
    fixed, weights = noise(1, 1, 9, 9, 9), (noise(3, 9, 9, 9) > 0).astype(np.float32)
    squared, derivative = kernels.local_correlation(fixed, np.where(weights, 3 * fixed, 50), 2, 1e-6, weights)
    np.testing.assert_allclose(squared[0], weights, atol=1e-3)
    assert not derivative[0][weights == 0].any()


def test_sample_slope_agrees_with_finite_differences():
    volume, weights = smooth_noise(1, (2, 12, 11, 10)), noise(2, 2, 12, 11, 10)

    def value(offsets):
        at = Positions.shifted(offsets)
        return kernels.dot(kernels.sample(volume, at), weights), kernels.sample_gradient(volume, at, weights)

    numeric, exact = directional_derivatives(value, noise(3, 3, 12, 11, 10), noise(4, 3, 12, 11, 10), 1e-3)
    assert exact == pytest.approx(numeric, rel=0.01)


def test_a_linear_map_has_its_matrix_as_jacobian():
    matrix = np.eye(3) + 0.2 * noise(0, 3, 3)
    offsets, vectors = np.tensordot(matrix - np.eye(3), np.indices((5, 6, 7)), 1), noise(1, 3, 5, 6, 7)
    inner = (..., slice(1, -1), slice(1, -1), slice(1, -1))
    np.testing.assert_allclose(kernels.jacobian_determinant(offsets)[inner], np.linalg.det(matrix), rtol=1e-4)
    np.testing.assert_allclose(kernels.least_corner_determinant(offsets)[inner], np.linalg.det(matrix), rtol=1e-4)
    expected = np.tensordot(np.linalg.inv(matrix).T, vectors, 1)
    np.testing.assert_allclose(
        kernels.solve_jacobian(offsets, vectors, transposed=True)[inner], expected[inner], atol=1e-4
    )


def test_corners_find_a_fold_that_central_differences_miss():
    offsets = np.zeros((3, 7, 7, 7), np.float32)
    offsets[0, 3, 3, 3] = 1.2
    assert kernels.jacobian_determinant(offsets).min() > 0
    assert kernels.least_corner_determinant(offsets).min() == pytest.approx(-0.2)


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 3e38, -3e38, 2.0**31, -(2.0**32), 2.0**63])
@pytest.mark.parametrize("shape", [(4, 5, 40), (1, 1, 1), (2, 3, 1)])
def test_wild_positions_never_reach_beyond_the_volume(convert, wild, shape):
    # The volume lies amid NaN, which any stray read would bring into the result.
    memory = np.full((3, *shape), np.nan, np.float32)
    memory[1] = 7
    volume, at = convert(memory)[1:2], Positions.shifted(convert(np.full((3, 3, 3, 40), wild, np.float32)))
    ones = convert(np.ones((1, *at.shape), np.float32))
    np.testing.assert_allclose(kernels.sample(volume, at), 7)
    np.testing.assert_array_equal(kernels.sample(volume, at, zero_outside=True), 0)
    np.testing.assert_array_equal(kernels.sample_gradient(volume, at, ones), 0)
    np.testing.assert_array_equal(kernels.nearest_voxels(shape, at), -1)
    assert float(kernels.splat(ones, at, shape).sum()) == 360


def test_arrays_of_the_wrong_shape_are_refused_before_a_compiled_loop_sees_them():
    with pytest.raises(ValueError, match="shape"):
        kernels.weighted_gradient(noise(0, 1, 4, 4, 4), noise(0, 1, 4, 4, 3))
    with pytest.raises(ValueError, match="shape"):
        kernels.sample(np.empty((1, 0, 4, 4), np.float32), Positions((2, 2, 2)))
    with pytest.raises(ValueError, match="lattice"):
        Positions((4, 4, 4), offsets=noise(0, 3, 2, 2, 2))
