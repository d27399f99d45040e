"""Fits for which no sandwich holds."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from array_api_compat import array_namespace

import robustcov as rc
from robustcov import models
from robustcov.models._smoothness import has_kink
from tests.helpers import regression

D = regression(200)
FEW = 1.0 * (np.arange(200) < 30)
X = np.column_stack([D.X[:, :2], FEW])
COUNTS = D.rng.poisson(np.exp(0.3 * D.X[:, 1])) * (1 - FEW)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("steps", [12, 25])
def test_separation_is_named(family, steps):
    y = COUNTS if family == "poisson" else 1.0 * (COUNTS > 0)
    fit = sm.GLM(y, X, getattr(sm.families, family.title())()).fit(maxiter=steps)
    for call in (lambda: models.glm(X, y, fit.params, family=family), lambda: models.from_statsmodels(fit)):
        with pytest.warns(
            rc.RobustCovWarning, match=r"separated.* parameter 2( \('x2'\))? would be infinite"
        ) as caught:
            call()
        assert sum(warning.category is rc.RobustCovWarning for warning in caught) == 1


def test_a_group_without_events_is_separation():
    time, event = D.w, 1 - FEW
    coef = sm.PHReg(time[30:], X[30:, 1:2]).fit().params[0]
    with pytest.warns(rc.RobustCovWarning, match="separated.* parameter 1 would be infinite"):
        models.coxph(X[:, 1:], time, event, [coef, -15])


def quantile_fit(tau):
    return sm.QuantReg(D.y, D.X).fit(q=tau).params


@pytest.mark.parametrize("tau", [0.5, 0.8])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_a_kink_or_a_step_is_refused(on, tau, ridge):
    def by_loss(X, y, coef):
        xp = array_namespace(X)
        return models.from_loss(lambda b: xp.abs(y - X @ b) / 2 + (tau - 0.5 + ridge * (y - X @ b)) * (y - X @ b), coef)

    def by_scores(X, y, coef):
        xp = array_namespace(X)
        psi = lambda e: tau - xp.astype(e <= 0, e.dtype) + ridge * e  # noqa: E731
        return models.from_estimating_function(lambda b: X * psi(y - X @ b)[:, None], coef)

    with pytest.raises(ValueError, match="loss has a kink"):
        on(by_loss, D.X * [1, 1e4, 1e-3], D.y, quantile_fit(tau) / [1, 1e4, 1e-3])
    with pytest.raises(ValueError, match="psi has a step"):
        on(by_scores, D.X, D.y, quantile_fit(tau))


def test_the_median_of_an_even_sample_has_a_kink_nearby():
    y = D.y[:40].astype("f4")
    with pytest.raises(ValueError, match="loss has a kink"):
        models.from_loss(lambda b: abs(y - b[0]), np.median(y, keepdims=True))


@pytest.mark.filterwarnings("ignore:the coefficients are not a solution")
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_sharp_but_smooth_is_not_refused(dtype):
    torch = pytest.importorskip("torch")
    X, y, coef = (torch.asarray(a.astype(dtype)) for a in (D.X, D.y + 2000, D.coef + np.array([2000, 0, 0])))
    for parts in (
        models.from_loss(lambda b: torch.nn.functional.huber_loss(X @ b, y, reduction="none"), coef),
        models.from_loss(lambda b: torch.sqrt((y - X @ b) ** 2 + 0.01), coef),
        models.from_estimating_function(lambda b: X * (y - X @ b).clamp(-1, 1)[:, None], coef),
    ):
        assert (parts.bread.diagonal() > 0).all()


@pytest.mark.filterwarnings("ignore:the coefficients are not a solution")
@pytest.mark.parametrize(
    "call",
    [
        lambda w: models.glm(D.X, COUNTS, np.zeros(3), family="poisson", weights=w),
        lambda w: models.nls(D.X, D.e, weights=w),
        lambda w: models.tobit(D.X, D.y, D.coef, 1, weights=w),
        lambda w: models.survreg(D.X, D.w, 1 - FEW, np.zeros(3), 1, weights=w),
        lambda w: models.coxph(D.X[:, 1:], D.w, 1 - FEW, np.zeros(2), weights=w),
    ],
)
def test_zero_weights_warn_as_in_estfun(call):
    with pytest.warns(rc.RobustCovWarning, match="the weight is zero in row 5. The meat_"):
        call(1.0 * (np.arange(200) != 5))


@pytest.mark.parametrize("columns", [[0, 1, 2], [1, 0, 2], [1, 2, 0], [0]])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_an_unidentified_cox_covariate_in_any_column(columns, dtype):
    X = np.column_stack([FEW, D.X[:, 1:]])[:, columns].astype(dtype)
    with pytest.raises(ValueError, match="information matrix is singular"):
        models.coxph(X, np.where(FEW, 0.1, D.w).tolist(), (1 - FEW).tolist(), [0] * len(columns))


def test_separation_names_the_column_after_one_that_was_dropped():
    data = pd.DataFrame({"y": 1.0 * (COUNTS > 0), "x": X[:, 1], "twice": 2 * X[:, 1], "rare": X[:, 2]})
    fit = sm.GLM(data.y, sm.add_constant(data.iloc[:, 1:]), sm.families.Binomial()).fit(maxiter=12)
    with pytest.warns(rc.RobustCovWarning) as caught:
        models.extract(fit)
    assert any("separated" in str(each.message) and "'rare'" in str(each.message) for each in caught)
    assert fit.model.exog_names == ["const", "x", "twice", "rare"]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning", "ignore::RuntimeWarning")
def test_a_dispersion_of_zero_is_no_separation():
    rng = np.random.default_rng(6)  # a binomial has less variance than its mean
    fit = sm.NegativeBinomial(rng.binomial(6, 0.3, 300), sm.add_constant(rng.normal(size=300))).fit(disp=0)
    with pytest.warns(rc.RobustCovWarning, match="'alpha'.* is at the edge of its range"):
        models.extract(fit)


def test_a_direction_that_the_fitter_cut_off_is_named():
    X = D.X * [1, 1, 1e17]
    with pytest.warns(rc.RobustCovWarning, match="found the rank 1 where 3 columns are independent.*rescale"):
        models.extract(sm.OLS(D.y, X).fit())


@pytest.mark.parametrize("sharpness", [30, 300, 1000])
def test_a_sharp_but_smooth_bend_is_no_kink_in_float32(sharpness):
    X, y = D.X.astype(np.float32), D.y.astype(np.float32)
    params = D.coef.astype(np.float32)
    scores = X * D.e[:, None].astype(np.float32)
    assert not has_kink(lambda b: np.logaddexp(0, sharpness * (y - X @ b)) / sharpness, params, scores)
    assert has_kink(lambda b: np.abs(y - X @ b), params, scores)
