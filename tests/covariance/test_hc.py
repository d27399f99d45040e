import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import robustcov as rc
from robustcov_conformance._dense import linear
from tests.helpers import assert_close, regression

KINDS = ["const", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]


@given(seed=st.integers(0, 999), kind=st.sampled_from(KINDS), weighted=st.booleans())
def test_backends_agree_with_the_dense_formula(on, seed, kind, weighted):
    d = regression(seed=seed)
    e, options = d.we if weighted else d.e, {"kind": kind, "weights": d.w if weighted else None}
    assert_close(on(rc.vcov_hc, d.X, e, **options), linear.vcov_hc(d.X, e, **options))


@given(n=st.integers(9, 80), k=st.integers(1, 6), kind=st.sampled_from(KINDS))
def test_vcov_is_the_sandwich_of_its_meat(n, k, kind):
    d = regression(n, k)
    meat = rc.meat_hc(d.X, d.we, kind=kind, weights=d.w)
    assert_close(rc.sandwich(rc.bread(d.X, weights=d.w), meat, n), rc.vcov_hc(d.X, d.we, kind=kind, weights=d.w))


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_weighted_kinds_equal_statsmodels(d, kind):
    fit = sm.WLS(d.y, d.X, d.w).fit(cov_type=kind)
    assert_close(rc.vcov_hc(d.X, fit.resid, kind=kind, weights=d.w), fit.cov_params())


@pytest.mark.parametrize("kind", KINDS[3:])
def test_a_hat_value_of_one_contributes_nothing(on, d, kind):
    d = regression(X=np.column_stack([d.X, np.arange(d.n) == 7]))
    with pytest.warns(rc.RobustCovWarning, match=r"coefficient 3 rests on a row .*hat value is 1 in row 7\)"):
        result = on(rc.vcov_hc, d.X, d.e, kind=kind)
    assert_close(result, linear.vcov_hc(d.X, d.e, kind))


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC4", "HC5"])
def test_absorbed_effects_with_given_hat_values_equal_dummies(d, kind):
    dummies = np.eye(8)[d.g]
    full = regression(X=np.column_stack([d.X[:, 1:], dummies]))
    within = rc.least_squares(dummies, d.X[:, 1:].T).residuals.T
    result = rc.vcov_hc(within, full.e, kind=kind, hat=rc.hat_values(full.X), absorbed=8)
    assert_close(result, rc.vcov_hc(full.X, full.e, kind=kind)[:2, :2])


def test_omega_replaces_the_diagonal(on, d):
    hc1 = rc.vcov_hc(d.X, d.we, kind="HC1", weights=d.w)
    assert_close(on(rc.vcov_hc, d.X, d.we, omega=lambda e, h, df: e**2 * 48 / df, weights=d.w), hc1)
    assert_close(on(rc.vcov_hc, d.X, d.we, omega=d.w * d.we**2 * 48 / 45, weights=d.w), hc1)
    assert_close(on(rc.vcov_hc, d.X, d.e, omega=lambda e, h, df: 2.0), 2 * np.linalg.inv(d.X.T @ d.X))


def test_bad_hat_and_omega(d):
    with pytest.raises(ValueError, match="hat must be between 0 and 1, and row 1 is not"):
        rc.vcov_hc(d.X, d.e, hat=np.arange(d.n) * 2)
    with pytest.raises(ValueError, match=r"omega has shape \(5,\)"):
        rc.vcov_hc(d.X, d.e, omega=lambda e, h, df: e[:5])
    with pytest.warns(rc.RobustCovWarning, match="omega has negative entries"):
        rc.vcov_hc(d.X, d.e, omega=-d.w)


def test_building_blocks_check_their_input(d):
    with pytest.raises(ValueError, match="hessian is singular"):
        rc.bread_from_hessian([[1, 0.1], [3, 0.1 * 3]], 5)
    with pytest.raises(ValueError, match="must be square"):
        rc.standard_errors(d.X)
    with pytest.raises(ValueError, match="n must be positive"):
        rc.sandwich(np.eye(2), np.eye(2), 0)
    with pytest.raises(ValueError, match="estfun has collinear columns"):
        rc.vcov_opg(d.X[:, [0, 1, 1]])
    with pytest.raises(ValueError, match=r"X has a NaN.*row 0"):
        rc.estfun(d.X + np.nan, d.e)
    with pytest.warns(rc.RobustCovWarning, match=r"negative for coefficient 1.*fix=True"):
        assert np.isnan(rc.standard_errors([[1, 0], [0, -1]])).tolist() == [False, True]


def test_an_unsymmetric_hessian_in_any_units():
    hessian = np.array([[0, 1e-12, 0], [3e9, 0, 1], [0, 2, 1e20]])
    inverse = [[2e-8 / 3e9, 1 / 3e9, -1e-20 / 3e9], [1e12, 0, 0], [-2e-8, 0, 1e-20]]
    np.testing.assert_allclose(rc.bread_from_hessian(hessian, 1), inverse, rtol=1e-12)
