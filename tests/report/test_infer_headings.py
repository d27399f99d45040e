"""The line above a table names the covariance, the test and the counts."""

import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance._dense import linear
from tests.models.data import DATA
from tests.report.fits import COORDS, FREQUENCIES, TWO_WAYS, D, fitted, model_of

MODEL = model_of(fitted())
SCORES = rc.models.Model(coef=D.coef, estfun=linear.estfun(D.X, D.e), bread=linear.bread(D.X))
CLUSTERS, PANEL = {"groups": D.g}, {"groups": D.unit, "time": D.t}


def heading(result):
    return str(result).splitlines()[0]


@pytest.mark.parametrize(
    ("model", "vcov", "options", "expected"),
    [
        (MODEL, "hc", {}, "HC2 errors; Satterthwaite tests; n = 72"),
        (MODEL, "hc", {"kind": "hc3"}, "HC3 errors; t(69) tests; n = 72"),
        (MODEL, "hc", {"kind": "const", "method": "normal"}, "Classical errors; normal tests; n = 72"),
        (MODEL, "hc", {"method": "saddlepoint"}, "HC2 errors; saddlepoint tests; n = 72"),
        (MODEL, "cluster", CLUSTERS, "CR2 errors, clustered; Satterthwaite tests; n = 72, G = 8"),
        (MODEL, "cluster", {"groups": TWO_WAYS}, "CR1S errors, clustered; t(7) tests; n = 72, G = 24 x 8"),
        (
            MODEL,
            "cluster",
            CLUSTERS | {"method": "wild"},
            "CR1S errors, clustered; wild bootstrap tests; n = 72, G = 8",
        ),
        (MODEL, "jackknife", {}, "Jackknife errors; t(71) tests; n = 72"),
        (
            MODEL,
            "bootstrap",
            CLUSTERS | {"method": "wild"},
            "Bootstrap errors (method wild), clustered; t(7) tests; n = 72, G = 8",
        ),
        (
            MODEL,
            "hac",
            {"kernel": "parzen", "bandwidth": 4},
            "HAC errors (kernel parzen, bandwidth 4); t(69) tests; n = 72",
        ),
        (MODEL, "hac", {"method": "fixed-b"}, "HAC errors (kernel bartlett, bandwidth 12); fixed-b tests; n = 72"),
        (MODEL, "newey_west", {"lags": 4}, "Newey-West errors (lags 4); t(69) tests; n = 72"),
        (MODEL, "weave", {}, "Weighted empirical adaptive (WEAVE) errors; t(69) tests; n = 72"),
        (
            MODEL,
            "driscoll_kraay",
            {"time": D.t, "lags": 2},
            "Driscoll-Kraay errors (lags 2); t(11) tests; n = 72, T = 12",
        ),
        (MODEL, "panel_hac", PANEL | {"lags": 2}, "Panel HAC errors (lags 2); t(69) tests; n = 72, G = 6, T = 12"),
        (MODEL, "pcse", PANEL, "Panel-corrected (PCSE) errors; t(69) tests; n = 72, G = 6, T = 12"),
        (MODEL, "conley", {"coords": COORDS, "cutoff": 150}, "Conley errors (cutoff 150); t(69) tests; n = 72"),
        (SCORES, "hc", {}, "HC0 errors; normal tests; n = 72"),
        (SCORES, "cluster", CLUSTERS, "CR1 errors, clustered; t(7) tests; n = 72, G = 8"),
        (SCORES, "ewc", {"terms": 5}, "Equal-weighted cosine (EWC) errors (terms 5); t(5) tests; n = 72"),
        (SCORES, "opg", {}, "Outer-product (OPG) errors; normal tests; n = 72"),
    ],
)
def test_the_whole_heading(model, vcov, options, expected):
    result = rc.infer(model, vcov, **options)
    assert heading(result) == heading(result.test([0, 1, 0])) == expected


@pytest.mark.parametrize(
    ("fit", "options", "parts"),
    [
        (fitted(fixed_effects=True), {"kind": "HC1"}, ["t(63) tests", "n = 72"]),
        (fitted(frequencies=True), {"kind": "HC1"}, [f"t({FREQUENCIES.sum() - 3}) tests", f"n = {FREQUENCIES.sum()}"]),
        (fitted(weights=True), {"vcov": "cluster", "groups": D.g, "working_model": "identity"}, ["CR2", "identity"]),
        (
            {"X": D.X, "weights": 1.0 * (D.g != 3)} | linear.least_squares(D.X, D.y, 1.0 * (D.g != 3)),
            {"vcov": "cluster", "groups": D.g},
            ["n = 63", "G = 7", "9 rows left out"],
        ),
    ],
)
def test_effects_and_weights_change_the_counts(fit, options, parts):
    text = heading(rc.infer(model_of(fit), **options))
    assert [part for part in parts if part not in text] == []


def test_the_columns_that_cluster_are_named():
    result = rc.infer(smf.ols("y ~ x", DATA).fit(), "cluster", groups=["state", "year"])
    assert (
        heading(result)
        == "CR1S errors, clustered by state and year; t(11) tests; n = 357, G = 15 x 12, 3 rows left out"
    )
