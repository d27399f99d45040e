"""statsmodels' models whose rows come in groups."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base._penalties import L2
from statsmodels.discrete.conditional_models import ConditionalLogit

import robustcov as rc
from robustcov_conformance._dense import inference, linear
from tests.helpers import assert_close
from tests.models.data import DATA, USED

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

SAME_FIRM = np.equal.outer(USED.firm.to_numpy(), USED.firm.to_numpy())
STRUCTURES = {
    "independence": sm.cov_struct.Independence,
    "exchangeable": sm.cov_struct.Exchangeable,
    "stationary": lambda: sm.cov_struct.Stationary(grid=True),
}


def gee(structure, **options):
    options |= {"family": sm.families.Poisson(), "cov_struct": STRUCTURES[structure](), "offset": USED.w}
    return smf.gee("count ~ x + C(kind)", "firm", USED, **options)


def assert_is_whitened_regression(fit, X, residuals, covariance):
    solver = np.linalg.inv(np.linalg.cholesky(covariance))
    X, residuals = solver @ X, solver @ residuals
    for groups in (USED.firm, USED.firm // 2):
        result = rc.infer(fit, "CR2", groups=groups)
        assert_close(result.vcov, linear.vcov_cluster(X, residuals, groups.to_numpy(), kind="CR2"), 1e-8)
        expected = inference.cluster_test(X, residuals, result.coef, groups.to_numpy())
        assert_close(result.table.df, expected["df"], 1e-8)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_gee_is_clustered_by_its_own_groups(structure):
    fit = gee(structure, weights=1 + USED.firm % 3 if structure == "exchangeable" else None).fit(ctol=1e-10)
    adjustments = list(fit.model.cov_struct.cov_adjust)
    result = rc.infer(fit)
    assert_close(result.vcov, fit.cov_robust, 1e-7)
    assert "CR0 errors, clustered by firm; t(29) tests" in str(result)
    assert fit.model.cov_struct.cov_adjust == adjustments
    assert_close(rc.models.extract(fit).bread / 357, fit.cov_naive, 1e-7)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_cr3_of_a_gee_is_the_bias_reduced_covariance(structure):
    fit = gee(structure).fit(ctol=1e-10, cov_type="bias_reduced")
    assert_close(rc.infer(fit, "CR3").vcov, fit.cov_params(), 1e-7)
    assert_close(rc.infer(fit, "jackknife", center="estimate").vcov, fit.cov_params() * 29 / 30, 1e-7)


@pytest.mark.parametrize("weights", [None, 1 + USED.firm % 3])
def test_cr2_of_a_gee_is_that_of_the_whitened_rows(weights):
    fit = gee("exchangeable", weights=weights).fit(ctol=1e-10)
    mean, correlation = np.asarray(fit.fittedvalues), fit.cov_struct.dep_params
    scale = np.sqrt(mean / (1 if weights is None else weights.to_numpy()))
    covariance = (correlation * SAME_FIRM + (1 - correlation) * np.eye(357)) * np.outer(scale, scale)
    assert_is_whitened_regression(fit, fit.model.exog * mean[:, None], fit.model.endog - mean, covariance)
    assert "CR2" in str(rc.infer(fit, method="satterthwaite"))


def test_a_gee_with_weights_that_vary_in_a_group_has_no_cr2():
    fit = gee("exchangeable", weights=USED.w).fit(ctol=1e-10)
    meat = np.linalg.solve(fit.cov_naive, fit.cov_robust) @ np.linalg.inv(fit.cov_naive)
    assert_close(rc.infer(fit).vcov, fit.cov_naive @ meat @ fit.cov_naive.T, 1e-7)  # statsmodels omits the transpose
    with pytest.raises(ValueError, match="only estfun and bread"):
        rc.infer(fit, "CR2")


@pytest.mark.parametrize("data", [DATA, DATA.set_axis(DATA.firm)], ids=["unique index", "repeated index"])
def test_gee_finds_its_rows_after_dropping_some(data):
    fit, options = smf.gee("y ~ x", "firm", data).fit(), {"groups": USED.firm // 2, "use_correction": False}
    expected = smf.ols("y ~ x", USED).fit(cov_type="cluster", cov_kwds=options).cov_params()
    for groups in ("state", data.state, data.state.to_numpy()):
        assert_close(rc.infer(fit, "CR0", groups=groups).vcov, expected, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"re_formula": "1 + z"},
        {"vc_formula": {"kind": "0 + C(kind)"}},
        {"re_formula": "1", "vc_formula": {"kind": "0 + C(kind)"}},
    ],
)
def test_a_mixed_model_is_the_regression_of_its_whitened_rows(options):
    fit = smf.mixedlm("y ~ x + C(kind)", USED, groups="firm", **options).fit()
    Z = np.column_stack([np.ones(357), USED.z])[:, : fit.k_re]
    same_kind = np.equal.outer(USED.kind.to_numpy(), USED.kind.to_numpy())
    covariance = fit.scale * np.eye(357) + SAME_FIRM * (Z @ np.asarray(fit.cov_re) @ Z.T + sum(fit.vcomp) * same_kind)
    X = fit.model.exog
    assert_is_whitened_regression(fit, X, USED.y.to_numpy() - X @ fit.fe_params.to_numpy(), covariance)
    result = rc.infer(fit)
    assert result.names == tuple(fit.fe_params.index)
    assert str(result).startswith("CR2 errors, clustered; Satterthwaite tests; n = 357, G = 30")


def test_a_mixed_model_after_dropping_rows():
    found = rc.infer(smf.mixedlm("y ~ x", DATA, groups="firm", missing="drop").fit(), groups=DATA.state)
    assert_close(found.vcov, rc.infer(smf.mixedlm("y ~ x", USED, groups="firm").fit(), groups=USED.state).vcov, 1e-6)


def test_the_rows_of_a_group_are_not_taken_as_independent():
    fit = smf.mixedlm("y ~ x", USED, groups="firm").fit()
    with pytest.raises(ValueError, match="this fit has groups"):
        rc.infer(fit, "HC1")
    with pytest.warns(rc.RobustCovWarning, match="splits the fit's own groups"):
        rc.infer(fit, groups="year")
    with pytest.raises(ValueError, match="only estfun and bread"):
        rc.infer(gee("exchangeable").fit(), "pcse", groups="firm", time="year")


@pytest.mark.parametrize("has_offset", [False, True])
def test_conditional_logit_against_every_outcome_with_the_same_count(has_offset):
    data = USED[USED.year < 2005]
    X, offset = np.column_stack([data.x, data.kind == "b"]), data.w.to_numpy() * has_offset
    options = {"offset": offset} if has_offset else {}
    fit = ConditionalLogit(data.yes.to_numpy(), X, groups=data.firm.to_numpy(), **options).fit(method="newton")
    scores, information = [], 0
    for rows in data.groupby("firm").indices.values():
        y = data.yes.to_numpy()[rows]
        outcomes = np.array([other for other in itertools.product([0, 1], repeat=len(y)) if sum(other) == y.sum()])
        odds = np.exp(outcomes @ (X[rows] @ fit.params + offset[rows]))
        if len(outcomes) > 1:
            scores.append((y - odds @ outcomes / odds.sum()) @ X[rows])
            information += np.cov((outcomes @ X[rows]).T, aweights=odds, bias=True)
    influence, result = np.array(scores) @ np.linalg.inv(information), rc.infer(fit)
    assert_close(result.vcov, influence.T @ influence, 1e-9)
    assert len(scores) < 30
    assert f"n = {fit.nobs}, G = {len(scores)}, {len(data) - fit.nobs} rows left out" in str(result)


@pytest.mark.filterwarnings("ignore")
def test_penalised_fits_are_refused():
    with pytest.raises(ValueError, match="fit_regularized"):
        rc.infer(smf.gee("y ~ x + z", "firm", USED).fit_regularized(0.01))
    with pytest.raises(ValueError, match="fe_pen"):
        rc.infer(smf.mixedlm("y ~ x", USED, groups="firm").fit(fe_pen=L2()))


def test_the_rows_of_a_conditional_logit_have_their_own_scores():
    """They show under Driscoll-Kraay. E[y | count] comes from listing every outcome with that count."""
    rng, group = np.random.default_rng(0), np.arange(200) // 5
    X = rng.normal(size=(200, 2))
    y = 1.0 * (rng.permuted(np.tile([0, 1, 2, 3, 4], (40, 1)), axis=1).ravel() < 1 + group % 3)
    fit = ConditionalLogit(y, X, groups=group).fit(disp=0, method="newton")
    outcomes, expected = np.array(list(itertools.product([0, 1], repeat=5))), []
    for x, own in zip(X.reshape(40, 5, 2), y.reshape(40, 5), strict=True):
        alike = outcomes[outcomes.sum(axis=1) == own.sum()]
        mean = np.average(alike, 0, np.exp(alike @ x @ fit.params))
        expected.append((x - np.average(x, 0, mean * (1 - mean))) * (own - mean)[:, None])
    np.testing.assert_allclose(rc.models.extract(fit).estfun, np.concatenate(expected), atol=1e-12)
