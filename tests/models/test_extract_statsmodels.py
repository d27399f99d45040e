import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete import truncated_model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")

STATES = rc.factorize(USED.state).codes
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": STATES, "use_correction": False}}
NEWTON = {"method": "newton", "disp": 0, "maxiter": 200}
BFGS = {"method": "bfgs", "gtol": 1e-9, "disp": 0, "maxiter": 999, "warn_convergence": False}
RIGHT = " ~ x + C(kind)"
X = sm.add_constant(USED[["x", "z"]])

OWN_ERRORS = {
    "OLS": (lambda: smf.ols("y" + RIGHT, DATA), {}),
    "WLS": (lambda: smf.wls("y" + RIGHT, DATA, weights=DATA.w), {}),
    "GLS": (lambda: sm.GLS(USED.y, X, sigma=USED.w.to_numpy()), {}),
    "GLS, full": (lambda: sm.GLS(USED.y, X, sigma=np.eye(357) + 0.3 * np.equal.outer(STATES, STATES)), {}),
    "GLM": (lambda: smf.glm("count" + RIGHT, DATA, family=sm.families.Poisson(), exposure=DATA.w), {"tol": 1e-13}),
    "GLM, gamma": (
        lambda: smf.glm("share" + RIGHT, DATA, family=sm.families.Gamma(sm.families.links.Log()), var_weights=DATA.w),
        {"tol": 1e-13},
    ),
    "Logit": (lambda: smf.logit("yes" + RIGHT, DATA), NEWTON),
    "Probit": (lambda: smf.probit("yes" + RIGHT, DATA), NEWTON),
    "Poisson": (lambda: smf.poisson("count" + RIGHT, DATA), NEWTON),
    "NegativeBinomial": (lambda: smf.negativebinomial("count" + RIGHT, DATA), NEWTON),
    "NegativeBinomialP": (lambda: sm.NegativeBinomialP.from_formula("count" + RIGHT, DATA), BFGS),
    "GeneralizedPoisson": (lambda: sm.GeneralizedPoisson.from_formula("count" + RIGHT, DATA), BFGS),
    "MNLogit": (lambda: smf.mnlogit("level" + RIGHT, DATA), NEWTON),
    "OrderedModel": (lambda: OrderedModel.from_formula("level" + RIGHT, DATA, distr="logit"), BFGS),
    "BetaModel": (lambda: BetaModel.from_formula("share" + RIGHT, USED), BFGS),
}


@pytest.mark.parametrize("name", OWN_ERRORS)
def test_clustered_errors_are_statsmodels_own(name):
    make, options = OWN_ERRORS[name]
    fit, own = make().fit(**options), make().fit(**options, **CLUSTERED)
    for groups in [
        DATA.state,
        DATA.state.sort_index(),
        *(["state", fit.model.data.frame.state.to_numpy()] if "GLS" not in name else []),
    ]:
        result = rc.infer(fit, "cluster", groups=groups, kind="CR0")
        assert_close(result.table.std_error, np.ravel(own.bse, order="F"), 1e-5 if options is BFGS else 1e-8)
    assert_close(result.coef, np.ravel(fit.params, order="F"))
    assert result.names == tuple(fit.params.index) if fit.params.ndim == 1 else result.names[4] == "2:Intercept"


def by_differences(loglikeobs, params, groups):
    bread = np.linalg.inv(approx_hess(params, lambda p: loglikeobs(p).sum()))
    scores = approx_fprime(params, loglikeobs, centered=True)
    sums = np.stack([scores[groups == g].sum(axis=0) for g in np.unique(groups)])
    return bread @ sums.T @ sums @ bread


@pytest.mark.parametrize("kind", [sm.ZeroInflatedPoisson, sm.ZeroInflatedNegativeBinomialP])
def test_zero_inflated_models_do_not_use_their_hessian(kind):
    fit = kind(USED["count"], X, exog_infl=X[["const", "z"]]).fit(**BFGS)
    result = rc.infer(fit, "cluster", groups=DATA.state, kind="CR0")
    assert_close(result.vcov, by_differences(fit.model.loglikeobs, fit.params.to_numpy(), STATES), 1e-4)
    assert result.names[:3] == ("inflate_const", "inflate_z", "const")


def test_a_hurdle_model_is_its_two_parts_stacked():
    fit = truncated_model.HurdleCountModel(USED["count"], X).fit(**BFGS)
    first = sm.GLM(USED["count"] > 0, X, sm.families.Binomial(sm.families.links.CLogLog())).fit(tol=1e-13)
    second = truncated_model.TruncatedLFPoisson(USED["count"], X).fit(**BFGS)
    both = rc.infer([first, second], "cluster", groups=DATA.state)
    assert_close(rc.infer(fit, "cluster", groups=DATA.state).vcov, both.vcov, 1e-5)
    positive = (USED["count"] > 0).to_numpy()
    expected = by_differences(second.model.loglikeobs, second.params.to_numpy(), STATES[positive])
    assert_close(rc.infer(second, "cluster", groups=STATES, kind="CR0").vcov, expected, 1e-4)


def test_wrong_scores_are_not_trusted_either():
    class Careless(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return self.endog * (self.exog @ params) - np.exp(self.exog @ params)

        def score_obs(self, params):
            return 1.1 * self.exog * (self.endog - np.exp(self.exog @ params))[:, None]

    expected = sm.Poisson(USED["count"], X).fit(cov_type="HC0", **NEWTON)
    assert_close(rc.infer(Careless(USED["count"], X).fit(expected.params, **NEWTON)).vcov, expected.cov_params(), 1e-6)


def test_a_state_space_model_is_left_as_it_was():
    fit = sm.tsa.SARIMAX(USED.y.to_numpy(), order=(1, 0, 0), trend="c").fit(
        cov_type="robust_approx", pgtol=1e-10, factr=10, disp=0
    )
    before = fit.model.ssm["transition"].copy()
    assert_close(rc.infer(fit).vcov, fit.cov_params(), 1e-4)
    assert (fit.model.ssm["transition"] == before).all()


@pytest.mark.parametrize("kind", ["AutoReg", "ARDL", "UECM"])
def test_autoregressions_are_least_squares_on_their_later_rows(kind):
    data = USED.reset_index(drop=True)
    lags = {"lags": [1, 3], "seasonal": True, "period": 4} if kind == "AutoReg" else {"lags": 2, "order": 2}
    model = getattr(sm.tsa, kind)(data.y, exog=data[["x"]], trend="ct", **lags)
    result, own = rc.infer(model.fit(), "newey_west", lags=3), model.fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_close(result.vcov, own.cov_params(), 1e-8)
    assert result.names == tuple(own.params.index)
    options = {"groups": data.firm[-own.nobs :].to_numpy()}
    for groups in (data.firm, data.firm.to_numpy()):
        assert_close(
            rc.infer(own, "CR1S", groups=groups).vcov, model.fit(cov_type="cluster", cov_kwds=options).cov_params()
        )


def test_several_outcomes_are_a_batch():
    outcomes = DATA[["y", "price", "share"]]
    fit = sm.WLS(outcomes, sm.add_constant(DATA[["x", "z"]]), weights=DATA.w, missing="drop").fit()
    result = rc.infer(fit, "CR0", groups=DATA.state)
    assert result.names == ("const", "x", "z")
    for found, name in zip(result.vcov, outcomes, strict=True):
        assert_close(found, sm.WLS(USED[name], X, weights=USED.w).fit(**CLUSTERED).cov_params())


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_binomial_counts_have_the_observed_information(link):
    family, counts = sm.families.Binomial(getattr(sm.families.links, link)()), USED[["count", "f"]]
    fit = sm.GLM(counts, X, family, offset=USED.w / 9, var_weights=USED.w).fit(method="newton", tol=1e-13, **CLUSTERED)
    assert_close(rc.infer(fit, "CR0").vcov, fit.cov_params(), 1e-7)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "make", [sm.Logit, sm.Probit, lambda *given: sm.GLM(*given, sm.families.Binomial())], ids=["Logit", "Probit", "GLM"]
)
def test_rows_that_are_certain_still_count(make):
    rest = make(USED.yes, X).fit(disp=0, tol=1e-13, cov_type="HC0")
    fit = make(np.append(USED.yes, [1, 0]), np.vstack([X, [1, 90, 0], [1, -2000, 0]])).fit(
        rest.params, disp=0, maxiter=1
    )
    result = rc.infer(fit, "HC1")
    assert_close(result.vcov, rest.cov_params() * 359 / 356, 1e-6)
    assert (result.table.df == 356).all()


def test_a_likelihood_without_rows_is_refused():
    class Mean(GenericLikelihoodModel):
        def loglike(self, params):
            return -((self.endog - self.exog @ params) ** 2).sum()

    with pytest.raises(TypeError, match="give it loglikeobs"):
        rc.infer(Mean(USED.y, X).fit(disp=0))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_columns_are_known_by_position():
    dummies = [1.0 * (USED.yes == 0), 1.0 * (USED.yes == 1), 1.0 * (USED.f > 2), USED.x]
    regressors = sm.add_constant(pd.concat(dummies, axis=1).set_axis(["no", "yes", "yes", 7], axis=1))
    with pytest.warns(rc.RobustCovWarning, match="collinear"):
        result = rc.infer(sm.OLS(USED.y, regressors).fit(), "HC1")
    assert result.names == ("const", "no", "yes", "yes", "7")
    assert_close(result.table.std_error[[0, 1, 3, 4]], sm.OLS(USED.y, regressors.iloc[:, [0, 1, 3, 4]]).fit().HC1_se)


def test_two_stage_least_squares():
    regressors, Z = sm.add_constant(USED[["x", "price"]]), X.to_numpy()
    fit = IV2SLS(USED.y, regressors, X).fit()
    solver = np.linalg.solve(Z.T @ regressors, Z.T)
    assert_close(rc.infer(fit, kind="HC0").vcov, solver * fit.resid.to_numpy() ** 2 @ solver.T)
    assert_close(rc.infer(fit, kind="const").vcov, fit.cov_params())


def test_cox_with_entries_tied_to_events_and_rlm():
    time = USED["count"] + 3
    fit = smf.phreg(
        "count ~ x + z",
        USED.assign(count=time),
        status=USED.yes.to_numpy(),
        entry=(time - USED.f + 1).to_numpy(),
        ties="efron",
    ).fit()
    assert_close(rc.models.extract(fit).bread / 357, fit.cov_params(), 1e-7)
    assert_close(rc.models.from_statsmodels(fit).bread / 357, fit.cov_params(), 1e-7)
    assert rc.infer(fit, "cluster", groups="state").names == ("x", "z")
    fit = smf.rlm("y" + RIGHT, DATA).fit()
    parts = rc.models.rlm(fit.model.exog, fit.resid, fit.scale)
    assert_close(rc.infer(fit).vcov, rc.sandwich(parts.bread, rc.meat(parts.estfun), 357))


@pytest.mark.parametrize(
    ("vcov", "options"),
    [
        ("hc", {}),
        ("hc", {"kind": "HC1"}),
        ("cluster", {"groups": "state"}),
        ("cluster", {"groups": "state", "kind": "CR1S"}),
        ("cluster", {"groups": "state", "method": "wild", "rng": 0, "draws": 199}),
        ("jackknife", {}),
        ("jackknife", {"groups": "state"}),
        ("opg", {}),
    ],
)
def test_frequency_weights_keep_the_rows(vcov, options):
    family = sm.families.Poisson()
    fit = smf.glm("count" + RIGHT, DATA, family=family, freq_weights=DATA.f).fit(tol=1e-13)
    repeated = smf.glm("count" + RIGHT, USED.loc[USED.index.repeat(USED.f)], family=family).fit(tol=1e-13)
    assert len(rc.models.extract(fit).X) == 357
    expected = rc.infer(repeated, vcov, **options).to_frame()
    np.testing.assert_allclose(rc.infer(fit, vcov, **options).to_frame(), expected, rtol=1e-7)


def test_weights_can_be_declared_as_frequencies():
    fit, repeated = smf.wls("y ~ x", DATA, weights=DATA.f).fit(), smf.ols("y ~ x", USED.loc[USED.index.repeat(USED.f)])
    assert_close(rc.infer(fit, kind="HC3", frequencies="f").vcov, repeated.fit(cov_type="HC3").cov_params())
    with pytest.raises(ValueError, match="must be the weights that the model was fitted with"):
        rc.infer(smf.ols("y ~ x", DATA).fit(), frequencies="f")
    with pytest.raises(ValueError, match="has frequencies"):
        rc.infer(fit, "newey_west", frequencies="f")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("make", [smf.ols, lambda *given: smf.glm(*given, family=sm.families.Poisson())])
def test_columns_without_an_estimate_are_nan_rows(make):
    expected = rc.infer(make("count ~ x + z", DATA).fit()).to_frame()
    found = rc.infer(make("count ~ x + I(0 * w) + z", DATA).fit())
    collinear = make("count ~ x + z + I(x - z)", DATA).fit()
    if not getattr(collinear, "converged", True):
        pytest.skip("this version of statsmodels does not converge with collinear columns")
    with pytest.warns(rc.RobustCovWarning, match=r"collinear columns, so I\(x - z\) cannot"):
        other = rc.infer(collinear)
    for result, dropped in ((found, "I(0 * w)"), (other, "I(x - z)")):
        assert result.to_frame().loc[dropped].isna().all()
        np.testing.assert_allclose(result.to_frame().drop(dropped), expected, rtol=1e-6)
        with pytest.raises(ValueError, match="could not estimate"):
            result.test(dropped)
    assert_close(found.test(lambda b: b[3] / b[1]).std_error, other.test(lambda b: b["z"] / b["x"]).std_error, 1e-6)


def test_rows_of_weight_zero_are_left_out_silently():
    family, weights = sm.families.Poisson(), USED.w * (USED.state != "s3")
    result = rc.infer(smf.glm("count ~ x", USED, family=family, var_weights=weights).fit(), "cluster", groups="state")
    rest = USED[USED.state != "s3"]
    expected = rc.infer(smf.glm("count ~ x", rest, family=family, var_weights=rest.w).fit(), "cluster", groups="state")
    np.testing.assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-6)
    assert "G = 14, 24 rows left out" in str(result)


def test_the_fit_is_unchanged_and_the_result_can_be_stored():
    fit = smf.logit("yes" + RIGHT, DATA).fit(disp=0)
    exog = copy.deepcopy(fit.model.exog)
    result = pickle.loads(pickle.dumps(rc.infer(fit, "cluster", groups="state")))
    assert (fit.model.exog == exog).all()
    assert str(result.wald(["x", "C(kind)[T.b]"])) == str(
        rc.infer(fit, "cluster", groups="state").wald(np.eye(4)[[3, 1]])
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fit", "error", "message"),
    [
        (lambda: smf.ols("y ~ x", DATA), TypeError, "not a result"),
        (lambda: sm.GLSAR(USED.y, X, 1).iterative_fit(), TypeError, "a fit of GLSAR"),
        (lambda: smf.ols("y ~ x", DATA).fit_regularized(alpha=0.1), ValueError, "fit_regularized"),
        (lambda: smf.mnlogit("level ~ x", DATA).fit_regularized(alpha=1, disp=0), ValueError, "fit_regularized"),
        (lambda: smf.poisson("count ~ x + z", DATA).fit_constrained("z = 0", disp=0), ValueError, "fit_constrained"),
    ],
)
def test_what_is_not_understood_is_refused(fit, error, message):
    with pytest.raises(error, match=message):
        rc.infer(fit())
