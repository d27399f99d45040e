"""Censored regressions y = Xβ + σ·ε: the tobit and the accelerated failure time models.

A row's log-likelihood is g(z) − δ·log σ, with z = (y − Xβ)/σ and δ = 1 if y is observed. A distribution
supplies g' and g''.
"""

import math
from collections.abc import Callable

from .._array.backend import Array, ArrayLike, namespace, zeros
from .._array.inputs import Inputs
from .._array.messages import choice, quiet
from .._array.ops import column, each, gram, join, times
from .._array.special import logistic, normal_hazards
from .._design import Design
from ._parts import (
    Parts,
    bread_from_basis,
    bread_from_curvature,
    finish_parts,
    linear_predictor,
    require_events,
)

Law = Callable[[Array, Array], tuple[Array, Array]]
"""From z, and the mask of observed rows, to g' and g''. The other rows are right-censored."""


def _gaussian(z: Array, observed: Array) -> tuple[Array, Array]:
    xp, hazard = namespace(z), normal_hazards(z)[1]
    # hazard − z cancels in the far tail, where its continued fraction is exact to rounding.
    far = z > float(xp.finfo(z.dtype).eps) ** -0.125
    safe = xp.where(far, z, 1.0)
    excess = xp.where(far, 1 / (safe + 2 / (safe + 3 / (safe + 4 / (safe + 5 / safe)))), hazard - z)
    return -xp.where(observed, z, hazard), -xp.where(observed, 1.0, hazard * excess)


def _logistic(z: Array, observed: Array) -> tuple[Array, Array]:
    below, above = logistic(z), logistic(-z)
    seen = namespace(z).astype(observed, z.dtype)
    return seen * above - below, -(1 + seen) * below * above


def _extreme_value(z: Array, observed: Array) -> tuple[Array, Array]:
    xp = namespace(z)
    return xp.astype(observed, z.dtype) - xp.exp(z), -xp.exp(z)


_DISTRIBUTIONS: dict[str, tuple[Law, bool]] = {  # the law of ε, and whether y is the log of the time
    "weibull": (_extreme_value, True),
    "exponential": (_extreme_value, True),
    "lognormal": (_gaussian, True),
    "loglogistic": (_logistic, True),
    "gaussian": (_gaussian, False),
    "logistic": (_logistic, False),
}


def _parts(inputs: Inputs, z: Array, observed: Array, slope: Array, bend: Array) -> Parts:
    """Return the parts for β and log σ, with the observed information."""
    xp, k, scale, design = inputs.xp, inputs.k, inputs["scale"], Design(inputs)
    score = -slope * z - xp.astype(observed, z.dtype)
    estfun = times(join([design.X * column(-slope / column(scale)), column(score)], axis=-1), column(design.weights))
    q, mixed = design.basis(), bend * z + slope
    cross = -gram(q, column(design.whiten(mixed)))
    corner = -each(xp.sum(times(mixed * z, design.weights), axis=-1))
    information = join([join([gram(q * column(-bend), q), cross], axis=-1), join([cross.mT, corner], axis=-1)], axis=-2)
    top = join([design.to_coef * each(scale), zeros((k, 1), z)], axis=-1)
    to_params = join([top, join([zeros((1, k), z), zeros((1, 1), z) + 1], axis=-1)], axis=-2)
    return finish_parts(inputs, estfun, bread_from_basis(inputs, to_params, information))


@quiet
def tobit(
    X: ArrayLike,
    y: ArrayLike,
    coef: ArrayLike,
    scale: ArrayLike,
    *,
    left: ArrayLike = 0,
    right: ArrayLike = math.inf,
    weights: ArrayLike | None = None,
) -> Parts:
    """Return the parts of a censored normal regression (Tobin 1958), with the observed information.

    Parameters
    ----------
    X : array, (..., n, k)
    y : array, (..., n)
        A value at or beyond a limit is censored at that limit.
    coef : array, (..., k)
    scale : number or array (...)
        The errors' standard deviation.
    left, right : number or array (..., n)
        The limits; infinite for none.
    weights : array, (..., n), optional

    Returns
    -------
    Parts
        It has k + 1 parameters: the last is log(scale).

    Examples
    --------
    >>> import robustcov as rc
    >>> parts = rc.models.tobit([1, 1, 1, 1], [0, 1, 2, 4], [1.4925], 1.8738)
    >>> rc.standard_errors(parts.bread / 4).round(2)
    array([0.98, 0.43])
    """
    inputs = Inputs(X=X, y=y, coef=coef, weights=weights)
    xp, y, scale = inputs.xp, inputs["y"], inputs.positive("scale", scale)
    left, right = inputs.limit("left", left), inputs.limit("right", right)
    inputs.require_rows("left", left < right, "must be below right")
    below, observed = y <= left, (y > left) & (y < right)
    inputs.reject(~xp.any(observed, axis=-1), "every row of y is censored: check left and right")
    z = (xp.where(below, left, xp.where(y >= right, right, y)) + 0 * y - linear_predictor(inputs)) / column(scale)
    slope, bend = _gaussian(xp.where(below, -z, z), observed)
    return _parts(inputs, z, observed, xp.where(below, -slope, slope), bend)


@quiet
def survreg(
    X: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    coef: ArrayLike,
    scale: ArrayLike,
    *,
    dist: str = "weibull",
    weights: ArrayLike | None = None,
) -> Parts:
    """Return the parts of an accelerated failure time model, log(time) = Xβ + scale·ε.

    Parameters
    ----------
    X : array, (..., n, k)
    time, event : array, (..., n)
        `event` is 1 where the time is observed, and 0 where it is right-censored.
    coef : array, (..., k)
    scale : number or array (...)
        For "weibull", one over the shape. For "exponential", 1 or None.
    dist : {"weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic"}
        The last two model the time itself, not its logarithm.
    weights : array, (..., n), optional

    Returns
    -------
    Parts
        The bread inverts the observed information. The last parameter is log(scale), except for
        "exponential", which has only the k coefficients.

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> parts = rc.models.survreg([1, 1, 1], [1, 2, 5], [1, 1, 0], [np.log(4)], 1, dist="exponential")
    >>> (parts.bread / 3).round(3)
    array([[0.5]])
    """
    dist = choice("dist", dist, _DISTRIBUTIONS)
    law, logged = _DISTRIBUTIONS[dist]
    inputs = Inputs(X=X, time=time, event=event, coef=coef, weights=weights)
    scale = inputs.positive("scale", 1.0 if scale is None and dist == "exponential" else scale)
    observed, y = require_events(inputs), inputs["time"]
    inputs.reject(~inputs.xp.any(observed, axis=-1), "event has no observed event")
    if logged:
        inputs.require_rows("time", y > 0, f"must be positive under dist={dist!r}")
    z = ((inputs.xp.log(y) if logged else y) - linear_predictor(inputs)) / column(scale)
    slope, bend = law(z, observed)
    if dist != "exponential":
        return _parts(inputs, z, observed, slope, bend)
    inputs.reject(scale != 1, "scale must be 1 under dist='exponential'")
    design = Design(inputs)
    return finish_parts(inputs, design.X * column(times(-slope, design.weights)), bread_from_curvature(design, -bend))
