import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcov as rc
from robustcov_conformance._dense import linear
from tests.helpers import assert_close, peak_bytes, regression, with_dummies

pytestmark = pytest.mark.filterwarnings("ignore:the variance is negative")


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(["CR0", "CR1", "CR1S"]),
    ways=st.integers(1, 3),
    multiway=st.sampled_from(["each", "min"]),
)
def test_backends_agree_with_the_dense_formula(on, seed, kind, ways, multiway):
    d = regression(seed=seed)
    groups, options = (
        np.column_stack([np.arange(d.n) * 5 % 7, d.unit, d.t][:ways]),
        {"kind": kind, "multiway": multiway},
    )
    expected = linear.vcov_cluster(d.X, d.we, groups, weights=d.w, **options)
    assert_close(on(rc.vcov_cluster, d.X, d.we, groups, weights=d.w, **options), expected, 1e-9)
    meat = on(rc.meat_cluster, rc.estfun(d.X, d.we, weights=d.w), groups, **options)
    assert_close(rc.sandwich(rc.bread(d.X, weights=d.w), meat, d.n), expected, 1e-9)


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
@with_dummies
def test_many_small_clusters_beside_heavy_ones(on, kind):
    rows = np.arange(900)
    groups = np.where(rows < 200, rows % 2, np.where(rows < 500, rows // 6 + 2, rows))
    d = regression(X=np.column_stack([regression(900).X, groups == 1, rows == 800]))
    expected = linear.vcov_cluster(d.X, d.we, groups, kind, d.w)
    assert_close(on(rc.vcov_cluster, d.X, d.we, groups, kind=kind, weights=d.w), expected)


def test_singletons_are_hc(d):
    for cluster, hc in [("CR1S", "HC1"), ("CR2", "HC2"), ("CR3", "HC3")]:
        assert_close(rc.vcov_cluster(d.X, d.e, range(d.n), kind=cluster), rc.vcov_hc(d.X, d.e, kind=hc))


@with_dummies
def test_cr2_after_absorbing_nested_effects_equals_dummies(d):
    dummies = np.eye(8)[d.g]
    full = regression(X=np.column_stack([d.X[:, 1:], dummies]))
    within = rc.least_squares(dummies, d.X[:, 1:].T).residuals.T
    assert_close(
        rc.vcov_cluster(within, full.e, d.g, kind="CR2"), rc.vcov_cluster(full.X, full.e, d.g, kind="CR2")[:2, :2]
    )


def test_cr2_forms_no_matrix_of_a_cluster():
    d = regression(n=60_000)
    assert peak_bytes(lambda: rc.vcov_cluster(d.X, d.e, d.g, kind="CR2")) < 10 * d.X.nbytes


@pytest.mark.filterwarnings("error")
def test_a_negative_multiway_variance_warns_and_can_be_fixed(on):
    X, e, groups = np.ones(4), np.array([1.0, -1, -1, 1]), ([0, 0, 1, 1], [0, 1, 0, 1])
    with pytest.warns(rc.RobustCovWarning, match="negative for coefficient 0: pass fix=True"):
        assert on(rc.vcov_cluster, X, e, groups, kind="CR0") == pytest.approx(-0.25)
    assert on(rc.vcov_cluster, X, e, groups, kind="CR0", fix=True) == 0


def test_fix_leaves_a_valid_covariance_in_wild_units_alone(d):
    X = d.X * [1e-9, 1, 1e9]
    assert_close(rc.vcov_cluster(X, d.e, d.g % 3, fix=True), rc.vcov_cluster(X, d.e, d.g % 3), 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda d, g: rc.vcov_cluster(d.X, d.e, g, kind="CR0"),
        lambda d, g: rc.vcov_cluster(d.X, d.e, (d.g, g)),
        lambda d, g: rc.vcov_cluster(d.X, d.e, d.g, weights=d.g == 0),
        lambda d, g: rc.meat_cluster(d.X, g),
        lambda d, g: rc.vcov_jackknife(d.X, d.e, g),
        lambda d, g: rc.vcov_bootstrap(d.X, d.e, g),
        lambda d, g: rc.cluster_test(d.X, d.e, d.coef, g),
        lambda d, g: rc.cluster_wald_test(d.X, d.e, d.coef, g, [0, 1, 0]),
        lambda d, g: rc.wild_bootstrap_test(d.X, d.e, d.coef, g),
    ],
)
def test_one_cluster_is_an_error(d, call):
    with pytest.raises(ValueError, match="only one cluster"):
        call(d, ["a"] * d.n)


def test_meat_cluster_points_to_vcov_cluster_for_cr2(d):
    with pytest.raises(ValueError, match="call vcov_cluster"):
        rc.meat_cluster(d.X, d.g, kind="cr2")
