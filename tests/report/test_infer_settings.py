"""What a fit or a call was given is used, or named in a warning."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance._dense import inference
from tests.helpers import assert_close, regression
from tests.models.data import DATA, USED

OLS = smf.ols("y ~ x + z", DATA)
DUMMIES = smf.wls("y ~ x + C(firm) + C(year)", USED, weights=USED.w)
UNCORRECTED = {"groups": USED.firm // 2, "use_correction": False}


def test_least_squares_remembers_its_weights_and_effects():
    given = {"weights": USED.w, "fixed_effects": USED[["firm", "year"]]}
    fit, options = rc.least_squares(USED[["x"]], USED.y, **given), {"X": USED[["x"]], "groups": DATA.state}
    expected = DUMMIES.fit(cov_type="cluster", cov_kwds=UNCORRECTED).bse[["x"]]
    assert_close(rc.infer(fit, "CR0", **options).table.std_error, expected, 1e-8)
    for stored in (pickle.loads(pickle.dumps(fit)), copy.copy(fit)):
        assert len(stored) == 2
        with pytest.raises(rc.RobustCovWarning, match="the fit had weights and fixed_effects"):
            rc.infer(stored, "CR0", **options)
        assert_close(rc.infer(stored, "CR0", **options, **given).table.std_error, expected, 1e-8)


@pytest.mark.parametrize("groups", [USED.firm, USED[["firm", "year"]]])
def test_the_clusters_of_a_fit_are_named_or_taken(groups):
    fit = OLS.fit(cov_type="cluster", cov_kwds={"groups": groups})
    with pytest.warns(rc.RobustCovWarning, match="the fit was given clusters"):
        rc.infer(fit)
    assert_close(rc.infer(fit, "HC1").vcov, fit.cov_HC1)
    assert_close(rc.infer(fit, "CR1S").vcov, fit.cov_params())


def test_the_hac_covariance_of_a_fit_is_named():
    with pytest.warns(rc.RobustCovWarning, match='the fit was given the covariance "HAC" with 4 lags'):
        rc.infer(OLS.fit(cov_type="HAC", cov_kwds={"maxlags": 4}))


def test_a_cox_model_keeps_its_groups():
    fit = smf.phreg("share ~ x + z", USED, status=(USED.f > 1).to_numpy()).fit(groups=USED.firm)
    with pytest.warns(rc.RobustCovWarning, match="the fit was given groups"):
        rc.infer(fit)
    assert_close(rc.infer(fit, "cluster").vcov, rc.infer(fit, groups=USED.firm).vcov)


@pytest.mark.parametrize(
    ("vcov", "options", "ignored"),
    [
        ("newey_west", {"method": "fixed-b", "lags": 2, "bandwidth": 50}, "bandwidth"),
        ("cluster", {"groups": "state", "multiway": "min"}, "multiway"),
        ("cluster", {"groups": "state", "method": "wild", "draws": 99, "rng": 0, "fix": True}, "fix"),
        ("ewc", {"draws": 99}, "draws"),
    ],
)
def test_an_ignored_option_brings_a_warning(vcov, options, ignored):
    with pytest.warns(rc.RobustCovWarning, match=f"{ignored} is ignored|ignores {ignored}"):
        found = rc.infer(OLS.fit(), vcov, **options)
    without = rc.infer(OLS.fit(), vcov, **{name: value for name, value in options.items() if name != ignored})
    assert_close(found.table.p_value, without.table.p_value)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0)])
def test_a_result_stands_still(rng):
    d = regression()
    X, groups = d.X.copy(), np.arange(d.n) // 2
    model = rc.models.Model(coef=d.coef, X=X, residuals=d.e)
    result = rc.infer(model, groups=groups, method="wild", draws=199, rng=rng)
    X[:], groups[:] = 1, 0
    for _ in range(2):
        assert result.test(np.eye(3)).p_value.tolist() == result.table.p_value.tolist()
    assert len(pickle.dumps(result.table)) < d.X.nbytes < len(pickle.dumps(result))


def test_dummies_for_the_clusters_bring_one_warning():
    with pytest.warns(rc.RobustCovWarning, match="X has a dummy for each") as said:
        rc.infer(DUMMIES.fit(), groups="firm")
    assert len(said) == 1
    assert "finer" not in str(said[0].message)


def test_sampling_weights_without_clusters_make_each_row_a_cluster():
    fit = smf.wls("y ~ x + z", USED, weights=USED.w).fit()
    arrays, options = (fit.model.exog, fit.resid.to_numpy(), fit.params.to_numpy()), {"working_model": "identity"}
    expected = inference.cluster_test(*arrays, np.arange(357), weights=USED.w.to_numpy(), **options)
    for table in (rc.infer(fit, **options).table, rc.hc_test(*arrays, weights=USED.w, **options)):
        assert_close(table.p_value, expected["p_value"], 1e-8)


def test_xarray_inputs_are_not_matched_by_position():
    xarray, X = pytest.importorskip("xarray"), sm.add_constant(USED[["x"]]).rename_axis("row")
    fit = sm.OLS(USED.y.rename_axis("row"), X).fit()
    groups = xarray.DataArray((USED.firm // 2).rename_axis("row").sort_index())
    expected = fit.get_robustcov_results("cluster", **UNCORRECTED).cov_params()
    assert_close(rc.infer(fit, "CR0", groups=groups).vcov, expected)
    with pytest.raises(ValueError, match="different"):
        rc.vcov_cluster(xarray.DataArray(X), xarray.DataArray(fit.resid), groups)


def test_dask_computes_a_result():
    dask, d = pytest.importorskip("dask"), regression()
    X, e, coef = (pytest.importorskip("dask.array").from_array(a, chunks=16) for a in (d.X, d.e, d.coef))
    (result,) = dask.compute(rc.infer(rc.models.Model(coef=coef, X=X, residuals=e), "HC1"))
    assert type(result.vcov) is type(result.table.p_value) is np.ndarray
    expected = sm.OLS(d.y, d.X).fit(cov_type="HC1", use_t=True)
    assert_close(result.table.p_value, expected.pvalues, 1e-8)
    assert_close(result.wald(np.eye(3)[1:]).statistic, expected.fvalue, 1e-8)


def test_least_squares_remembers_the_names_of_its_columns(d):
    X = pd.DataFrame(d.X, columns=["const", "a", "b"])
    fit = pickle.loads(pickle.dumps(rc.least_squares(X, d.y)))
    with pytest.raises(ValueError, match="X has the columns const, b, a, and the fit had const, a, b"):
        rc.infer(fit, X=X[["const", "b", "a"]])
    assert rc.infer(fit, X=d.X).names == ("x0", "x1", "x2")


@pytest.mark.parametrize("vcov", ["jackknife", "bootstrap"])
def test_resampling_the_rows_of_a_clustered_fit(d, vcov):
    with pytest.warns(rc.RobustCovWarning, match="was given clusters.*pass groups"):
        rc.infer(sm.OLS(d.y, d.X).fit(cov_type="cluster", cov_kwds={"groups": d.g}), vcov)
