"""Tests whose reference distribution allows for the noise in a robust standard error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._array.backend import Array, ArrayLike, detach, on_host
from .._array.distributions import t_test
from .._array.groups import group_count
from .._array.inputs import Inputs
from .._array.labels import one_way
from .._array.messages import choice, located, quiet, significance, warn
from .._array.ops import TILE, blocks, column, each, gram, ratio, row_dot
from .._covariance import cluster, hc
from .._covariance.leverage import POWERS, adjust
from .._design import Design
from . import methods
from .hypothesis import add_hypotheses, estimates, finish_table, unit_directions
from .quadratic import QuadraticForm, empirical_df
from .results import CoefTable
from .spectrum import tabulate

_CLUSTER_METHODS = ("normal", "t", "satterthwaite", "saddlepoint", "exact")
_HC_METHODS = (*_CLUSTER_METHODS, "kauermann-carroll", "kauermann-carroll-ci", "rothenberg")


class _Variance(NamedTuple):
    """The variance estimates of some contrasts, scaled so that g'g = 1, and what is known of their law."""

    estimate: Array
    form: QuadraticForm
    g: Array = None
    omega: Array = None


def _rothenberg_terms(variance: _Variance, trace: Array) -> tuple[Array, Array]:
    form, g = variance.form, variance.g
    if form.variances is None:
        return 0 * trace, trace - 1
    scaled = g * form.variances
    f = scaled - (form.u @ gram(form.u, column(scaled)))[..., 0]
    true = row_dot(g, scaled)
    return row_dot(form.d, f**2) / true**2, trace / true - 1


def _refer(inputs: Inputs, method: str, alpha: float, t: Array, variance: _Variance, residual_df: Array) -> list[Array]:
    """Return the degrees of freedom, p-values and critical values of the statistics |T|."""
    form, zero = variance.form, inputs.xp.zeros_like(t)
    if method in ("normal", "t"):
        df = zero + (math.inf if method == "normal" else residual_df)
    else:
        df = form.satterthwaite() if form.variances is None else empirical_df(form, variance.omega)
    if method in ("normal", "t", "satterthwaite"):
        return [df + zero, *t_test(t, df, alpha)]

    parameters: tuple[Array, ...]
    if method == "kauermann-carroll":
        parameters = (df,)
    elif method == "kauermann-carroll-ci":
        parameters = (df, residual_df)
    elif method == "rothenberg":
        parameters = (df, *_rothenberg_terms(variance, form.trace()))
    elif method == "saddlepoint":
        parameters = (tabulate(form, detach(form.trace()), t**2),)
    else:
        bias = detach(form.trace())
        parameters = (tabulate(form, bias, t**2 * bias), bias)
    reference = getattr(methods, method.replace("-", "_"))

    def evaluate(t: Any, *values: Any) -> Any:
        return np.stack(np.broadcast_arrays(*reference(t, alpha, *values)))

    both = on_host(evaluate, (2, *t.shape), t, *parameters)
    return [df + zero, both[0, ...], both[1, ...]]


def _at_once(inputs: Inputs, method: str, units: int, elements: int) -> int:
    """Return how many contrasts fit in about that many elements. A table has a k x k matrix at each of its nodes."""
    matrices = 24 if method in ("saddlepoint", "exact") else 2
    return elements // max(math.prod(inputs.batch) * inputs.k * (units + matrices * inputs.k), 1)


def _table(
    design: Design,
    method: str,
    alpha: float,
    residual_df: Array,
    at_once: int,
    variance_of: Callable[[Array], _Variance],
) -> CoefTable:
    """Test the call's contrasts, `at_once` at a time, with the variances that `variance_of` gives for directions."""
    inputs, xp = design.inputs, design.inputs.xp
    directions, lengths = unit_directions(design)
    _, distance = estimates(inputs)
    parts = []
    for chunk in blocks(directions.shape[-2], at_once):
        variance = variance_of(directions[..., chunk, :])
        std_error = xp.sqrt(variance.estimate) * lengths[..., chunk]
        t = inputs.blank(xp.abs(distance[..., chunk] / std_error), 1, None)
        blind = variance.form._replace(variances=None).trace() < hc.unit_tolerance(t)
        blind = blind if variance.form.variances is None else blind | (variance.estimate == 0)
        found = _refer(inputs, method, alpha, t, variance, column(residual_df))
        parts.append([std_error, blind, *(xp.where(blind, math.nan, field) for field in found)])
    std_error, blind, df, p_value, critical = (xp.concat(field, axis=-1) for field in zip(*parts, strict=True))
    failed = inputs.verdict((distance, 1), (std_error, 1))
    if contrasts := located(blind, "contrast"):
        warn(
            f"the residuals hold no information on the variance of {contrasts}, so the test is NaN: "
            "it rests on rows or clusters that are fitted exactly"
        )
    if method == "rothenberg":
        lost = (xp.isnan(p_value) | xp.isnan(critical)) & xp.isfinite(df)
        if contrasts := located(lost if failed is None else lost & ~column(failed), "contrast"):
            warn(
                f"Rothenberg's critical value turns down before it reaches |T| or the level for {contrasts}, "
                'so the p-value or the interval is NaN: choose variance="model" or another method'
            )
    return finish_table(inputs, failed, std_error, df, p_value, critical, critical)


@quiet
def hc_test(
    X: ArrayLike,
    residuals: ArrayLike,
    coef: ArrayLike,
    *,
    kind: str = "HC2",
    method: str = "satterthwaite",
    variance: str = "model",
    weights: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
) -> CoefTable:
    """Test coefficients with HC standard errors when there are few rows, or some have high leverage.

    The variance estimate is a quadratic form in the errors, and each method approximates the law of the
    statistic from it (Bell and McCaffrey 2002; Pustejovsky and Furman). No n x n matrix is formed.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    coef : array, (..., k)
    kind : str
        One of the kinds of `vcov_hc`.
    method : str
        "satterthwaite", "normal", "t", "kauermann-carroll", "kauermann-carroll-ci", "rothenberg",
        "saddlepoint", or "exact", which is exact for normal errors of equal variance.
    variance : {"model", "empirical"}
        Whether the approximation assumes equal error variances, or takes the squared residuals for them.
        The empirical degrees of freedom take n² time.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    contrast, null, level
        As in `coef_test`.

    Returns
    -------
    CoefTable
        `df` is infinite for "normal", n − k for "t", and otherwise Satterthwaite's.

    Examples
    --------
    >>> import robustcov as rc
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 9]]
    >>> fit = rc.least_squares(X, [1, 3, 2, 6, 8])
    >>> rc.hc_test(X, fit.residuals, fit.coef).df.round(2)
    array([2.55, 1.42])
    """
    kind, method, alpha = (
        choice("kind", kind, hc.KINDS),
        choice("method", method, _HC_METHODS),
        significance(level),
    )
    empirical = choice("variance", variance, ("model", "empirical")) == "empirical"
    if empirical and method == "exact":
        raise ValueError('method="exact" assumes equal error variances: pass variance="model"')
    inputs = Inputs(X=X, residuals=residuals, coef=coef, weights=weights)
    add_hypotheses(inputs, contrast, null)
    xp, design = inputs.xp, Design(inputs, tight=True)
    q, squares = design.basis(), design.whiten(inputs["residuals"])[..., None, :] ** 2
    omega = xp.ones_like(q[..., 0]) if design.weights is None else xp.astype(design.weights != 0, q.dtype)
    if kind in hc.LEVERAGE_KINDS:
        omega = hc.leverage_factors(inputs, kind, row_dot(q, q), design.n, inputs.k) ** 2
    elif kind == "HC1":
        omega = omega * column(design.n / design.df)
    variances = ratio(squares, xp.mean(squares, axis=-1, keepdims=True)) if empirical else None

    def variance_of(directions: Array) -> _Variance:
        g = directions @ q.mT
        d = omega[..., None, :] * (xp.ones_like(g) / each(design.df) if kind == "const" else g**2)
        return _Variance(row_dot(d, squares), QuadraticForm(d, q[..., None, :, :], variances), g, omega)

    at_once = _at_once(inputs, method, inputs.n, 2 * TILE)
    return _table(design, method, alpha, design.df, at_once, variance_of)


@quiet
def cluster_test(
    X: ArrayLike,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: ArrayLike,
    *,
    kind: str = "CR2",
    method: str = "satterthwaite",
    weights: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
) -> CoefTable:
    """Test coefficients with cluster-robust standard errors when clusters are few or lopsided.

    The default is the test of Bell and McCaffrey (2002). X may hold cluster fixed effects, and the cost is
    linear in n for clusters of any size.

    Parameters
    ----------
    X, residuals, coef, weights, contrast, null, level
        As in `hc_test`.
    groups : labels, (n,)
        One labelling.
    kind : str
        One of the kinds of `vcov_cluster`.
    method : {"satterthwaite", "normal", "t", "saddlepoint", "exact"}

    Returns
    -------
    CoefTable
        `df` is infinite for "normal", G − 1 for "t", and otherwise Satterthwaite's.

    Examples
    --------
    >>> import robustcov as rc
    >>> fit = rc.least_squares([1] * 6, [1, 3, 2, 6, 8, 4])
    >>> rc.cluster_test([1] * 6, fit.residuals, fit.coef, list("aabbcc")).df.round(2)
    array([2.])
    """
    kind, method = choice("kind", kind, cluster.KINDS), choice("method", method, _CLUSTER_METHODS)
    alpha = significance(level)
    inputs = Inputs(X=X, residuals=residuals, coef=coef, weights=weights)
    add_hypotheses(inputs, contrast, null)
    xp, e, partition = inputs.xp, inputs["residuals"], one_way(inputs, groups)
    design = Design(inputs, tight=True)
    clusters = cluster.require_clusters(inputs, group_count(partition, design.weights, e))
    factor = column(cluster.correction(inputs, kind, clusters, design.n))

    def variance_of(directions: Array) -> _Variance:
        adjusted = adjust(design, e, partition, POWERS.get(kind, 0), directions)
        form = QuadraticForm.of_clusters(adjusted.norms[..., 0].mT, xp.moveaxis(adjusted.loadings, -3, -2))
        scores = directions @ adjusted.scores.mT
        return _Variance(factor * row_dot(scores, scores), form._replace(d=form.d * column(factor)))

    at_once = _at_once(inputs, method, partition.size, 8 * TILE)
    return _table(design, method, alpha, clusters - 1, at_once, variance_of)
