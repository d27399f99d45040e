"""Counts, selections, named and one-sided tests, ratios and bands of a result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields, regression
from tests.models.data import DATA, USED

FIT = smf.ols("y ~ x + C(kind) + z", USED).fit()
STATES = pd.factorize(USED.state)[0]
ARRAYS = {"X": FIT.model.exog, "residuals": FIT.resid.to_numpy(), "coef": FIT.params.to_numpy(), "groups": STATES}
RESULT = rc.infer(FIT, groups="state")  # Intercept, two kinds, x, z
COLLINEAR = smf.ols("y ~ x + I(2 * x) + z", USED).fit()
drops_columns = pytest.mark.filterwarnings("ignore:.*collinear")


def cr2(contrast, **options):
    return dense.expected("cluster_test", ARRAYS | {"contrast": np.array(contrast, float)} | options)


@pytest.mark.parametrize(
    ("options", "clusters"),
    [
        ({}, None),
        ({"groups": "state"}, 15),
        ({"groups": ["state", "year"]}, (15, 12)),
        ({"vcov": "jackknife", "groups": "firm"}, 30),
        ({"vcov": "driscoll_kraay", "time": "year"}, None),
        ({"vcov": "survey", "groups": "firm", "strata": "state"}, 30),
    ],
)
def test_the_counts_are_plain_numbers(options, clusters):
    result = pickle.loads(pickle.dumps(rc.infer(smf.ols("y ~ x", DATA).fit(), **options)))
    assert (result.n, result.n_clusters, type(result.n)) == (357, clusters, int)
    assert result.select("x").n == 357


def test_the_counts_leave_out_rows_of_weight_zero_in_each_member(on, d):
    def counts(X, y, weights):
        result = rc.infer(rc.least_squares(X, y, weights=weights), "CR1S", X=X, groups=d.g)
        return rc.Fit(*[on.array(np.zeros(weights.shape[:-1])) + count for count in (result.n, result.n_clusters)])

    weights = np.stack([d.w, d.w * (d.g > 1)])
    assert np.array(on(counts, d.X, d.y, weights)).tolist() == [[48, 36], [8, 6]]
    assert np.array(on(counts, d.X, d.y, weights[1])).tolist() == [36, 6]


def test_a_dict_names_rows_of_every_kind():
    b = FIT.params
    given = {"gap": "x - z", "kinds": "C(kind)", "sum": [0, 0, 0, 1, 1], "ratio": lambda b: b["x"] / b["z"]}
    table = RESULT.test(given, null=[1, 0, 0, 0.5, -2])
    slope = [0, 0, 0, 1 / b.z, -b.x / b.z**2]  # its product with the coefficients is zero
    rows = [[0, 0, 0, 1, -1], *np.eye(5)[1:3], [0, 0, 0, 1, 1], slope]
    expected = cr2(rows, null=np.array([1, 0, 0, 0.5, -2 - b.x / b.z]))
    for name in ("estimate", "ci_lower", "ci_upper"):
        expected[name][-1] += b.x / b.z
    assert_fields(table, expected, 1e-7)
    assert list(table.to_frame().index) == ["gap", "kinds: C(kind)[T.b]", "kinds: C(kind)[T.c]", "sum", "ratio"]


def nulls_shown(table):
    head, *rows = [line.split() for line in str(table).splitlines()[1:]]
    return [row[head.index("Null") - len(head) + 3] for row in rows] if "Null" in head else None


def test_a_derived_row_shows_its_null():
    chosen = RESULT.select(["x", "z"])
    assert nulls_shown(chosen.test(np.exp)) == ["0", "0"]
    assert nulls_shown(chosen.exp()) == nulls_shown(chosen.test(np.exp, null=1)) == ["1", "1"]
    assert nulls_shown(chosen.test({"a": "x = 2.5", "b": "z"})) == ["2.5", "0"]
    assert nulls_shown(chosen.test(["x", "z"], null=[[3], [4]])) == ["3", "4"]
    assert nulls_shown(chosen.test("x = 2")) is None  # its label has it
    assert ">Null<" in pickle.loads(pickle.dumps(chosen.exp()))._repr_html_()


def test_wald_takes_terms_and_nulls():
    expected = ARRAYS | {"restrictions": np.eye(5)[1:3], "null": np.array([1, 0.2])}
    assert_fields(RESULT.wald("C(kind)", null=[1, 0.2]), dense.expected("cluster_wald_test", expected))


def test_a_labelled_null_is_matched_by_its_labels():
    expected, null = cr2(np.eye(5)[3:], null=np.array([1, -0.4])), {"z": -0.4, "x": 1}
    assert_fields(RESULT.test(["x", "z"], null=pd.Series(null | {"Intercept": 9})), expected)
    assert_fields(RESULT.test({"x": "x", "z": lambda b: b["z"]}, null=null), expected, 1e-7)
    assert_fields(RESULT.test(["x", "z"], null=pd.Series([1, -0.4])), expected)
    named = pd.Series([3.0, 5], ["x", "z"])
    assert_close(rc.coef_test(named, np.eye(2), null=pd.Series(null)).statistic, [2, 5.4])
    assert_close(rc.wald_test(named, np.eye(2), ["x", "z"], null=pd.Series(null)).statistic, 2**2 + 5.4**2)
    with pytest.raises(ValueError, match="null has the labels z, w, and the rows are x, z"):
        RESULT.wald(["x", "z"], null=pd.Series({"z": 1, "w": 2}))


@pytest.mark.parametrize("function", [lambda b: b[1] / b[2], lambda b: b[0], lambda b: [b[0] * b[2], b[2]]])
def test_a_function_by_position_cannot_mix_as_many_members_as_coefficients(function):
    coef = np.arange(1.0, 10).reshape(3, 3)
    with pytest.raises(ValueError, match=r"another: index the coefficients as b\[\.\.\., 0\]"):
        rc.delta_method(function, coef, np.eye(3))
    assert_close(rc.delta_method(lambda b: b[..., 1] / b[..., 2], coef, np.eye(3))[0][:, 0], [2 / 3, 5 / 6, 8 / 9])


@pytest.mark.parametrize("alternative", ["greater", "LESS"])
@pytest.mark.parametrize("null", [0.7, 1.3])
def test_a_one_sided_mean_is_scipys(on, d, alternative, null):
    y = d.e + 1
    expected = scipy.stats.ttest_1samp(y, null, alternative=alternative.lower())

    def test(X, y):
        result = rc.infer(rc.least_squares(X, y), X=X, level=0.9)
        return result.test("x0", null=null, alternative=alternative)

    table = on(test, np.ones((d.n, 1)), y)
    assert_close(
        [*table.p_value, *table.ci_lower, *table.ci_upper], [expected.pvalue, *expected.confidence_interval(0.9)]
    )


def test_a_one_sided_wild_test_counts_one_tail_of_all_signs(d):
    result = rc.infer(rc.Fit(d.coef, d.e), X=d.X, groups=d.g, method="wild")
    restricted = np.linalg.lstsq(d.X[:, :2], d.y - 0.1 * d.X[:, 2])[0]
    fitted = d.X @ [*restricted, 0.1]
    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    fits = [sm.OLS(fitted + row[d.g] * (d.y - fitted), d.X).fit("pinv", "cluster", {"groups": d.g}) for row in signs]
    t = np.array([(fit.params[2] - 0.1) / fit.bse[2] for fit in fits])
    assert t[0] > 0
    assert_close(result.test("x2", null=0.1, alternative="greater").p_value, [np.mean(t >= t[0] - 1e-9)])


def test_a_selection_keeps_the_numbers_of_the_whole_model():
    chosen = RESULT.select(["z", "C(kind)"])
    assert chosen.names == ("z", "C(kind)[T.b]", "C(kind)[T.c]")
    assert_fields(chosen.table, cr2(np.eye(5)[[4, 1, 2]]))
    assert_close(chosen.vcov, RESULT.vcov[np.ix_([4, 1, 2], [4, 1, 2])])
    assert_fields(chosen.test([1, -1, 0]), cr2([[0, -1, 0, 0, 1]]))
    assert_fields(chosen.test(lambda b: b[0] - b[1]), cr2([[0, -1, 0, 0, 1]]), 1e-7)
    assert_fields(pickle.loads(pickle.dumps(chosen)).select("T.c").table, cr2([np.eye(5)[2]]))
    left_out = [smf.ols(FIT.model.formula, USED[USED.state != s]).fit().params.z for s in sorted(set(USED.state))]
    assert_close(chosen.diagnostics().leave_one_out[0], left_out)
    assert RESULT.names == tuple(FIT.params.index) == tuple(RESULT.to_frame().index)


@drops_columns
@pytest.mark.parametrize("method", ["satterthwaite", "saddlepoint"])
def test_a_dropped_column_stays_nan_and_is_no_test_of_the_family(method):
    chosen = rc.infer(COLLINEAR, groups="state", method=method).select(["x", "I(2*x)", "z"])
    expected = rc.infer(smf.ols("y ~ x + z", USED).fit(), groups="state", method=method).select(["x", "z"])
    for table, other in [(chosen.exp(), expected.exp()), (chosen.simultaneous(rng=0), expected.simultaneous(rng=0))]:
        assert np.isnan(np.array(table)[:, 1]).all()
        assert_close(np.array(table)[5:, ::2], np.array(other)[5:], 1e-2)  # the draws differ


def test_odds_ratios_are_statsmodels():
    fit = smf.logit("yes ~ x + z", USED).fit(disp=0, cov_type="HC0")
    table = rc.infer(fit, "HC0", method="normal").exp()
    assert_close([table.estimate, table.p_value], [np.exp(fit.params), fit.pvalues], 1e-7)
    assert_close(np.column_stack([table.ci_lower, table.ci_upper]), np.exp(fit.conf_int()), 1e-7)
    assert_close(table.std_error, np.exp(fit.params) * fit.bse, 1e-7)


def test_the_band_has_the_least_degrees_of_freedom_of_its_rows():
    chosen = RESULT.select(["x", "z"])
    df, scale = cr2(np.eye(5)[3:])["df"].min(), chosen.table.std_error
    band = chosen.simultaneous(rng=1)
    critical = (band.ci_upper - band.estimate) / scale
    joint = scipy.stats.multivariate_t(shape=chosen.vcov / np.outer(scale, scale), df=df)
    assert abs(joint.cdf(critical, lower_limit=-critical, random_state=0) - 0.95) < 0.003
    assert_close(band.df, [df, df])
    assert list(band.to_frame().index) == ["x", "z"]


def test_the_band_of_another_test_is_bonferronis():
    options = {"draws": 999, "rng": 4}
    band = rc.infer(FIT, groups=STATES, method="wild", **options).select("kind").simultaneous()
    expected = dense.expected("wild_bootstrap_test", ARRAYS | options | {"contrast": np.eye(5)[1:3], "level": 0.975})
    assert_fields(band, expected | {"p_value": np.minimum(2 * expected["p_value"], 1)})
    assert "Bonferroni" in str(band)


def test_the_band_covers_with_six_treated_clusters_of_forty():
    unit, period = np.divmod(np.arange(40 * 8), 8)
    X = 1.0 * ((unit < 6)[:, None] & (period[:, None] == np.arange(1, 8)))
    y = np.random.default_rng(0).standard_normal((500, 320))
    fit = rc.least_squares(X, y, fixed_effects=(unit, period))
    band = rc.infer(fit, X=X, groups=unit).simultaneous(draws=2000, rng=0)
    assert 0.01 < np.mean(((band.ci_lower > 0) | (band.ci_upper < 0)).any(axis=1)) < 0.07


@pytest.mark.filterwarnings("error::UserWarning")
def test_selections_ratios_and_bands_of_a_batch(on):
    d = regression()
    y = np.stack([d.y, d.y[::-1]])

    def derived(X, y):
        chosen = rc.infer(rc.least_squares(X, y), X=X, groups=d.g).select(["x2", "x1"])
        tables = chosen.exp(), chosen.simultaneous(draws=999, rng=0), chosen.test({"a": "x1", "b": lambda b: b["x2"]})
        return rc.CoefTable(*[sum(fields) for fields in zip(*tables, strict=True)])

    assert_fields(rc.CoefTable(*np.array(on(derived, d.X, y))[:, 1]), derived(d.X, y[1]), 1e-7)


def test_a_dict_of_fits_names_the_models():
    other = smf.ols("y ~ x", USED).fit()
    result = rc.infer({"with controls": FIT, 2: other}, groups="state")
    assert result.names[-3:] == ("with controls.z", "2.Intercept", "2.x")
    assert_fields(result.test("with controls.x = 2.x"), rc.infer([FIT, other], groups="state").test("m1.x = m2.x"))
    assert result.wald("with controls.C(kind)").df_num == 2


@drops_columns
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RESULT.select("w"), "no name contains 'w': the coefficients are Intercept"),
        (lambda: RESULT.select(["kind"]), "no coefficient or term is called 'kind'"),
        (lambda: RESULT.select([]), "names is empty"),
        (lambda: RESULT.select("x").test("z"), "there is no coefficient 'z'.*that select chose"),
        (lambda: RESULT.wald("C(year)"), r"there is no coefficient 'C\(year\)'"),
        (lambda: rc.infer(COLLINEAR).test(np.exp), "could not estimate I"),
        (lambda: RESULT.test({}), "empty dict"),
        (lambda: rc.infer({}), "empty dict"),
        (lambda: RESULT.test("x = 1", null=2), "pass one of them"),
        (lambda: RESULT.test("x", null=[1, 2]), "null"),
        (lambda: RESULT.test(lambda b: b[3], null=[1, 2]), "null"),
        (lambda: RESULT.test("x", alternative="larger"), "alternative must be one of two-sided, greater, less"),
        (lambda: rc.infer(FIT, level=0.5).test("x", alternative="less"), "level above 0.5"),
        (
            lambda: rc.infer(FIT, method="wild", distribution="mammen", draws=99).test("x", alternative="less"),
            "symmetric multipliers",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
