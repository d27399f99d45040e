"""Accuracy on badly conditioned and badly scaled designs, against 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm

import robustcov as rc
from tests.helpers import assert_close, peak_bytes, regression


def exact_fit(X, y):
    """Return the coefficients, residuals, hat values and (X'X)⁻¹X', rounded from 60 digits."""
    with mpmath.workdps(60):
        X, y = mpmath.matrix(X.tolist()), mpmath.matrix(y.tolist())
        solver = (X.T * X) ** -1 * X.T
        hat = mpmath.matrix([(X[i, :] * solver[:, i])[0] for i in range(X.rows)])
        found = solver * y, y - X * solver * y, hat, solver
        return [np.array(a.tolist(), dtype=float).squeeze() for a in found]


def longley():
    data = sm.datasets.longley.load()
    return np.column_stack([np.ones(16), data.exog]), data.endog.to_numpy()


def cubic():
    X = np.vander(np.arange(1960.0, 2020), 4, increasing=True)
    return X, regression(X=X).y


@pytest.mark.parametrize("data", [longley, cubic])
def test_hc3_standard_errors_are_within_1e_9(on, data):
    X, y = data()
    coef, e, hat, solver = exact_fit(X, y)
    expected = np.linalg.norm(solver * e / (1 - hat), axis=1)
    assert_close(on(lambda X, e: rc.standard_errors(rc.vcov_hc(X, e)), X, e), expected, 1e-9)
    fit = on(rc.least_squares, X, y)
    assert_close(on(lambda X, e: rc.standard_errors(rc.vcov_hc(X, e)), X, fit.residuals), expected, 1e-9)
    assert np.abs((fit.coef - coef) / expected).max() < 1e-8


def test_every_family_keeps_its_digits_on_the_cubic():
    X, _ = cubic()
    d = regression(X=np.vander(np.arange(-30.0, 30), 4, increasing=True))
    # Centring the years leaves the cubic term's coefficient as it is.
    for call in [
        lambda X: rc.vcov_cluster(X, d.e, (d.g, d.t))[3, 3],
        lambda X: rc.vcov_cluster(X, d.e, d.g, kind="CR2")[3, 3],
        lambda X: rc.vcov_newey_west(X, d.e, lags=4, prewhite=1)[3, 3],
        lambda X: rc.vcov_pcse(X, d.e, d.unit, d.t)[3, 3],
        lambda X: rc.vcov_bootstrap(X, d.e, d.g, rng=0)[3, 3],
        lambda X: rc.hc_test(X, d.e, d.coef, method="exact").p_value[3],
        lambda X: rc.cluster_wald_test(X, d.e, d.coef, d.g, np.eye(4)[1:]).df_den,
    ]:
        assert_close(call(X), call(d.X), 1e-8)


@pytest.mark.parametrize(("dtype", "unit", "tolerance"), [("f8", 1e120, 1e-12), ("f4", 1e12, 1e-5)])
def test_extreme_units(d, dtype, unit, tolerance):
    units = np.array([1, unit, unit**0.5])
    result = rc.vcov_hc((d.X * units).astype(dtype), (d.e * unit).astype(dtype), kind="HC1")
    assert_close(result * np.outer(units / unit, units / unit), rc.vcov_hc(d.X, d.e, kind="HC1"), tolerance)


def test_row_blocks_add_up(on):
    d = regression(n=100_003, k=4)
    X = d.X + np.array([0, 500, 0, 0])
    q, r = np.linalg.qr(X * np.sqrt(d.w)[:, None])
    influence = q * (np.sqrt(d.w) * d.we)[:, None] @ np.linalg.inv(r).T
    scaled = influence / (1 - (q**2).sum(axis=1, keepdims=True))
    assert_close(on(rc.vcov_hc, X, d.we, weights=d.w), scaled.T @ scaled)
    sums = np.stack([np.bincount(d.g, column) for column in influence.T])
    assert_close(on(rc.vcov_cluster, X, d.we, d.g, weights=d.w, kind="CR0"), sums @ sums.T, 1e-9)


def test_hc3_needs_less_than_half_of_x():
    d = regression(n=100_000, k=20)
    assert peak_bytes(lambda: rc.vcov_hc(d.X, d.e)) < d.X.nbytes / 2


def test_a_row_of_extreme_leverage_does_not_leak_into_other_variances():
    X = regression(30).X
    X[0, 2] = 3e4
    _, e, hat, solver = exact_fit(X, regression(30).y)
    expected = np.linalg.norm(solver * e / (1 - hat) ** (np.minimum(10 * hat, 4) / 2), axis=1)
    assert_close(rc.standard_errors(rc.vcov_hc(X, e, kind="HC4")), expected, 1e-7)  # 1 − h has 8 digits
