"""Both kinds of uncertainty, from the command to the export, against the true error."""

import nibabel
import numpy as np
import pytest
from phantoms import brain, check, half_sized, run, save, shrunk
from pipelines import no_gain_yet, share_left
from scipy.stats import norm, spearmanr

import learnreg_dist as learnreg
from learnreg_dist.simulation.deformations import simulate_subject
from learnreg_dist.store.cohort import CohortStore

HESSIAN_PRIOR_MM2 = 4.0


class Result:
    """The `errors` and the `variances` are along each axis, at the voxels of the brain."""

    def __init__(self, folder, template, scan, truth, *flags):
        files = save(folder / "a.nii", scan), "--template", save(folder / "template.nii", template)
        run("register", *files, "--out", folder / "out", "--workers", 1, *flags)
        self.store, self.inside = CohortStore.open(folder / "out"), template.values > 20
        check(self.store.attributes, "cohort")
        assert not learnreg.export(self.store.path, folder / "export").failed
        warp, points = self.store.warp("a"), template.grid.points()[:, self.inside]
        self.left, self.errors = share_left(warp, truth, template), warp(points) - truth(points)
        self.variances = self.store.covariance("a").resampled(template.grid).values[::4][:, self.inside]
        self.exported = {path.name.rpartition("desc-")[2]: path for path in (folder / "export").rglob("*.nii.gz")}

    @property
    def rank_correlation(self):
        return spearmanr(self.variances.sum(0), np.linalg.norm(self.errors, axis=0)).statistic


@pytest.fixture(scope="module")
def by_dropout(tmp_path_factory):
    flags = "--preset", "fast", "--uncertainty", "dropout", "--samples", 4
    # A warp large enough that the prediction fails in places. What a usual one leaves, dropout does not rank.
    large = simulate_subject(brain(), np.random.default_rng(3), 7.0)
    return Result(tmp_path_factory.mktemp("dropout"), brain(), *large, *flags)


@pytest.fixture(scope="module")
def by_hessian(tmp_path_factory):
    flags = "--init", "none", "--refine", "none", "--uncertainty", "hessian", "--modes", 30
    return Result(tmp_path_factory.mktemp("hessian"), shrunk(brain(4.0)), *half_sized(1), *flags)


def test_the_mean_of_the_dropout_samples_beats_the_affine_and_their_variance_is_exported(by_dropout):
    assert by_dropout.left < 0.65
    spread = np.sqrt(nibabel.load(by_dropout.exported["dropout_variance.nii.gz"]).get_fdata().sum(-1))[
        by_dropout.inside
    ]
    assert 0.01 < np.median(spread) < 1 and spread.min() > 0


def test_dropout_variance_rises_with_the_error(by_dropout):
    assert by_dropout.rank_correlation > 0.05


def test_the_hessians_geodesic_beats_the_affine_and_its_covariance_is_exported(by_hessian):
    assert by_hessian.left < 0.8 and "hessian_covariance.nii.gz" in by_hessian.exported
    eigenvalues = np.linalg.eigvalsh(np.moveaxis(by_hessian.store.covariance("a").values, 0, -1).reshape(-1, 3, 3))
    assert 0 < eigenvalues.min() < 0.8 * eigenvalues.max()
    learnreg.write_report(by_hessian.store.path)
    assert by_hessian.store.picture("a", details=True).exists()


def test_the_true_errors_are_likelier_under_the_hessians_posterior_than_under_its_prior(by_hessian):
    posterior, prior = (
        norm.logpdf(by_hessian.errors, scale=np.sqrt(each)).mean() for each in (by_hessian.variances, HESSIAN_PRIOR_MM2)
    )
    assert posterior > prior + 0.1


@no_gain_yet("the rank correlation is about 0.1 for either")
@pytest.mark.parametrize("method", ["by_dropout", "by_hessian"])
def test_the_variance_tells_where_the_error_is_large(request, method):
    assert request.getfixturevalue(method).rank_correlation > 0.35
