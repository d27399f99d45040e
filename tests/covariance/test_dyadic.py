import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, regression, residuals

FIRST, SECOND = np.triu_indices(20, 1)
"""The first lacks the last member, and the second the first."""
D = regression(len(FIRST))
D.X[:, 1:] += np.cos(np.outer(FIRST, [1, 2])) + np.cos(np.outer(SECOND, [1, 2]))
D.y = D.y + 2 * (np.sin(FIRST**2) + np.sin(SECOND**2))
D.e = residuals(D.X, D.y)
NAMES = np.array([f"c{i}" for i in range(20)])
EXPECTED = dense.expected("vcov_dyadic", {"X": D.X, "residuals": D.e, "first": FIRST, "second": SECOND})

FORMS = {
    "text": lambda codes: NAMES[codes],
    "lists": lambda codes: NAMES[codes].tolist(),
    "categories": lambda codes: pd.Series(NAMES[codes], dtype="category"),
    "ordered categories": lambda codes: pd.Series(pd.Categorical(codes, np.unique(codes)[::-1], ordered=True)),
    "floats": lambda codes: codes / 2,
    "dates": lambda codes: np.datetime64("2020-01-01") + codes,
    "polars": lambda codes: pytest.importorskip("polars").Series(NAMES[codes]),
    "one Factor": lambda codes: rc.Factor(codes, 20),
}


@pytest.mark.parametrize("form", FORMS)
def test_both_columns_share_one_set_of_labels(form):
    assert_close(rc.vcov_dyadic(D.X, D.e, FORMS[form](FIRST), FORMS[form](SECOND)), EXPECTED)


def test_the_forms_may_differ():
    assert_close(rc.vcov_dyadic(D.X, D.e, FORMS["text"](FIRST), FORMS["categories"](SECOND)), EXPECTED)
    assert_close(rc.vcov_dyadic(D.X, D.e, FIRST + 0.0, FORMS["ordered categories"](SECOND)), EXPECTED)


def test_labels_that_only_look_alike_are_warned_of():
    with pytest.warns(rc.RobustCovWarning, match="first, together with second"):
        rc.vcov_dyadic(D.X, D.e, FIRST, SECOND.astype(str))
    with pytest.warns(rc.RobustCovWarning, match="coded separately"):
        rc.vcov_dyadic(D.X, D.e, rc.factorize(FIRST), rc.factorize(SECOND))


def test_bad_members():
    with pytest.raises(ValueError, match="not Factors with the same levels"):
        rc.vcov_dyadic(D.X, D.e, rc.factorize(FIRST), SECOND)
    with pytest.raises(ValueError, match="fewer than 4 members"):
        rc.vcov_dyadic(D.X, D.e, FIRST % 3, SECOND % 3)


def test_a_negative_variance_is_warned_of_and_can_be_fixed():
    given = np.ones(8), (-1.0) ** np.arange(8), np.arange(8), (np.arange(8) + 1) % 8
    with pytest.warns(rc.RobustCovWarning, match="negative.*fix=True to vcov_dyadic"):
        assert_close(rc.vcov_dyadic(*given), [[-1 / 8]])
    assert rc.vcov_dyadic(*given, fix=True) == 0


def test_infer_counts_the_members_of_the_rows_that_the_fit_kept():
    data = pd.DataFrame({"y": D.y, "x": D.X[:, 1], "i": NAMES[FIRST], "j": NAMES[SECOND]})
    kept = FIRST > 0
    fit = smf.ols("y ~ x", data.assign(y=data.y.where(kept))).fit()
    result = rc.infer(fit, "dyadic", first="i", second="j")
    given = {"X": D.X[kept, :2], "residuals": fit.resid.to_numpy(), "first": FIRST[kept], "second": SECOND[kept]}
    assert_close(result.vcov, dense.expected("vcov_dyadic", given))
    assert str(result).startswith("Dyadic errors; t(18) tests; n = 171, members = 19")


def test_two_way_hac_without_lags_is_two_way_clustering(on, d):
    expected = dense.expected("vcov_cluster", {"X": d.X, "residuals": d.e, "groups": np.c_[d.unit, d.t], "kind": "CR0"})
    assert_close(on(rc.vcov_cluster_hac, d.X, d.e, d.unit, d.t, lags=0), expected)


def test_two_way_hac_names_its_lags_and_both_counts(d):
    data = pd.DataFrame({"y": d.y, "x": d.X[:, 1], "firm": d.unit, "year": d.t})
    result = rc.infer(smf.ols("y ~ x", data).fit(), "cluster_hac", groups="firm", time="year")
    assert str(result).startswith("Two-way HAC errors (lags 1), clustered by firm; t(5) tests; n = 48, G = 6, T = 8")


@pytest.mark.jax
def test_they_trace_with_factors():
    jax = pytest.importorskip("jax")
    rows = np.arange(D.n)
    labels = {"first": FIRST, "second": SECOND, "strata": rows % 5, "unit": rows % 19, "time": rows // 19}
    factors = {
        name: rc.Factor(jax.numpy.asarray(codes), 20 if name in ("first", "second") else int(codes.max()) + 1)
        for name, codes in labels.items()
    }
    replicates = 1 + np.cos(np.outer(rows, 1 + np.arange(8))) / 2

    def covariances(X, e, given):
        return [
            rc.vcov_dyadic(X, e, given["first"], given["second"]),
            rc.vcov_survey(X, e, given["unit"], strata=given["strata"], population=40),
            rc.vcov_cluster_hac(X, e, given["unit"], given["time"], lags=2),
            rc.vcov_replicates(X, e, replicates, scale=1),
            rc.models.quantile(X, e, 0 * e[:3], weights=1 + e**2).bread,
        ]

    rc.factorize(jax.numpy.arange(2))  # it lets Factors pass through the tracer
    traced = jax.jit(covariances)(jax.numpy.asarray(D.X), jax.numpy.asarray(D.e), factors)
    with warnings.catch_warnings(action="ignore"):
        for found, expected in zip(traced, covariances(D.X, D.e, labels), strict=True):
            assert_close(found, expected, 1e-4)
