"""Each closed form against the derivatives of its likelihood, in the tails, and on bad input."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm

import robustcov as rc
from robustcov import models
from robustcov_conformance._dense import models as dense
from tests.helpers import any_residuals, assert_close, assert_fields, peak_bytes, regression

D = regression(60)
B = np.array([1.5, 0.1, -0.15])
POSITIVE, EVENT = np.exp(D.e / 3), (D.w > 0.8) * 1.0

pytestmark = pytest.mark.filterwarnings("ignore:the coefficients are not a solution")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def differentiated(torch, loss, params):
    X, w = torch.asarray(D.X), torch.asarray(D.w)
    parts = models.from_loss(lambda p: w * loss(X @ p[:3], p[-1]), torch.asarray(params))
    return {"estfun": parts.estfun.numpy(), "bread": parts.bread.numpy()}


GLMS = [
    *[(f, link) for f in ("binomial", "quasibinomial") for link in ("logit", "probit", "cloglog")],
    *[(f, link) for f in ("gaussian", "poisson", "gamma") for link in ("identity", "log", "inverse", "sqrt")],
    ("inverse-gaussian", "inverse-squared"),
    ("quasipoisson", "log"),
    ("negative-binomial", "log"),
]


@pytest.mark.parametrize(("family", "link"), GLMS)
def test_glm(torch, family, link):
    y, theta = EVENT if family.endswith("binomial") else POSITIVE, 2.0 if family == "negative-binomial" else None
    parts = models.glm(D.X, y, B, family=family, link=link, weights=D.w, theta=theta)
    fixed = family in ("binomial", "poisson", "negative-binomial")
    dispersion, y = 1 if fixed else parts.weights @ parts.residuals**2 / 57, torch.asarray(y)
    means = {"log": torch.exp, "logit": torch.sigmoid, "probit": torch.special.ndtr}
    mean = (dense.INVERSE_LINKS | means | {"cloglog": lambda eta: 1 - torch.exp(-torch.exp(eta))})[link]
    loss = {
        "gaussian": lambda mu: (y - mu) ** 2 / 2,
        "binomial": lambda mu: -y * mu.log() - (1 - y) * (1 - mu).log(),
        "poisson": lambda mu: mu - y * mu.log(),
        "gamma": lambda mu: y / mu + mu.log(),
        "inverse-gaussian": lambda mu: (y - mu) ** 2 / (2 * y * mu**2),
        "negative-binomial": lambda mu: (y + 2) * (mu + 2).log() - y * mu.log(),
    }[family.removeprefix("quasi")]
    expected = differentiated(torch, lambda eta, _: loss(mean(eta)) / dispersion, B)
    if link != dense.DEFAULT_LINKS.get(family, "log") or theta:
        del expected["bread"]
    assert_fields(parts, expected)


@pytest.mark.parametrize("dist", ["weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic"])
def test_survreg(torch, dist):
    y, event = torch.asarray(POSITIVE if dist in ("gaussian", "logistic") else np.log(POSITIVE)), torch.asarray(EVENT)

    def loss(eta, log_scale):
        log_scale = 0 * log_scale if dist == "exponential" else log_scale
        z = (y - eta) / log_scale.exp()
        if dist in ("weibull", "exponential"):
            density, survival = z - z.exp(), -z.exp()
        elif dist in ("lognormal", "gaussian"):
            density, survival = -(z**2) / 2, torch.special.ndtr(-z).log()
        else:
            density, survival = z - 2 * z.exp().log1p(), -z.exp().log1p()
        return -event * (density - log_scale) - (1 - event) * survival

    scale, params = (1, B) if dist == "exponential" else (0.8, np.append(B, np.log(0.8)))
    parts = models.survreg(D.X, POSITIVE, EVENT, B, scale, dist=dist, weights=D.w)
    assert_fields(parts, differentiated(torch, loss, params))


def test_tobit_with_a_limit_for_each_row(torch):
    left, y = -D.w / 2, torch.asarray(D.y)

    def loss(eta, log_scale):
        scale, low, ndtr = log_scale.exp(), torch.asarray(left), torch.special.ndtr
        inside = ((y - eta) / scale) ** 2 / 2 + log_scale
        return torch.where(
            y <= low, -ndtr((low - eta) / scale).log(), torch.where(y >= 1, -ndtr((eta - 1) / scale).log(), inside)
        )

    parts = models.tobit(D.X, D.y, B, 1.4, left=left, right=1, weights=D.w)
    assert_fields(parts, differentiated(torch, loss, np.append(B, np.log(1.4))))


@pytest.mark.parametrize("psi", ["huber", "bisquare", "hampel"])
def test_rlm(torch, psi):
    def rho(u):
        if psi == "huber":
            return torch.where(u <= 1.345, u**2 / 2, 1.345 * u)
        if psi == "bisquare":
            return -(4.685**2) / 6 * (1 - (u.clamp(max=4.685) / 4.685) ** 2) ** 3
        return torch.where(u <= 2, u**2 / 2, torch.where(u <= 4, 2 * u, -((8 - u.clamp(max=8)) ** 2) / 4))

    X, e = torch.asarray(D.X), torch.asarray(D.e)
    expected = models.from_loss(lambda b: 0.4 * rho((e - X @ b).abs() / 0.4), torch.zeros(3, dtype=X.dtype))
    assert_fields(models.rlm(D.X, D.e, 0.4, psi=psi), {"estfun": expected.estfun, "bread": expected.bread})


def test_nls(torch):
    X, e = torch.asarray(D.X), torch.asarray(D.e)
    variance = D.w @ D.e**2 / 57
    expected = differentiated(torch, lambda eta, _: (e - eta) ** 2 / (2 * variance), np.zeros(3))
    assert_fields(models.nls(X, e, weights=torch.asarray(D.w)), expected)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_scores_are_the_influence_of_case_weights(torch, ties):
    X, time, strata = torch.asarray(D.X[:, 1:]), np.ceil(POSITIVE * 4), D.g % 2

    def losses(b, w):
        terms, risk = [], w * torch.exp(X @ b)
        for stratum, moment in sorted(set(zip(strata[EVENT == 1], time[EVENT == 1], strict=True))):
            tied = np.flatnonzero((strata == stratum) & (time == moment) & (EVENT == 1))
            exposed = risk[(strata == stratum) & (time >= moment)].sum()
            for j, i in enumerate(tied):
                gone = (ties == "efron") * j / len(tied) * risk[tied].sum()
                terms.append(w[tied].mean() * (exposed - gone).log() - w[i] * X[i] @ b)
        return torch.stack(terms)

    b, w = torch.asarray(B[1:]), torch.asarray(D.w)
    parts = models.coxph(D.X[:, 1:], time, EVENT, B[1:], ties=ties, strata=strata, weights=D.w)
    expected = models.from_loss(lambda b: losses(b, w), b)
    assert_close(parts.bread / D.n, expected.bread / len(expected.estfun))
    assert_close(parts.estfun.sum(axis=0), expected.estfun.sum(axis=0))
    if ties == "breslow":
        influence = torch.func.jacrev(lambda w: -torch.func.grad(lambda b: losses(b, w).sum())(b))(w)
        assert_fields(parts, {"estfun": (influence * w).T})


def test_cox_is_blind_to_the_level_of_a_stratum(on):
    given = POSITIVE, EVENT, B[1:]
    expected = models.coxph(D.X[:, 1:], *given, strata=D.g)
    assert_fields(on(models.coxph, D.X[:, 1:] + 1e4 * D.g[:, None], *given, strata=D.g), {"bread": expected.bread})


def test_cox_memory_is_linear():
    d = regression(40_000, k=11)
    call = lambda: models.coxph(d.X[:, 1:], np.ceil(d.w * 20), d.g > 1, np.zeros(10))  # noqa: E731
    assert peak_bytes(call) < 15 * d.X.nbytes


@pytest.mark.parametrize("index", [8, 30, 200])
@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
@any_residuals
def test_far_tails_of_binary_models(on, link, index):
    offset, y = np.zeros(D.n), EVENT.copy()
    offset[:4], y[:4] = [index, index, -index, -index], [0, 1, 0, 1]
    offset[0] = min(offset[0], 30) if link == "cloglog" else offset[0]
    parts = on(models.glm, D.X, y, np.zeros(3), family="binomial", link=link, offset=offset)
    assert np.isfinite(parts.estfun).all()
    assert np.isfinite(on(rc.vcov_hc, D.X, parts.residuals, weights=parts.weights)).all()
    hazard = {"probit": float(mpmath.npdf(index) / mpmath.ncdf(-index)), "logit": 1 / (1 + np.exp(-index))}
    assert link == "cloglog" or parts.estfun[3, 0] == pytest.approx(hazard[link], rel=1e-12)


@pytest.mark.parametrize("z", [5, 40, 1e3, 1e6])
def test_a_heavily_censored_row(on, z):
    parts = on(models.survreg, np.ones(3), np.array([-1.0, 1, z]), [1, 1, 0], [0], 1, dist="gaussian")
    with mpmath.workdps(60):
        hazard = mpmath.npdf(z) / mpmath.ncdf(-z)
        bend, hazard = float(hazard * (hazard - z)), float(hazard)
    information = np.array([[2 + bend, hazard + bend * z], [hazard + bend * z, 4 + hazard * z + bend * z**2]])
    assert parts.estfun[2, 0] == pytest.approx(hazard, rel=1e-13)
    assert_close(parts.bread, 3 * np.linalg.inv(information), 1e-9)


@pytest.mark.filterwarnings("error")
def test_a_penalised_fit_warns_and_a_solution_does_not():
    model = sm.GLM(EVENT, D.X, sm.families.Binomial())
    models.glm(D.X, EVENT, model.fit().params.round(3), family="binomial")
    with pytest.warns(rc.RobustCovWarning, match="not a solution") as caught:
        models.glm(D.X, EVENT, model.fit_regularized(alpha=0.03, L1_wt=0).params, family="binomial")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.glm(D.X, 2 * EVENT, B, family="binomial"), "y must be between 0 and 1.*row 0"),
        (lambda: models.glm(D.X, -EVENT, B, family="poisson"), "y must be non-negative"),
        (lambda: models.glm(D.X, EVENT, B, family="gamma"), "y must be positive"),
        (lambda: models.glm(D.X, EVENT, -B, family="poisson", link="identity"), "the mean that coef gives"),
        (lambda: models.glm(D.X, EVENT, B, family="binomial", link="log"), "the mean that coef gives"),
        (lambda: models.glm(D.X, EVENT, B, family="negative-binomial"), "theta must be given"),
        (lambda: models.glm(D.X, EVENT, B, family="negative-binomial", theta=0), "theta must be positive"),
        (lambda: models.glm(D.X, EVENT, B[:2], family="poisson"), r"coef has shape \(2,\)"),
        (lambda: models.glm(D.X, EVENT, B * np.nan, family="poisson"), "coef has a NaN"),
        (lambda: models.glm(D.X, EVENT, B, family="poisson", weights=-D.w), "weights has a negative"),
        (lambda: models.tobit(D.X, D.y, B, -1), "scale must be positive"),
        (lambda: models.tobit(D.X, D.y, B, 1, left=1, right=0), "left must be below right"),
        (lambda: models.tobit(D.X, D.y - np.inf, B, 1), "y has a NaN, infinite"),
        (lambda: models.survreg(D.X, D.e, EVENT, B, 1), "time must be positive"),
        (lambda: models.survreg(D.X, POSITIVE, EVENT + 1, B, 1), r"event must be 0 \(censored\) or 1"),
        (lambda: models.survreg(D.X, POSITIVE, EVENT, B, 2, dist="exponential"), "scale must be 1"),
        (lambda: models.coxph(D.X * 0.1, POSITIVE, EVENT, B), "baseline hazard.*column 0"),
        (lambda: models.coxph(D.g * 0.1, POSITIVE, EVENT, [0], strata=D.g), "baseline hazard.*column 0"),
        (lambda: models.coxph(D.X[:, 1:], POSITIVE, 0 * EVENT, B[1:]), "no observed event"),
        (lambda: models.coxph(D.X[:, 1:], POSITIVE * np.nan, EVENT, B[1:]), "time has a NaN"),
        (lambda: models.rlm(D.X, D.e, 1, psi="hampel", tuning=2), "must have 3 numbers"),
        (lambda: models.rlm(D.X, D.e, 1e-9), "information matrix is singular"),
        (lambda: models.nls(D.X, 0 * D.e), "fit is perfect"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
