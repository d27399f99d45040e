"""Generalised linear models and nonlinear least squares: weighted regressions at their solution."""

from typing import NamedTuple

from .._array.backend import Array, ArrayLike
from .._array.inputs import Inputs
from .._array.messages import choice, quiet
from .._array.ops import at_least, column, each, times
from .._design import Design
from ._links import LINKS, Mean, mean_of
from ._parts import Parts, finish_parts, linear_predictor


class _Family(NamedTuple):
    link: str
    power: int | None
    """The variance is this power of the mean; None for μ(1 − μ)."""
    dispersed: bool


_FAMILIES = {
    "gaussian": _Family("identity", 0, True),
    "binomial": _Family("logit", None, False),
    "poisson": _Family("log", 1, False),
    "gamma": _Family("inverse", 2, True),
    "inverse-gaussian": _Family("inverse-squared", 3, True),
    "negative-binomial": _Family("log", 1, False),
    "quasipoisson": _Family("log", 1, True),
    "quasibinomial": _Family("logit", None, True),
}


def _score_and_information(inputs: Inputs, family: str, mean: Mean) -> tuple[Array, Array]:
    """Return (y − μ)μ'/V and μ'²/V, and reject responses and means outside the family's range."""
    xp, y, power, mu = inputs.xp, inputs["y"], _FAMILIES[family].power, mean.value
    if power == 0:
        return (y - mu) * mean.slope, mean.slope**2
    if power is None:
        allowed, rule = (
            (y >= 0) & (y <= 1),
            "between 0 and 1 (for counts, pass proportions with the trials as weights)",
        )
        possible, score, information = (
            mu <= 1,
            y * mean.growth - (1 - y) * mean.hazard,
            mean.growth * mean.hazard,
        )
    else:
        allowed, rule = (y >= 0, "non-negative") if power == 1 else (y > 0, "positive")
        factor = mean.growth * mu ** (1 - power)
        factor = factor if inputs["theta"] is None else factor / (1 + mu / column(inputs["theta"]))
        possible, score, information = mu >= 0, (y - mu) * factor, factor * mean.slope
    inputs.require_rows("y", allowed, f"must be {rule} in the {family} family")
    possible = possible & (mu >= 0) & xp.isfinite(score)
    inputs.require_rows("the mean that coef gives", possible, f"must be in the range of the {family} family")
    return score, information


def _regression_parts(inputs: Inputs, name: str, X: Array, residuals: Array, weights: Array, dispersed: bool) -> Parts:
    """Return the parts of a weighted regression, scaled by Pearson's dispersion if it has one."""
    design = Design(inputs, name=name, X=X, weights=weights)
    estfun, bread = design.X * column(residuals * weights), inputs.n * design.unscaled_covariance()
    if dispersed:
        dispersion = inputs.xp.sum(residuals * weights * residuals, axis=-1) / design.df
        inputs.reject(dispersion == 0, "the fit is perfect, so the dispersion is zero and the scores are undefined")
        estfun, bread = estfun / each(dispersion), bread * each(dispersion)
    return finish_parts(inputs, estfun, bread, residuals, weights)


@quiet
def glm(
    X: ArrayLike,
    y: ArrayLike,
    coef: ArrayLike,
    *,
    family: str,
    link: str | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    theta: ArrayLike | None = None,
) -> Parts:
    """Return the parts of a generalised linear model, with the expected information as its bread.

    The working weights are w·μ'²/V(μ), and the working residuals (y − μ)/μ'. Pass both to any `vcov_*`
    function or test. The dispersion is 1 for binomial, poisson and negative-binomial, and otherwise
    Pearson's.

    Parameters
    ----------
    X : array, (..., n, k)
    y : array, (..., n)
        For binomial counts, the proportions, with the numbers of trials as `weights`.
    coef : array, (..., k)
    family : str
        "gaussian", "binomial", "poisson", "gamma", "inverse-gaussian", "negative-binomial",
        "quasipoisson" or "quasibinomial".
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-squared" or "sqrt". The
        default is the family's canonical link, and "log" for the negative binomial.
    weights, offset : array, (..., n), optional
    theta : number or array (...)
        For the negative binomial only, whose variance is μ + μ²/theta. It is held fixed.

    Returns
    -------
    Parts

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> parts = rc.models.glm([1, 1, 1, 1], [0, 1, 2, 5], [np.log(2)], family="poisson")
    >>> rc.vcov_hc([1, 1, 1, 1], parts.residuals, weights=parts.weights, kind="HC0").round(3)
    array([[0.219]])
    """
    family = choice("family", family, _FAMILIES)
    link = choice("link", _FAMILIES[family].link if link is None else link, LINKS)
    if (theta is None) == (family == "negative-binomial"):
        raise ValueError('theta must be given for family="negative-binomial", and for no other family')
    inputs = Inputs(X=X, y=y, coef=coef, weights=weights, offset=offset)
    if theta is not None:
        inputs.positive("theta", theta)
    eta = linear_predictor(inputs)
    inputs.reject(~inputs.xp.all(inputs.xp.isfinite(eta), axis=-1), "the linear predictor overflows")
    score, information = _score_and_information(inputs, family, mean_of(link, eta))
    # Far in a tail the weight underflows and the residual overflows. A floor keeps their product, the score.
    information = at_least(information, float(inputs.xp.finfo(inputs.dtype).smallest_normal) / inputs.eps)
    working = times(information, inputs["weights"])
    name = "X, under its working weights (which vanish where the data are separated),"
    return _regression_parts(inputs, name, inputs["X"], score / information, working, _FAMILIES[family].dispersed)


@quiet
def nls(jacobian: ArrayLike, residuals: ArrayLike, *, weights: ArrayLike | None = None) -> Parts:
    """Return the parts of a nonlinear least-squares fit, with the Gauss-Newton bread.

    Parameters
    ----------
    jacobian : array, (..., n, k)
        The derivatives of the fitted values. It takes the place of X in the `vcov_*` functions.
    residuals : array, (..., n)
        Observed minus fitted values.
    weights : array, (..., n), optional

    Returns
    -------
    Parts

    Examples
    --------
    >>> import robustcov as rc
    >>> (rc.models.nls([1, 2, 3], [1, 1, -1]).bread / 3).round(3)
    array([[0.107]])
    """
    inputs = Inputs(jacobian=jacobian, residuals=residuals, weights=weights)
    residuals = inputs["residuals"] * 1  # the result must not share memory with an input
    weights = times(inputs.xp.ones_like(residuals), inputs["weights"])
    return _regression_parts(inputs, "jacobian", inputs["jacobian"], residuals, weights, dispersed=True)
