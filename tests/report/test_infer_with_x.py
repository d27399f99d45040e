"""Every covariance and test of `infer`, on models with X and residuals, against the dense formulas."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import robustcov as rc
from robustcov_conformance._dense import inference, linear
from tests.helpers import assert_fields
from tests.report.fits import (
    COORDS,
    DRAWS,
    INDEPENDENT_OR_CLUSTERED,
    TIME,
    D,
    Expected,
    assert_inference,
    combinations,
    fitted,
    model_of,
    t_test,
)

FITS = {
    "plain": fitted(),
    "weights": fitted(weights=True),
    "fixed effects": fitted(fixed_effects=True),
    "instruments": fitted(instruments=True),
    "all three": fitted(weights=True, fixed_effects=True, instruments=True),
}
PANEL = {"groups": D.unit, "time": D.t}


def cosines(vcov, options, **more):
    return (
        vcov,
        options | more,
        Expected(("vcov_ewc", options), None, ("hac_test", options), ("hac_wald_test", options)),
    )


def fixed_b(vcov, options, **meaning):
    """`meaning` has the kernel and the bandwidth that the options stand for."""
    test = meaning | {"method": "fixed-b"}
    expected = Expected(
        ("vcov_hac", meaning | {"adjust": False}), None, ("hac_test", test), ("hac_wald_test", test | DRAWS)
    )
    return vcov, options | DRAWS | {"method": "fixed-b"}, expected


PARZEN = {"kernel": "parzen", "bandwidth": 20, "time": TIME}
CALLS = INDEPENDENT_OR_CLUSTERED | {
    "hac": t_test("hac", {}, "n - K"),
    "hac, prewhitened": t_test("hac", {"kernel": "parzen", "bandwidth": 4, "prewhite": 1, "time": TIME}, "n - K"),
    "hac, normal": ("hac", {"method": "normal"}, Expected(("vcov_hac", {}))),
    "newey_west": t_test("newey_west", {}, "n - K"),
    "newey_west, lags": t_test("newey_west", {"lags": 4, "adjust": True, "time": TIME}, "n - K"),
    "weave": t_test("weave", {"time": TIME}, "n - K"),
    "ewc": cosines("ewc", {}),
    "ewc, terms": cosines("ewc", {"terms": 11, "time": TIME}),
    "ewc as a method": cosines("hac", {"terms": 9}, method="ewc"),
    "ewc, normal": ("ewc", {"method": "normal"}, Expected(("vcov_ewc", {}))),
    "fixed-b": fixed_b("hac", {}, kernel="bartlett", bandwidth=12),  # 1.3√72 = 11.03
    "fixed-b, parzen": fixed_b("hac", PARZEN, **PARZEN),
    "fixed-b, lags": fixed_b("newey-west", {"lags": 4}, kernel="bartlett", bandwidth=5),
    "driscoll_kraay": t_test("driscoll_kraay", {"time": D.t}, 11),
    "driscoll_kraay, lags": t_test("driscoll_kraay", {"time": D.t, "lags": 3, "kernel": "parzen"}, 11),
    "panel_hac": t_test("panel_hac", PANEL | {"lags": 2}, "n - K"),
    "pcse": t_test("pcse", PANEL, "n - K"),
    "conley": t_test("conley", {"coords": COORDS, "cutoff": 150}, "n - K"),
    "conley, panel": t_test("conley", PANEL | {"coords": COORDS[D.unit], "cutoff": 150, "lags": 2}, "n - K"),
}


@pytest.mark.parametrize(("fit", "call"), combinations(FITS, CALLS))
def test_the_covariance_and_its_tests(fit, call):
    vcov, options, expected = CALLS[call]
    assert_inference(rc.infer(model_of(FITS[fit]), vcov, **options), FITS[fit], expected)


@pytest.mark.parametrize("call", ["HC2", "HC1", "CR2, saddlepoint", "wild clusters", "ewc", "fixed-b"])
def test_the_level_reaches_every_interval(call):
    vcov, options, expected = CALLS[call]
    assert_inference(rc.infer(model_of(FITS["plain"]), vcov, level=0.8, **options), FITS["plain"], expected, level=0.8)


def test_absorbed_parameters_reduce_the_degrees_of_freedom():
    vcov, options, expected = t_test("hc", {"kind": "HC1", "absorbed": 4}, 72 - 3 - 4)
    assert_inference(rc.infer(model_of(FITS["plain"]), vcov, **options), FITS["plain"], expected)


@pytest.mark.parametrize(
    ("vcov", "options", "df"),
    [("hc", {"kind": "HC1"}, 63 - 3), ("cluster", {"groups": D.g, "kind": "CR1S"}, 6), ("jackknife", {}, 62)],
)
def test_rows_of_weight_zero_count_in_neither_n_nor_g(vcov, options, df):
    weights = D.w * (D.g != 3)
    fit = {"X": D.X, "weights": weights} | linear.least_squares(D.X, D.y, weights)
    assert_inference(rc.infer(model_of(fit), vcov, **options), fit, t_test(vcov, options, df)[2])


@pytest.mark.parametrize(("vcov", "kind"), [("hc", "HC1"), ("cluster", "CR1S")])
def test_past_the_limit_on_levels_the_default_gives_way(vcov, kind):
    # Two crossed factors of 2,100 levels each. They are connected, so together they have the rank 4,199.
    levels, rng = 2100, np.random.default_rng(0)
    n, first = 5 * levels, np.tile(np.arange(levels), 5)
    second, groups, (x, y) = rng.permutation(first), rng.integers(30, size=n), rng.standard_normal((2, n))
    dummies = scipy.sparse.hstack([scipy.sparse.eye_array(levels, format="csr")[f] for f in (first, second)])
    within, e = (v - dummies @ scipy.sparse.linalg.lsqr(dummies, v, atol=1e-15, btol=1e-15)[0] for v in (x, y))
    coef = np.array([within @ e / (within @ within)])
    e, residual_df = e - within * coef, n - 1 - 4199
    if vcov == "hc":
        options, df, meat = {}, residual_df, n / residual_df * np.sum((within * e) ** 2)
    else:
        options, df = {"groups": groups}, 29
        meat = 30 / 29 * (n - 1) / residual_df * np.sum(np.bincount(groups, within * e) ** 2)

    model = rc.models.Model(coef=coef, X=x[:, None], residuals=e, fixed_effects=(first, second))
    with pytest.warns(rc.RobustCovWarning, match=f"has {kind} instead of the default, because fixed_effects has"):
        result = rc.infer(model, vcov, **options)
    assert_fields(result.table, inference.coef_test(coef, np.array([[meat / (within @ within) ** 2]]), df))
    with pytest.raises(ValueError, match="fixed_effects has"):
        rc.infer(model, vcov, method="satterthwaite", **options)
