"""`infer` calls the right functions, on a Model of any backend."""

import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov._design import effects
from robustcov.models import Model
from tests.helpers import assert_close, assert_fields, regression
from tests.models.data import DATA, USED

D = regression(120)
FIT, NAMES = (D.X, D.e), ["const", "a", "b"]
TESTED = (*FIT, D.coef)
PSI, BREAD = rc.estfun(*FIT), rc.bread(D.X)
MODEL, SCORES = Model(coef=D.coef, X=D.X, residuals=D.e, names=NAMES), Model(coef=D.coef, estfun=PSI, bread=BREAD)
PLACES = np.column_stack([np.arange(120) / 10, np.cos(np.arange(120))])
PANEL = {"groups": D.unit, "time": D.t}


def plain(vcov, df=None):
    return rc.coef_test(D.coef, vcov, df=df)


def of_meat(meat, df=None):
    return plain(rc.sandwich(BREAD, meat, 120), df)


ON_DESIGN = [
    ("hc", {}, lambda: rc.hc_test(*TESTED)),
    ("HC", {"kind": "hc3"}, lambda: plain(rc.vcov_hc(*FIT), 117)),
    ("hc", {"kind": "HC1", "absorbed": 4}, lambda: plain(rc.vcov_hc(*FIT, kind="HC1", absorbed=4), 113)),
    ("hc", {"method": "normal"}, lambda: plain(rc.vcov_hc(*FIT, kind="HC2"))),
    (
        "hc",
        {"method": "saddlepoint", "variance": "empirical"},
        lambda: rc.hc_test(*TESTED, method="saddlepoint", variance="empirical"),
    ),
    ("hc", {"method": "wild", "draws": 99, "rng": 0}, lambda: rc.wild_bootstrap_test(*TESTED, draws=99, rng=0)),
    ("cluster", {"groups": D.g, "level": 0.8}, lambda: rc.cluster_test(*TESTED, D.g, level=0.8)),
    ("cluster", {"groups": list(D.g), "kind": "CR3"}, lambda: plain(rc.vcov_cluster(*FIT, D.g, kind="CR3"), 7)),
    ("cluster", {"groups": (D.t, D.g)}, lambda: plain(rc.vcov_cluster(*FIT, (D.t, D.g)), 7)),
    (
        "cluster",
        {"groups": D.g, "method": "wild", "studentize": "restricted"},
        lambda: rc.wild_bootstrap_test(*TESTED, D.g, studentize="restricted"),
    ),
    ("jackknife", {}, lambda: plain(rc.vcov_jackknife(*FIT), 119)),
    (
        "bootstrap",
        {"groups": D.g, "method": "wild", "rng": 0},
        lambda: plain(rc.vcov_bootstrap(*FIT, D.g, method="wild", rng=0), 7),
    ),
    ("ewc", {}, lambda: plain(rc.vcov_ewc(*FIT), 9)),
    ("newey_west", {"lags": 4}, lambda: plain(rc.vcov_newey_west(*FIT, lags=4), 117)),
    ("newey-west", {"lags": 4, "method": "fixed-b"}, lambda: rc.hac_test(*TESTED, method="fixed-b", bandwidth=5)),
    ("hac", {"method": "fixed-b"}, lambda: rc.hac_test(*TESTED, method="fixed-b")),
    ("driscoll_kraay", {"time": D.t}, lambda: plain(rc.vcov_driscoll_kraay(*FIT, D.t), 19)),
    ("pcse", PANEL, lambda: plain(rc.vcov_pcse(*FIT, **PANEL), 117)),
    ("conley", {"coords": PLACES, "cutoff": 150}, lambda: plain(rc.vcov_conley(*FIT, PLACES, cutoff=150), 117)),
]


@pytest.mark.parametrize(("vcov", "options", "expected"), ON_DESIGN)
def test_the_table_of_a_design(vcov, options, expected):
    result = rc.infer(MODEL, vcov, **options)
    assert_fields(result.table, expected())
    assert_fields(result.test(["const", "a", "b"]), expected())
    if "studentize" not in options:
        assert_close(rc.standard_errors(result.vcov), result.table.std_error)
    assert_close(result.wald("a").p_value, result.table.p_value[1], 1e-9)


@pytest.mark.parametrize(
    ("vcov", "options", "expected"),
    [
        ("hc", {}, lambda: of_meat(rc.meat(PSI))),
        ("hc", {"kind": "HC1", "method": "t"}, lambda: plain(rc.vcov_hc(*FIT, kind="HC1"), 117)),
        ("cluster", {"groups": D.g}, lambda: plain(rc.vcov_cluster(*FIT, D.g, kind="CR1"), 7)),
        (
            "cluster",
            {"groups": (D.t, D.g), "fix": True},
            lambda: plain(rc.vcov_cluster(*FIT, (D.t, D.g), kind="CR1", fix=True), 7),
        ),
        ("ewc", {"terms": 5}, lambda: plain(rc.vcov_ewc(*FIT, terms=5), 5)),
        ("driscoll_kraay", {"time": D.t}, lambda: plain(rc.vcov_driscoll_kraay(*FIT, D.t), 19)),
        ("newey_west", {"lags": 3}, lambda: plain(rc.vcov_newey_west(*FIT, lags=3))),
        ("panel_hac", PANEL, lambda: of_meat(rc.meat_panel_hac(PSI, **PANEL))),
        ("opg", {}, lambda: plain(rc.vcov_opg(PSI))),
    ],
)
def test_the_table_of_estimating_functions(vcov, options, expected):
    assert_fields(rc.infer(SCORES, vcov, **options).table, expected())


def test_joint_tests_have_the_tables_own_method():
    R, text = [[0, 1, -1], [0, 0, 1]], ["a = b", "b = 0.5"]
    for result, expected in [
        (rc.infer(MODEL), rc.cluster_wald_test(*TESTED, np.arange(120), R, null=[0, 0.5])),
        (rc.infer(MODEL, "cluster", groups=D.g), rc.cluster_wald_test(*TESTED, D.g, R, null=[0, 0.5])),
        (rc.infer(MODEL, kind="HC3"), rc.wald_test(D.coef, rc.vcov_hc(*FIT), R, null=[0, 0.5], df=117)),
        (rc.infer(MODEL, "ewc"), rc.hac_wald_test(*TESTED, R, null=[0, 0.5])),
        (rc.infer(dataclasses.replace(SCORES, names=NAMES), "ewc"), rc.hac_wald_test(*TESTED, R, null=[0, 0.5])),
    ]:
        assert_fields(result.wald(text), expected)
    with pytest.raises(ValueError, match="no joint test"):
        rc.infer(MODEL, method="exact").wald(text)


def test_sampling_weights_reach_every_test():
    coef, e = rc.least_squares(D.X, D.y, weights=D.w)
    options = {"weights": D.w, "working_model": "identity"}
    result = rc.infer(rc.Fit(coef, e), "cluster", X=D.X, groups=D.g, **options)
    assert_fields(result.table, rc.cluster_test(D.X, e, coef, D.g, **options))
    assert_close(result.vcov, rc.vcov_cluster(D.X, e, D.g, kind="CR2", **options))
    assert_fields(result.wald("x1, x2"), rc.cluster_wald_test(D.X, e, coef, D.g, np.eye(3)[1:], **options))


def test_a_function_is_tested_by_its_linear_approximation():
    result, (_, a, b) = rc.infer(MODEL, "cluster", groups=D.g), D.coef
    table, linear = result.test(lambda c: c["a"] / c["b"]), result.test([0, 1 / b, -a / b**2])
    half = scipy.stats.t.isf(0.025, linear.df) * linear.std_error
    expected = [[a / b], linear.std_error, a / b / linear.std_error, linear.df, a / b - half, a / b + half]
    assert_close([*table[:4], *table[5:]], expected, 1e-8)
    assert_fields(result.wald(lambda c: [c[1] - c[2], c[0]]), result.wald("a = b, const"), 1e-8)


def test_arrays_stay_on_their_backend_with_a_batch(on):
    y = np.stack([D.y, D.y + D.X[:, 1]])

    def table(X, y):
        result = rc.infer(rc.least_squares(X, y), "cluster", X=X, groups=D.g)
        assert type(result.vcov) is type(result.coef) is type(result.test(lambda b: b[..., 1] ** 2).df) is type(X)
        assert result.to_frame().loc[1, "x1"].std_error > 0
        return result.test("x1 - x2")

    coef, e = rc.least_squares(D.X, y)
    assert_close(on(table, D.X, y).p_value, rc.cluster_test(D.X, e, coef, D.g, contrast=[0, 1, -1]).p_value, 1e-8)


def test_dask_models_stay_lazy():
    da = pytest.importorskip("dask.array")
    X, y, g = (da.from_array(a, chunks=50) for a in (D.X, D.y, D.g))
    table = rc.infer(rc.least_squares(X, y), "cluster", X=X, groups=g, kind="CR1S").table
    assert_close(table.p_value.compute(), plain(rc.vcov_cluster(*FIT, D.g), 7).p_value, 1e-8)


@pytest.mark.parametrize(
    ("vcov", "options", "kind", "df"), [("hc", {}, "HC1", 93), ("cluster", {"groups": D.g}, "CR1S", 7)]
)
def test_past_the_limit_on_levels_the_default_gives_way(monkeypatch, vcov, options, kind, df):
    monkeypatch.setattr(effects, "_MOST_COLUMNS", 3)
    X, terms = D.X[:, 1:], {"fixed_effects": (D.unit, D.t)}
    fit = rc.least_squares(X, D.y, **terms)
    with pytest.warns(rc.RobustCovWarning, match=f"has {kind} instead of the default, because fixed_effects has"):
        result = rc.infer(fit, vcov, X=X, **terms, **options)
    expected = getattr(rc, f"vcov_{vcov}")(X, fit.residuals, kind=kind, **terms, **options)
    assert_fields(result.table, rc.coef_test(fit.coef, expected, df=df))
    with pytest.raises(ValueError, match="the limit"):
        rc.infer(fit, vcov, X=X, method="satterthwaite", **terms, **options)


def test_a_warning_comes_once_with_the_name_at_the_callers_line():
    data = USED.assign(treated=USED.state == "s1")
    with pytest.warns(rc.RobustCovWarning, match=r"'treated\[T.True\]'.* rests on a cluster") as caught:
        rc.infer(smf.ols("y ~ treated", data).fit(), "cluster", groups="state")
    assert [warning.filename for warning in caught] == [__file__]


def test_labels_of_every_kind_follow_the_rows_that_the_fit_kept():
    fit = smf.ols("y ~ x", DATA).fit()
    expected = rc.vcov_cluster(fit.model.exog, fit.resid.to_numpy(), USED[["state", "year"]])
    for groups in [
        ["state", "year"],
        ("state", DATA.year.sort_index()),
        DATA[["state", "year"]].sort_index(),
        (list(DATA.state), rc.factorize(DATA.year)),
        [pl.Series(DATA.state.to_numpy()), USED.year.to_numpy()],
        pl.from_pandas(DATA[["state", "year"]]),
    ]:
        assert_close(rc.infer(fit, "cluster", groups=groups).vcov, expected)
    repeated = DATA.set_axis(DATA.firm)
    assert_close(
        rc.infer(smf.ols("y ~ x", repeated).fit(), "cluster", groups=repeated[["state", "year"]]).vcov, expected
    )
    for groups, message in [
        ("county", "has firm, year"),
        (DATA.state.iloc[9:], "lacks the row"),
        (DATA.state.to_numpy()[1:], "rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            rc.infer(fit, "cluster", groups=groups)


def test_a_class_joins_by_one_method():
    class Mean:
        def __robustcov__(self):
            return Model(coef=pd.Series({"mean": D.y.mean()}), estfun=D.y - D.y.mean(), bread=[[1]])

    assert_close(rc.infer(Mean()).to_frame().std_error["mean"], D.y.std() / 120**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rc.infer(MODEL, "robust"), "vcov must be one of hc, cluster"),
        (lambda: rc.infer(MODEL, "cluster"), "needs groups"),
        (lambda: rc.infer(MODEL, groups=D.g), "has no option groups"),
        (lambda: rc.infer(MODEL, "pcse", groups=D.unit), "needs time"),
        (lambda: rc.infer(MODEL, "hac", method="fixed-b", prewhite=1), "has no option prewhite"),
        (lambda: rc.infer(MODEL, "cluster", groups=(D.g, D.t), method="wild"), "one way of clustering"),
        (lambda: rc.infer(MODEL, kind="HC3", method="wild"), "has HC1 standard errors"),
        (lambda: rc.infer(MODEL, "pcse", method="wild"), "method must be one of t, normal"),
        (lambda: rc.infer(MODEL, weights=D.w), "has its own data"),
        (lambda: rc.infer(MODEL, "opg"), "has no estfun"),
        (lambda: rc.infer(SCORES, "jackknife"), "which give hc, cluster, hac"),
        (lambda: rc.infer(SCORES, kind="HC3"), "which give HC0, HC1"),
        (lambda: rc.infer(SCORES, method="satterthwaite"), "needs X and residuals"),
        (lambda: rc.infer(rc.least_squares(D.X, D.y)), "pass its X"),
        (lambda: rc.infer(rc.models.nls(*FIT)), "put them in a models.Model"),
        (lambda: rc.infer("y ~ x"), "fit is a str"),
        (lambda: Model(coef=D.coef), "needs X and residuals, or estfun and bread"),
        (lambda: Model(coef=D.coef, X=D.X), "with X needs residuals"),
        (lambda: Model(coef=D.coef, estfun=PSI, bread=BREAD, weights=D.w), "weights belongs with X"),
        (lambda: dataclasses.replace(MODEL, names=["a"]), "each of the 3 coefficients"),
        (lambda: dataclasses.replace(MODEL, index=[1]), "index has 1 entries"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_no_extra_is_imported_until_it_is_needed():
    code = (
        "import sys, robustcov as rc; X = [[1, 0], [1, 1], [1, 2], [1, 4], [1, 5]];"
        "str(rc.infer(rc.least_squares(X, [1, 3, 2, 5, 4]), X=X).test('x1'));"
        "print({'pandas', 'formulaic', 'matplotlib', 'statsmodels', 'sklearn', 'pyfixest'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
