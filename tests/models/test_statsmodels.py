import numpy as np
import pytest
import statsmodels.api as sm

import robustcov as rc
from robustcov import models
from tests.helpers import assert_close, assert_fields, regression

D = regression(200)
COUNTS, YES = D.rng.negative_binomial(2, 2 / (2 + np.exp(1 + D.X[:, 1] / 3))), (D.y > 0) * 1.0
POSITIVE, F, L = np.exp(D.y / 3), sm.families, sm.families.links

MODELS = {
    "OLS": lambda: sm.OLS(D.y, D.X),
    "WLS": lambda: sm.WLS(D.y, D.X, D.w),
    "Logit": lambda: sm.Logit(YES, D.X, offset=D.w),
    "Probit": lambda: sm.Probit(YES, D.X),
    "Poisson": lambda: sm.Poisson(COUNTS, D.X, exposure=D.w),
    "NegativeBinomial": lambda: sm.NegativeBinomial(COUNTS, D.X, offset=D.w / 9),
    "NB1": lambda: sm.NegativeBinomial(COUNTS, D.X, loglike_method="nb1"),
    "GLM poisson": lambda: sm.GLM(COUNTS, D.X, F.Poisson(), exposure=D.w, offset=D.w / 9),
    "GLM gamma": lambda: sm.GLM(POSITIVE, D.X, F.Gamma(L.Log()), var_weights=D.w),
    "GLM gaussian": lambda: sm.GLM(POSITIVE, D.X, F.Gaussian(L.Log())),
    "GLM trials": lambda: sm.GLM(np.column_stack([COUNTS, D.g + 1]), D.X, F.Binomial(L.CLogLog())),
    "GLM tweedie": lambda: sm.GLM(COUNTS, D.X, F.Tweedie(var_power=1.5)),
}


def fit(name, **options):
    return MODELS[name]().fit(**options)


@pytest.mark.parametrize("name", MODELS)
def test_hc0_and_clusters_equal_statsmodels_own(name):
    robust, clustered = fit(name, cov_type="HC0"), fit(name, cov_type="cluster", cov_kwds={"groups": D.g})
    for results in (fit(name), robust, clustered):
        parts = models.from_statsmodels(results)
        assert_close(rc.sandwich(parts.bread, rc.meat(parts.estfun), D.n), robust.cov_params(), 1e-7)
        assert_close(rc.sandwich(parts.bread, rc.meat_cluster(parts.estfun, D.g), D.n), clustered.cov_params(), 1e-7)
        if parts.weights is not None:
            assert_close(rc.vcov_hc(D.X, parts.residuals, weights=parts.weights, kind="HC0"), robust.cov_params(), 1e-7)


@pytest.mark.parametrize("name", ["WLS", "Probit", "NegativeBinomial", "GLM poisson"])
def test_the_bread_is_the_usual_covariance(name):
    assert_close(models.from_statsmodels(fit(name, cov_type="HC0")).bread / D.n, fit(name).cov_params(), 1e-4)


def test_frequency_weights_repeat_rows():
    results = sm.GLM(COUNTS, D.X, F.Poisson(), freq_weights=D.g + 1).fit(cov_type="HC0")
    with pytest.warns(rc.RobustCovWarning, match="freq_weights, so each of its rows is repeated"):
        parts = models.from_statsmodels(results)
    assert_close(rc.sandwich(parts.bread, rc.meat(parts.estfun), (D.g + 1).sum()), results.cov_params(), 1e-7)


@pytest.mark.parametrize(("norm", "psi"), [("HuberT", "huber"), ("TukeyBiweight", "bisquare"), ("Hampel", "hampel")])
def test_rlm(norm, psi):
    results = sm.RLM(D.y, D.X, getattr(sm.robust.norms, norm)()).fit()
    expected = models.rlm(D.X, results.resid, results.scale, psi=psi)
    assert_fields(models.from_statsmodels(results), {"estfun": expected.estfun, "bread": expected.bread})


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_phreg(ties):
    model = sm.PHReg(np.ceil(POSITIVE * 9), D.X[:, 1:], D.w > 0.8, strata=D.g % 2, offset=D.w, ties=ties)
    parts = models.from_statsmodels(model.fit(groups=D.t))
    assert_close(parts.bread / D.n, model.fit().cov_params(), 1e-8)


def test_other_results_say_what_to_pass():
    for results in (sm.GLSAR(D.y, D.X).fit(), sm.OLS(D.y, D.X), None):
        with pytest.raises(TypeError, match=r"OLS, WLS, GLM.*from_loss"):
            models.from_statsmodels(results)


def test_the_advice_for_other_estimators_is_their_own():
    from statsmodels.sandbox.regression.gmm import IV2SLS

    for model, advice in [
        (sm.GLS(D.y, D.X, D.w), "infer"),
        (IV2SLS(D.y, D.X, D.X), "infer"),
    ]:
        with pytest.raises(TypeError, match=advice) as caught:
            models.from_statsmodels(model.fit())
        assert "from_loss" not in str(caught.value)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("GLM poisson", "fit_constrained", {"constraints": "x1 = 0.3"}),
        ("Poisson", "fit_constrained", {"constraints": "x2 = 0", "disp": 0}),
        ("OLS", "fit_regularized", {"alpha": 1e-5}),
        ("OLS", "fit_regularized", {"alpha": 0.1, "refit": True}),
        ("Probit", "fit_regularized", {"alpha": 1e-5, "disp": 0}),
    ],
)
def test_restricted_fits_are_refused_by_name(name, method, options):
    with pytest.raises(ValueError, match=f"comes from {method}"):
        models.from_statsmodels(getattr(MODELS[name](), method)(**options))
