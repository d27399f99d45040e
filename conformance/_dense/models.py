"""Models, from textbook expressions and from complex-step derivatives, which are exact to rounding."""

from collections.abc import Callable

import numpy as np
import scipy.special as special
import scipy.stats

from . import linear
from .linear import A, pseudoinverse


def _derivative(function: Callable[[A], A], x: A) -> A:
    return function(x + 1e-30j).imag / 1e-30


def _jacobian(function: Callable[[A], A], params: A) -> A:
    return np.stack([function(params + 1e-30j * row).imag / 1e-30 for row in np.eye(len(params))], axis=-1)


def _from_scores(scores: Callable[[A], A], params: A) -> dict[str, A]:
    estfun = scores(params)
    return {"estfun": estfun, "bread": len(estfun) * np.linalg.inv(-_jacobian(lambda p: scores(p).sum(axis=0), params))}


INVERSE_LINKS: dict[str, Callable[[A], A]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "inverse": lambda eta: 1 / eta,
    "inverse-squared": lambda eta: eta**-0.5,
    "sqrt": lambda eta: eta**2,
}
DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "quasibinomial": "logit",
    "gamma": "inverse",
    "inverse-gaussian": "inverse-squared",
}


def _regression(X: A, residuals: A, weights: A, estimates_dispersion: bool) -> dict[str, A]:
    dispersion = weights @ residuals**2 / (np.sum(weights > 0) - X.shape[1]) if estimates_dispersion else 1
    inverse = pseudoinverse(X * np.sqrt(weights)[:, None])
    return {
        "estfun": X * (weights * residuals)[:, None] / dispersion,
        "bread": len(X) * dispersion * inverse @ inverse.T,
        "residuals": residuals,
        "weights": weights,
    }


def glm(
    X: A, y: A, coef: A, family: str, link: A = None, weights: A = 1, offset: A = 0, theta: A = np.inf
) -> dict[str, A]:
    mean, eta = INVERSE_LINKS[link or DEFAULT_LINKS.get(family, "log")], X @ coef + offset
    mu, slope = mean(eta), _derivative(mean, eta)
    variances = {"gaussian": 1, "binomial": mu * (1 - mu), "gamma": mu**2, "inverse-gaussian": mu**3}
    variance = variances.get(family.removeprefix("quasi"), mu + mu**2 / theta)
    estimates_dispersion = family not in ("binomial", "poisson", "negative-binomial")
    return _regression(X, (y - mu) / slope, weights * slope**2 / variance, estimates_dispersion)


def nls(jacobian: A, residuals: A, weights: A = 1) -> dict[str, A]:
    return _regression(jacobian, residuals, weights * np.ones(len(residuals)), True)


def _normal_hazard(z: A) -> A:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(-z)


def _location_scale(X: A, y: A, observed: A, slope: Callable[[A], A], params: A, weights: A) -> dict[str, A]:
    """`slope` is the derivative of a row's log-likelihood in z."""

    def scores(p: A) -> A:
        scale = np.exp(p[-1]) if len(p) > X.shape[1] else 1
        z = (y - X @ p[: X.shape[1]]) / scale
        return (np.vstack([-slope(z) / scale * X.T, -slope(z) * z - observed]) * weights).T[:, : len(p)]

    return _from_scores(scores, params)


def tobit(X: A, y: A, coef: A, scale: A, left: A = 0, right: A = np.inf, weights: A = 1) -> dict[str, A]:
    def slope(z: A) -> A:
        return np.where(y <= left, _normal_hazard(-z), np.where(y >= right, -_normal_hazard(z), -z))

    observed = (y > left) & (y < right)
    return _location_scale(X, np.clip(y, left, right), observed, slope, np.append(coef, np.log(scale)), weights)


def survreg(X: A, time: A, event: A, coef: A, scale: A, dist: str = "weibull", weights: A = 1) -> dict[str, A]:
    def slope(z: A) -> A:
        if dist in ("weibull", "exponential"):
            return event - np.exp(z)
        if dist in ("lognormal", "gaussian"):
            return np.where(event, -z, -_normal_hazard(z))
        return event - (1 + event) / (1 + np.exp(-z))

    params = coef if dist == "exponential" else np.append(coef, np.log(scale))
    return _location_scale(X, time if dist in ("gaussian", "logistic") else np.log(time), event, slope, params, weights)


def coxph(
    X: A,
    time: A,
    event: A,
    coef: A,
    ties: str = "efron",
    strata: A = 0,
    weights: A = 1,
    offset: A = 0,
    entry: A = -np.inf,
) -> dict[str, A]:
    n, k = X.shape
    w, strata, risk = weights * np.ones(n), np.broadcast_to(strata, n), np.exp(X @ coef + offset)
    has_event, residuals, information = (event == 1) & (w > 0), np.zeros((n, k)), np.zeros((k, k))
    for stratum, event_time in set(zip(strata[has_event], time[has_event], strict=True)):
        tied = has_event & (strata == stratum) & (time == event_time)
        for j in range(tied.sum()):
            at_risk = (strata == stratum) & (entry < event_time) & (event_time <= time)
            exposed = risk * at_risk * (1 - tied * (ties == "efron") * j / tied.sum())
            share = w * exposed / (w @ exposed)
            centred = X - share @ X
            residuals += (tied / tied.sum() - w[tied].mean() * exposed / (w @ exposed))[:, None] * centred
            information += w[tied].mean() * centred.T * share @ centred
    return {"estfun": w[:, None] * residuals, "bread": n * np.linalg.inv(information)}


def rlm(X: A, residuals: A, scale: A, psi: str = "huber", tuning: A = None) -> dict[str, A]:
    def function(u: A) -> A:
        size, sign = np.abs(u.real), np.sign(u.real)
        if psi == "huber":
            return np.where(size <= (tuning or 1.345), u, sign * (tuning or 1.345))
        if psi == "bisquare":
            return np.where(size <= (tuning or 4.685), u * (1 - (u / (tuning or 4.685)) ** 2) ** 2, 0)
        a, b, c = tuning or (2, 4, 8)
        return np.select([size <= a, size <= b, size <= c], [u, a * sign, a * (c * sign - u) / (c - b)], 0)

    return _from_scores(lambda shift: X * function((residuals - X @ shift) / scale)[:, None], np.zeros(X.shape[1]))


def quantile(X: A, y: A, coef: A, quantile: float = 0.5, bandwidth: A = None, weights: A = None) -> dict[str, A]:
    w, e, normal = np.ones(len(X)) if weights is None else weights, y - X @ coef, scipy.stats.norm
    spread, z = min(e[w > 0].std(ddof=1), scipy.stats.iqr(e[w > 0]) / 1.34), normal.ppf(quantile)
    b = (
        np.sum(w > 0) ** (-1 / 3)
        * normal.ppf(0.975) ** (2 / 3)
        * (1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    )
    while not b < quantile < 1 - b:
        b /= 2
    h = spread * (normal.ppf(quantile + b) - normal.ppf(quantile - b)) if bandwidth is None else bandwidth
    root = pseudoinverse(X * np.sqrt(w * normal.pdf(e / h) / h)[:, None])
    return {"estfun": X * (w * (quantile - (e <= 1e-5 * spread)))[:, None], "bread": len(X) * root @ root.T}


def from_loss(X: A, y: A, params: A) -> dict[str, A]:
    """The suite's loss is that of a Poisson regression."""
    return _from_scores(lambda b: X * (y - np.exp(X @ b))[:, None], params)


def from_estimating_function(X: A, instruments: A, y: A, params: A) -> dict[str, A]:
    """The suite's estimator is that of instrumental variables."""
    estfun = instruments * (y - X @ params)[:, None]
    return {"estfun": estfun, "bread": len(X) * np.linalg.inv(instruments.T @ X)}


def from_statsmodels(X: A, y: A) -> dict[str, A]:
    """The suite's fit is by ordinary least squares."""
    return glm(X, y, pseudoinverse(X) @ y, "gaussian")


def extract(X: A, y: A) -> dict[str, A]:
    """The suite's fit is by least squares."""
    return linear.least_squares(X, y)


def stack(X: A, residuals: A, coef: A) -> dict[str, A]:
    """The suite's second model has twice the outcome."""
    return {"estfun": 2 * linear.estfun(X, residuals), "bread": linear.bread(X)}
