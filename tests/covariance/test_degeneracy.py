"""No confident number from nothing: each rule, through every estimator and test."""

import warnings

import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from robustcov_conformance._dense import linear
from tests.helpers import assert_close, regression, residuals

UNIT, PERIOD = np.divmod(np.arange(240), 8)
NOISE = np.random.default_rng(0).standard_normal((3, 240))

COVARIANCES = {
    "HC1": lambda X, e, **kw: rc.vcov_hc(X, e, kind="HC1", **kw),
    "HC3": rc.vcov_hc,
    "const": lambda X, e, **kw: rc.vcov_hc(X, e, kind="const", **kw),
    "CR1S": lambda X, e, **kw: rc.vcov_cluster(X, e, UNIT, **kw),
    "CR2": lambda X, e, **kw: rc.vcov_cluster(X, e, UNIT, kind="CR2", **kw),
    "two ways": lambda X, e, **kw: rc.vcov_cluster(X, e, (UNIT, PERIOD), fix=True, **kw),
    "jackknife": lambda X, e, **kw: rc.vcov_jackknife(X, e, UNIT, **kw),
    "bootstrap": lambda X, e, **kw: rc.vcov_bootstrap(X, e, UNIT, method="wild", rng=0, **kw),
    "hac": rc.vcov_hac,
    "newey_west": rc.vcov_newey_west,
    "weave": rc.vcov_weave,
    "driscoll_kraay": lambda X, e, **kw: rc.vcov_driscoll_kraay(X, e, PERIOD, **kw),
    "panel_hac": lambda X, e, **kw: rc.vcov_panel_hac(X, e, UNIT, PERIOD, **kw),
    "pcse": lambda X, e, **kw: rc.vcov_pcse(X, e, UNIT, PERIOD, **kw),
}
BY_CLUSTER = ["CR1S", "CR2", "two ways", "jackknife", "bootstrap"]
CLUSTER_TESTS = {
    "CR2": rc.cluster_test,
    "CR1": lambda *given, **kw: rc.cluster_test(*given, kind="CR1", method="t", **kw),
    "wild": lambda *given, **kw: rc.wild_bootstrap_test(*given, distribution="normal", draws=99, rng=0, **kw),
}
TESTS = {"hc": lambda X, e, coef, _, **kw: rc.hc_test(X, e, coef, **kw), **CLUSTER_TESTS}


def told(function):
    """Return the result, and the messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function()
    return result, [str(warning.message) for warning in caught]


def within(*columns):
    """Remove the effects of two units and 120 periods."""
    grids = np.reshape(columns, (-1, 2, 120))
    return (
        grids - grids.mean(1, keepdims=True) - grids.mean(2, keepdims=True) + grids.mean((1, 2), keepdims=True)
    ).reshape(-1, 240)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("convergence", [0, 1e-4])
def test_two_clusters_with_period_effects_have_no_variance(on, dtype, convergence):
    x, y = within(*NOISE[:2]).astype(dtype)
    coef, e = rc.least_squares(x, y)
    e, g = e + x * np.array(convergence, dtype), np.arange(240) // 120
    call = on if dtype == "f8" else lambda function, *given: function(*given)
    with pytest.warns(
        rc.RobustCovWarning, match="coefficient 0, and it is returned as zero: it is zero by construction"
    ):
        vcov = call(rc.vcov_cluster, x, e, g)
    assert vcov == 0
    with pytest.warns(rc.RobustCovWarning, match="is zero.*its test is NaN"):
        assert np.isnan(rc.coef_test(coef, vcov)[2:]).all()
    for test in CLUSTER_TESTS.values():
        with pytest.warns(rc.RobustCovWarning, match="its test is NaN: it is zero by construction"):
            table = call(test, x, e, coef, g)
        assert table.std_error == 0
        assert np.isnan(table[2:]).all()
    for joint in (lambda: rc.wald_test(coef, vcov, [1]), lambda: rc.cluster_wald_test(x, e, coef, g, [1])):
        with pytest.raises(ValueError, match="singular"):
            joint()


def test_the_meat_of_two_clusters_with_period_effects_is_zero():
    x, y = within(*NOISE[:2])
    with pytest.warns(rc.RobustCovWarning, match="sums of column 0 of estfun vanish in every cluster"):
        assert rc.meat_cluster(rc.estfun(x, residuals(x[:, None], y)), np.arange(240) // 120) == 0


def test_driscoll_kraay_has_no_variance_for_one_periods_effect():
    periods = np.eye(8)[PERIOD]
    X = np.column_stack([periods * (UNIT < 15)[:, None], periods])
    e = residuals(X, NOISE[0])
    with pytest.warns(rc.RobustCovWarning, match="vanish in every period.*cluster by unit"):
        assert not rc.vcov_driscoll_kraay(X, e, PERIOD).any()
    with pytest.warns(rc.RobustCovWarning, match="vanish in every period"):
        assert not rc.meat_driscoll_kraay(rc.estfun(X, e), PERIOD).any()


def test_a_contrast_can_be_zero_by_construction_where_no_coefficient_is():
    X = np.column_stack([np.ones(240), UNIT == 0])
    coef, e = rc.least_squares(X, NOISE[0])
    vcov = told(lambda: rc.vcov_cluster(X, e, UNIT))[0]
    for test in (lambda **kw: rc.coef_test(coef, vcov, **kw), lambda **kw: rc.cluster_test(X, e, coef, UNIT, **kw)):
        with pytest.warns(rc.RobustCovWarning, match="contrast 0.* test is NaN"):
            assert np.isnan(test(contrast=[[1, 1], [1, 0]]).p_value).tolist() == [True, False]


def test_an_arm_whose_outcome_never_varies():
    X = np.column_stack([np.ones(240), UNIT % 2])
    e = residuals(X, np.where(UNIT % 2, NOISE[0], 0.3))
    with pytest.warns(rc.RobustCovWarning, match="coefficient 0, and it is returned as zero"):
        vcov = rc.vcov_hc(X, e)
    assert_close(vcov[1, 1], linear.vcov_hc(X, e)[1, 1])
    assert vcov[0, 0] == vcov[0, 1] == 0


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_constant_outcome_in_a_batch(name):
    X = np.column_stack([np.ones(240), NOISE[0]])
    coef, e = rc.least_squares(X, np.stack([NOISE[1], np.full(240, 0.7)]))
    assert not e[1].any()
    vcov, messages = told(lambda: COVARIANCES[name](X, e))
    assert [message[:18] for message in messages] == ["the fit is perfect"]
    assert "coefficients 0, 1 of batch member 1" in messages[0]
    assert_close(vcov[0], COVARIANCES[name](X, e[0]), 1e-9)
    assert np.isnan(told(lambda: rc.coef_test(coef, vcov))[0].p_value).tolist() == [[False] * 2, [True] * 2]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("name", TESTS)
def test_a_perfect_fit_made_elsewhere(name, dtype):
    X = np.column_stack([np.ones(240), *NOISE[:2]]).astype(dtype)
    y = 1 + 2 * X[:, 1]
    coef = np.linalg.lstsq(X, y)[0]
    table, messages = told(lambda: TESTS[name](X, y - X @ coef, coef, UNIT))
    assert any(message.startswith("the fit is perfect") for message in messages)
    assert np.isnan(table.p_value).all()


def one_treated_cluster():
    X = pd.DataFrame({"const": 1.0, "x": NOISE[1], "treated": 1.0 * (UNIT == 0)})
    return X, *rc.least_squares(X, NOISE[0])[::-1]


@pytest.mark.parametrize("name", BY_CLUSTER)
def test_one_treated_cluster_is_named(name):
    X, e, _ = one_treated_cluster()
    (message,) = told(lambda: COVARIANCES[name](X, e))[1]
    assert message.startswith("the variance of coefficient 2 ('treated') rests on a cluster")


@pytest.mark.parametrize("name", CLUSTER_TESTS)
def test_only_the_tests_of_blind_contrasts_warn(name):
    given = *one_treated_cluster(), UNIT
    CLUSTER_TESTS[name](*given, contrast=[0, 1, 0])
    with pytest.warns(rc.RobustCovWarning, match=r"coefficient 2 \('treated'\) rests on a cluster"):
        CLUSTER_TESTS[name](*given)
    with pytest.warns(rc.RobustCovWarning, match="restrictions? 1.* rests on a cluster"):
        rc.cluster_wald_test(*given, np.eye(3)[1:])


def test_a_slope_beside_cluster_dummies_is_not_blind():
    for dtype in ("f8", "f4"):
        X = np.column_stack([NOISE[1], np.eye(30)[UNIT]]).astype(dtype)
        coef, e = rc.least_squares(X, NOISE[0].astype(dtype))
        for test in CLUSTER_TESTS.values():
            assert np.isfinite(test(X, e, coef, UNIT, contrast=np.eye(31)[0]).p_value)


@pytest.mark.parametrize("name", ["HC1", "HC3", "hac", "newey_west", "weave", "panel_hac"])
def test_a_dummy_for_one_day_is_named(name):
    X = np.column_stack([np.ones(240), NOISE[1], np.arange(240) == 200])
    (message,) = told(lambda: COVARIANCES[name](X, residuals(X, NOISE[0])))[1]
    assert "coefficient 2 rests on a row that is fitted exactly (the hat value is 1 in row 200)" in message


@pytest.mark.parametrize("name", ["const", "pcse"])
def test_estimators_that_pool_the_rows_are_not_blind(name):
    X = np.column_stack([np.ones(240), np.arange(240) == 200])
    assert COVARIANCES[name](X, residuals(X, NOISE[0]))[1, 1] > 0.2


def wrong_residuals():
    X = np.column_stack([np.ones(240), NOISE[1] + NOISE[2]])
    y, Z = X @ [1, 2] + NOISE[0] + NOISE[2], np.column_stack([np.ones(240), NOISE[1]])
    yield pytest.param(X, y, id="y itself")
    yield pytest.param(X, residuals(X, y, np.exp(NOISE[1])), id="weights left out")
    yield pytest.param(X, y - X @ np.linalg.solve(X.T @ X + 9 * np.eye(2), X.T @ y), id="ridge")
    yield pytest.param(X, y - X @ np.linalg.solve(Z.T @ X, Z.T @ y), id="2SLS")
    yield pytest.param(X, residuals(X, y)[::-1], id="another order")


@pytest.mark.parametrize(("X", "e"), list(wrong_residuals()))
def test_residuals_of_another_fit(X, e):
    calls = [lambda f=f: f(X, e) for f in (*COVARIANCES.values(), rc.meat_hc)]
    for call in calls + [lambda f=f: f(X, e, [1, 2], UNIT) for f in TESTS.values()]:
        assert any(message.startswith("the residuals are not those of this fit") for message in told(call)[1])


def test_the_step_that_warns_is_a_tenth_of_a_standard_error(d):
    std_error = np.sqrt(linear.vcov_hc(d.X, d.e, "const")[1, 1])
    rc.vcov_hc(d.X, d.e + 0.09 * std_error * d.X[:, 1])
    with pytest.warns(rc.RobustCovWarning, match="would move coefficient 1 by"):
        rc.vcov_hc(d.X, d.e + 0.11 * std_error * d.X[:, 1])


@pytest.mark.parametrize("kind", ["HC2", "HC3", "HC4", "HC4m", "HC5", "CR2", "CR3"])
def test_absorbed_effects_do_not_reach_the_leverage(kind):
    d = regression(240)
    function = rc.vcov_hc if kind[0] == "H" else lambda *given, **kw: rc.vcov_cluster(*given, UNIT, **kw)
    with pytest.warns(rc.RobustCovWarning, match=f"absorbed does not enter the leverage that {kind}.*fixed_effects"):
        function(d.X, d.e, kind=kind, absorbed=9)


def test_a_glms_far_tail_is_not_taken_for_a_zero_variance():
    X, offset = np.column_stack([np.ones(240), NOISE[0]]), np.where(np.arange(240) == 0, -60.0, 0)
    y = 1.0 * ((NOISE[1] > 0) | (offset < 0))
    parts = told(lambda: rc.models.glm(X, y, [0, 0], family="binomial", offset=offset))[0]
    expected = rc.sandwich(parts.bread, rc.meat(parts.estfun), 240)
    assert_close(rc.vcov_hc(X, parts.residuals, weights=parts.weights, kind="HC0"), expected)


@pytest.mark.parametrize(("controls", "warns"), [(16, False), (24, True), (80, True)])
def test_the_warning_starts_where_a_tenth_of_the_variance_rests_on_one_cluster(controls, warns):
    # The treated rows are one cluster. Their mean has the share controls / 200 of the variance of the difference.
    is_treated = np.arange(200) >= controls
    X, groups = np.column_stack([np.ones(200), is_treated]), np.where(is_treated, 8, np.arange(200) % 8)
    _, messages = told(lambda: rc.vcov_cluster(X, residuals(X, NOISE[0, :200]), groups))
    assert ["coefficient 1 rests on a cluster" in message for message in messages] == [True] * warns


def test_a_small_but_accurate_variance_has_lost_no_digits():
    rng, kind = np.random.default_rng(0), np.arange(600) % 3
    X, y = np.eye(3)[kind], rng.normal(size=600) * np.array([1, 2, 1e8])[kind]
    e = y - (np.bincount(kind, y) / 200)[kind]
    found = rc.vcov_cluster(X, e, np.arange(600) // 3, kind="CR0")
    assert_close(found.diagonal(), np.bincount(kind, e**2) / 200**2, 1e-6)


def test_a_dummy_for_one_row_beside_a_quadratic_trend_loses_no_digits():
    year = 1982.0 + np.arange(140) % 7
    d = regression(X=np.column_stack([np.ones(140), year, year**2, np.arange(140) == 3]))
    with pytest.warns(rc.RobustCovWarning, match="coefficient 3 rests on a row"):
        rc.vcov_hc(d.X, d.e, kind="HC0")
