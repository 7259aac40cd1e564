"""A known motion is found across contrasts, and what cannot be matched is flagged."""

import numpy as np
import pytest
from phantoms import directional_derivatives, moved, smooth_noise, with_head
from two_contrasts import error_mm, in_memory, motion, slab, t1, t2, thick

from learnreg_dist import ScanError
from learnreg_dist.coregistration.blocks import Blocks, Level
from learnreg_dist.coregistration.fitting import coregister
from learnreg_dist.coregistration.pyramid import Pyramid
from learnreg_dist.geometry import Affine, Grid, Image


def fit(fixed, moving, *arguments, **options):
    return coregister(Pyramid(fixed), Pyramid(moving), *arguments, **options)


@pytest.mark.parametrize(
    ("shape", "degrees", "mm"),
    [
        (thick, (15, -15, 12), (30, -30, 25)),
        (lambda scan: slab(scan, 28, 40), (10, 5, -8), (-10, 15, 30)),
        (with_head, (-12, 8, 10), (200, 0, -40)),
    ],
)
def test_a_rigid_motion_is_found_in_thick_slices_a_slab_and_a_whole_head(shape, degrees, mm):
    truth = motion(t1(), degrees, mm)
    found = fit(t1(), moved(shape(t2()), truth))
    assert error_mm(found.fixed_to_moving, truth, t1()) < 0.5 and not found.reasons + found.warnings
    np.testing.assert_allclose(np.linalg.svd(found.fixed_to_moving.linear)[1], 1, atol=1e-9)


def test_the_order_of_a_files_axes_changes_nothing():
    scan = moved(thick(t2()), motion(t1(), (3, 2, -4), (4, 0, 3)))
    turned = in_memory(scan).as_reoriented([[2, -1], [0, 1], [1, -1]])
    found = (
        fit(t1(), each).fixed_to_moving for each in (scan, Image(Grid(turned.shape, turned.affine), turned.dataobj))
    )
    assert error_mm(*found, t1()) < 0.01


def test_a_header_with_wrong_axes_is_mended_and_named():
    truth = motion(t1(), (0, 0, 180), (5, 5, 5))
    found = fit(t1(), moved(t2(), truth), exhaustive=False)
    assert error_mm(found.fixed_to_moving, truth, t1()) < 0.5 and "wrong axes" in found.warnings[0]


def test_an_affine_finds_scales_that_a_rigid_fit_is_flagged_for():
    truth = motion(t1(), (10, 5, -8), (20, 10, 0), np.array([1.15, 0.88, 1.1]))
    found = fit(t1(), moved(t2(), truth), "affine")
    assert error_mm(found.fixed_to_moving, truth, t1()) < 0.6 and not found.reasons
    assert "does not line up" in fit(t1(), moved(t2(), truth), exhaustive=False).reasons[0]


def test_a_mirror_image_and_noise_are_flagged():
    mirrored = moved(t2(), motion(t1(), (0, 0, 0), (0, 0, 0), np.array([-1, 1, 1])))
    assert "left and right" in fit(t1(), mirrored, exhaustive=False).reasons[0]
    noise = fit(t1(), Image(t1().grid, np.random.default_rng(0).random(t1().grid.shape)), exhaustive=False)
    assert noise.reasons and not noise.shows_brains


def test_a_header_in_wrong_units_is_refused_before_a_search_could_fill_the_memory():
    with pytest.raises(ScanError, match="check the headers' units"):
        fit(t1(), moved(t2(), Affine(np.diag([1000, 1000, 1000, 1]))))


def test_the_gradient_by_a_displacement_is_that_of_the_similarity():
    truth = motion(t1(), (20, 0, 10), (0, 0, 0))
    level = Level(Pyramid(t1()), Pyramid(moved(t2().smoothed(3), truth)), 4.0, 2.0, outline=False)
    grid = t1().grid.with_spacing(16.0)
    match = Blocks(level, truth @ Affine.taking(np.zeros(3), np.full(3, 1.5), np.eye(3)), 300).match_through(grid)
    point = smooth_noise(0, (3, *grid.shape), 1.0, 0.5)
    direction = match(point)[1] / np.abs(match(point)[1]).max()
    assert np.isclose(*directional_derivatives(match, point, direction, 0.05), rtol=0.03)
