import numpy as np
import pytest

import robustcov as rc
from robustcov_conformance._dense import linear
from tests.helpers import assert_close, peak_bytes, regression, with_dummies

METHODS = [{"method": "pairs"}, {"method": "fractional"}] + [
    {"method": "wild", "distribution": name} for name in ("rademacher", "mammen", "webb", "normal")
]


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("clustered", [True, False])
def test_bootstraps_equal_refits_whatever_the_block_size(on, d, tile, options, clustered):
    tile(2000)
    options = options | {"groups": d.g % 7 if clustered else None, "draws": 124, "rng": 5, "weights": d.w}
    assert_close(on(rc.vcov_bootstrap, d.X, d.we, **options), linear.vcov_bootstrap(d.X, d.we, **options))


def test_many_clusters_of_a_wide_design_are_weighted_by_row(d, tile):
    tile(1)
    options = {"groups": np.arange(d.n) // 2, "draws": 20, "rng": 0}
    assert_close(rc.vcov_bootstrap(d.X, d.e, **options), linear.vcov_bootstrap(d.X, d.e, **options))


@pytest.mark.parametrize("distribution", ["rademacher", "mammen", "webb", "normal"])
def test_the_wild_bootstrap_tends_to_cr0(d, distribution):
    result = rc.vcov_bootstrap(d.X, d.e, d.g, method="wild", distribution=distribution, draws=200_000, rng=0)
    assert_close(result, rc.vcov_cluster(d.X, d.e, d.g, kind="CR0"), 0.015)


def test_a_generator_is_used_and_advanced(d):
    rng = np.random.default_rng(3)
    first, second = (rc.vcov_bootstrap(d.X, d.e, rng=rng) for _ in range(2))
    assert_close(first, rc.vcov_bootstrap(d.X, d.e, rng=3), 0)
    assert (first != second).all()
    with pytest.raises(TypeError, match="rng must be"):
        rc.vcov_bootstrap(d.X, d.e, rng="seed")


def test_memory_is_free_of_the_number_of_draws():
    d = regression(400)
    few, many = (peak_bytes(lambda b=b: rc.vcov_bootstrap(d.X, d.e, draws=b, rng=0)) for b in (4000, 40_000))
    assert many < 1.2 * few


@with_dummies
def test_unidentified_draws_are_counted_and_left_out(d):
    d = regression(X=np.column_stack([d.X, d.g == 0]))
    lost = np.sum((np.random.default_rng(0).integers(8, size=(99, 8)) != 0).all(axis=1))
    with pytest.warns(rc.RobustCovWarning, match=f"^{lost} of the 99 draws leave a coefficient unidentified"):
        result = rc.vcov_bootstrap(d.X, d.e, d.g, draws=99, rng=0)
    assert_close(result, linear.vcov_bootstrap(d.X, d.e, d.g, draws=99, rng=0))
    with pytest.raises(ValueError, match="nearly all of the 9 draws"):
        rc.vcov_bootstrap(np.eye(8)[d.g], d.e, d.g, draws=9, rng=0)


@pytest.mark.parametrize("center", ["estimate", "mean"])
@pytest.mark.parametrize("clustered", [True, False])
def test_the_jackknife_equals_refits(on, d, center, clustered):
    e, groups = rc.least_squares(d.X, d.y, weights=d.w).residuals, d.g if clustered else None
    expected = linear.vcov_jackknife(d.X, e, groups, center, d.w)
    assert_close(on(rc.vcov_jackknife, d.X, e, groups, center=center, weights=d.w), expected)


def test_the_jackknife_names_what_rests_on_clusters_that_cannot_go(d):
    d = regression(X=np.column_stack([d.X[:, 1:], np.eye(8)[d.g]]))
    with pytest.warns(rc.RobustCovWarning, match="dummy for each cluster.* coefficients 2, 3, 4, 5, 6, 7, 8, 9 are"):
        result = rc.vcov_jackknife(d.X, d.e, d.g)
    refits = np.array([np.linalg.lstsq(d.X[d.g != g], d.e[d.g != g])[0][:2] for g in range(8)])
    assert_close(result[:2, :2], 7 / 8 * refits.T @ refits)
    d = regression(X=np.column_stack([d.X[:, :2], np.arange(d.n) == 0]))
    with pytest.warns(rc.RobustCovWarning, match="coefficient 2 rests on a row"):
        rc.vcov_jackknife(d.X, d.e)
