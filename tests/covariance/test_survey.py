import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, peak_bytes, regression, residuals

N = 240
D = regression(N)
STRATA, UNITS = np.arange(N) // 40, np.arange(N) // 10 % 4
DESIGN = {"groups": UNITS, "strata": STRATA}
FRAME = pd.DataFrame(
    {"y": D.y, "a": D.X[:, 1], "b": D.X[:, 2], "w": D.w, "psu": UNITS, "h": np.array(list("uvwxyz"))[STRATA]}
).assign(yes=1.0 * (D.y > 0), size=10 + STRATA)
FRAME.index = np.random.default_rng(0).permutation(N) + 1000


def test_a_stratified_mean_has_the_textbook_variance(on):
    y, sizes = D.y.reshape(6, 40), 100.0 + 50 * np.arange(6)
    shares, weights = sizes / sizes.sum(), (sizes / 40)[STRATA]
    e = D.y - np.average(D.y, weights=weights)
    found = on(rc.vcov_survey, np.ones(N), e, strata=STRATA, population=sizes[STRATA], weights=weights)
    assert_close(found, [[np.sum(shares**2 * (1 - 40 / sizes) * y.var(axis=1, ddof=1) / 40)]])


def test_one_label_in_two_strata_is_two_units():
    assert_close(rc.vcov_survey(D.X, D.e, **DESIGN), rc.vcov_survey(D.X, D.e, np.arange(N) // 10, strata=STRATA))
    assert_close(rc.vcov_survey(D.X, D.e, UNITS), rc.vcov_cluster(D.X, D.e, UNITS, kind="CR1"))


def test_a_unit_that_is_its_whole_population_is_not_lonely():
    groups, population = np.where(STRATA == 0, 0, UNITS), np.where(STRATA == 0, 1.0, 9)
    given = {"X": D.X, "residuals": D.e, "groups": groups, "strata": STRATA, "population": population}
    assert_close(rc.vcov_survey(**given), dense.expected("vcov_survey", given))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": np.where(STRATA == 2, 0, UNITS)}, "stratum w has only one sampling unit.*weight zero"),
        ({"population": np.where(STRATA == 3, 3, 10)}, "3 in the stratum x, which is less than the 4 units"),
        ({"population": np.full(N, 0.25)}, "0.25 in the stratum u, which looks like a sampling fraction"),
        ({"population": 10 + (np.arange(N) == 50)}, "varies within the stratum v"),
        ({"population": np.where(np.arange(N) == 50, np.nan, 10)}, "population"),
        ({"groups": STRATA, "lonely": "adjust"}, "no stratum has more than one"),
        ({"lonely": "drop"}, "lonely must be"),
    ],
)
def test_a_bad_design_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        rc.vcov_survey(D.X, D.e, **{"groups": UNITS, "strata": FRAME.h.to_numpy()} | change)


IS_INSIDE = (np.arange(N) // 10 % 3 > 0) & (np.arange(N) % 7 > 0)
"""Some units have nobody in the subpopulation."""


def subpopulation():
    weights = D.w * IS_INSIDE
    e = D.y - D.X @ dense.expected("least_squares", {"X": D.X, "y": D.y, "weights": weights})["coef"]
    given = {"X": D.X, "residuals": e, "weights": weights, "population": 10.0 + STRATA}
    return dense.expected("vcov_survey", given | DESIGN)


@pytest.mark.parametrize("form", ["names", "series", "shuffled series", "arrays", "names and an array"])
@pytest.mark.parametrize("route", ["zero weights", "missing rows"])
def test_a_subpopulation_keeps_the_whole_design(route, form):
    data = FRAME.assign(w=D.w * IS_INSIDE) if route == "zero weights" else FRAME.assign(y=FRAME.y.where(IS_INSIDE))
    fit = smf.wls("y ~ a + b", data, weights=data.w).fit()
    columns = {"groups": "psu", "strata": "h", "population": "size"}
    source = data.sample(frac=1, random_state=0) if form == "shuffled series" else data
    forms = {"names": lambda name: name, "arrays": lambda name: source[name].to_numpy()}
    forms["names and an array"] = lambda name: source[name].to_numpy() if name == "psu" else name
    result = rc.infer(fit, "survey", **{key: forms.get(form, source.get)(name) for key, name in columns.items()})
    assert_close(result.vcov, subpopulation())
    assert (result.table.df == 18).all()
    assert f"n = {IS_INSIDE.sum()}, sampling units = 24, strata = 6, {N - IS_INSIDE.sum()} rows left out" in str(result)


def test_dropped_rows_without_labels_do_not_count():
    data = pd.concat([FRAME.assign(y=FRAME.y.where(IS_INSIDE)), pd.DataFrame({"a": [1.0], "w": [1.0]})])
    result = rc.infer(
        smf.wls("y ~ a + b", data, weights=data.w).fit(), "survey", groups="psu", strata="h", population="size"
    )
    assert_close(result.vcov, subpopulation())


def test_dropped_rows_count_for_pyfixest_and_for_models_with_only_scores():
    data = FRAME.assign(y=FRAME.y.where(IS_INSIDE), yes=FRAME.yes.where(IS_INSIDE))
    fit = smf.rlm("y ~ a + b", data).fit()
    parts, estfun = rc.models.from_statsmodels(fit), np.zeros((N, 3))
    estfun[IS_INSIDE] = parts.estfun
    inverse = parts.bread / IS_INSIDE.sum()
    expected = N * inverse @ dense.expected("meat_survey", {"estfun": estfun} | DESIGN) @ inverse
    assert_close(rc.infer(fit, "survey", groups="psu", strata="h").vcov, expected)
    fit = pytest.importorskip("pyfixest").feols("y ~ a + b", data, weights="w")
    assert_close(rc.infer(fit, "survey", groups=data.psu, strata=data.h, population=data["size"]).vcov, subpopulation())


def test_labels_with_different_rows_are_warned_of():
    fit = smf.ols("y ~ a", FRAME.assign(y=FRAME.y.where(np.arange(N) % 7 > 0))).fit()
    with pytest.warns(rc.RobustCovWarning, match="do not have the same rows beyond those of the fit"):
        rc.infer(fit, "survey", groups="psu", strata=STRATA[np.arange(N) % 7 > 0])


def test_the_warning_of_zero_weights_says_to_keep_them_for_a_survey():
    e = rc.least_squares(D.X, D.y, weights=1.0 * IS_INSIDE).residuals
    with pytest.warns(rc.RobustCovWarning, match="For a survey, keep them"):
        rc.estfun(D.X, e, weights=1.0 * IS_INSIDE)


MULTIPLIERS = 1 + np.random.default_rng(1).choice([-0.5, 0.5], (24, 80))[np.arange(N) // 10]
COLUMNS = [f"w{r}" for r in range(80)]
REPLICATED = pd.concat([FRAME, pd.DataFrame(D.w[:, None] * MULTIPLIERS, FRAME.index, COLUMNS)], axis=1)


def test_replicates_equal_refits_with_a_scale_for_each(on):
    replicates, scale = D.w[:, None] * MULTIPLIERS, np.linspace(0.01, 0.1, 80)
    replicates[0, 0] = -0.2
    estimates = np.array([np.linalg.solve(D.X.T * w @ D.X, D.X.T * w @ D.we) for w in replicates.T])
    found = on(rc.vcov_replicates, D.X, D.we, replicates, scale=scale, weights=D.w)
    assert_close(found, estimates.T * scale @ estimates)


@pytest.mark.parametrize(
    "replicates", [COLUMNS, REPLICATED[COLUMNS], COLUMNS[:4]], ids=["names", "frame", "four names"]
)
def test_infer_takes_a_step_for_a_glm_with_missing_rows(replicates):
    data = REPLICATED.assign(a=FRAME.a.where(IS_INSIDE))
    fit = smf.glm("yes ~ a + b", data, family=sm.families.Binomial(), var_weights=data.w).fit(tol=1e-13)
    result, X, p = rc.infer(fit, "replicates", replicates=replicates, scale=0.05), D.X[IS_INSIDE], np.asarray(fit.mu)
    columns = data[list(replicates)].to_numpy()[IS_INSIDE].T
    steps = np.array([np.linalg.solve(X.T * w * p * (1 - p) @ X, X.T * w @ (fit.model.endog - p)) for w in columns])
    assert_close(result.vcov, 0.05 * steps.T @ steps, 1e-8)
    assert (result.table.df == len(columns) - 1).all()


def test_multipliers_and_a_fit_without_the_weights_are_warned_of():
    with pytest.warns(rc.RobustCovWarning, match="If they are multipliers"):
        rc.vcov_replicates(D.X, D.we, MULTIPLIERS, scale=0.05, weights=D.w)
    with pytest.warns(rc.RobustCovWarning, match="fit with the survey's weights"):
        rc.infer(smf.ols("y ~ a", REPLICATED).fit(), "replicates", replicates=COLUMNS, scale=0.05)


def test_a_replicate_that_loses_a_coefficient_is_named_and_the_others_are_sound():
    data = REPLICATED.assign(rare=1.0 * (np.arange(N) < 5))
    data.loc[data.rare > 0, "w7"] = 0
    fit = smf.wls("y ~ a + rare", data, weights=data.w).fit()
    with pytest.warns(rc.RobustCovWarning, match=r"replicate 7 \('w7'\) leave coefficient 2 \('rare'\) unidentified"):
        result = rc.infer(fit, "replicates", replicates=COLUMNS, scale=0.05)
    X = fit.model.exog
    slopes = [np.linalg.lstsq(X * root[:, None], fit.resid * root)[0][1] for root in data[COLUMNS].to_numpy().T ** 0.5]
    assert_close(result.vcov[1, 1], 0.05 * np.sum(np.square(slopes)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scale": -1}, "scale must be positive"),
        ({"scale": [1, 2]}, "same number of replicates"),
        ({"replicates": D.w}, "replicates"),
        ({"replicates": MULTIPLIERS.T}, "same number of rows"),
        ({"replicates": np.where(np.eye(N, 80, -3), np.nan, MULTIPLIERS)}, "replicates.*row 3"),
        ({"sampling_weights": 1.0 * IS_INSIDE}, "sampling_weights must be positive"),
    ],
)
def test_bad_replicates(change, message):
    with pytest.raises(ValueError, match=message):
        rc.vcov_replicates(D.X, D.e, **{"replicates": MULTIPLIERS, "scale": 0.05} | change)


def test_a_misspelt_column_is_named():
    with pytest.raises(ValueError, match="'w80'"):
        rc.infer(smf.ols("y ~ a", REPLICATED).fit(), "replicates", replicates=[*COLUMNS[1:], "w80"], scale=0.05)


def test_replicates_take_less_memory_than_their_own():
    d = regression(200_000, 10)
    replicates = d.rng.integers(2, size=(d.n, 80)) + 0.5
    assert peak_bytes(lambda: rc.vcov_replicates(d.X, d.e, replicates, scale=0.05)) < replicates.nbytes


MISSING = FRAME.assign(y=FRAME.y.where(IS_INSIDE))


@pytest.mark.parametrize("population", [None, 300, np.array(300)])
def test_dropped_rows_are_units_where_no_column_is_passed(population):
    result = rc.infer(smf.ols("y ~ a + b", MISSING).fit(), "survey", population=population)
    given = {"X": D.X, "residuals": residuals(D.X, D.y, 1.0 * IS_INSIDE), "weights": 1.0 * IS_INSIDE}
    assert_close(result.vcov, dense.expected("vcov_survey", given) * (1 if population is None else 1 - N / 300))
    assert (result.table.df == N - 1).all()


@pytest.mark.parametrize("data", [MISSING, FRAME.assign(w=D.w * IS_INSIDE)], ids=["missing rows", "zero weights"])
def test_a_stack_keeps_the_design(data):
    fits = [smf.wls(formula, data, weights=data.w).fit() for formula in ("y ~ a + b", "y ~ a")]
    assert_close(rc.infer(fits, "survey", groups="psu", strata="h", population="size").vcov[:3, :3], subpopulation())


def test_dropped_rows_that_cannot_count_are_not_passed_over():
    fit = smf.ols("y ~ a", MISSING).fit()
    assert "lack labels and are not in the design" in str(
        rc.infer(fit, "survey", groups=(np.arange(N) // 10)[IS_INSIDE])
    )
    with pytest.warns(rc.RobustCovWarning, match="each of which is a sampling unit"):
        rc.infer(fit, "survey", strata=STRATA[IS_INSIDE])
    with pytest.raises(ValueError, match="population"):
        rc.infer(fit, "survey", groups="psu", strata="h", population=MISSING["size"].where(IS_INSIDE))


def test_a_fit_with_groups_has_them_as_units():
    fit = smf.gee("y ~ a", "unit", REPLICATED.assign(unit=np.arange(N) // 10, row=np.arange(N))).fit()
    parts = rc.models.extract(fit)
    meat = dense.expected("meat_survey", {"estfun": parts.estfun} | DESIGN)
    assert_close(rc.infer(fit, "survey", strata="h").vcov, parts.bread @ meat @ parts.bread / N)
    with pytest.warns(rc.RobustCovWarning, match="splits the fit's own groups"):
        rc.infer(fit, "survey", groups="row")
    with pytest.warns(rc.RobustCovWarning, match="does not know the fit's own groups"):
        rc.infer(fit, "dyadic", first="unit", second="row")


def test_replicates_may_be_a_frames_columns_or_a_list_of_series():
    fit = smf.wls("y ~ a + b", REPLICATED, weights=REPLICATED.w).fit()
    given = {"X": D.X, "residuals": D.we, "weights": D.w, "replicates": D.w[:, None] * MULTIPLIERS, "scale": 0.05}
    for replicates in (pd.Index(COLUMNS), [REPLICATED[name] for name in COLUMNS]):
        result = rc.infer(fit, "replicates", replicates=replicates, scale=0.05)
        assert_close(result.vcov, dense.expected("vcov_replicates", given))
