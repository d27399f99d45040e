"""Tests whose reference distribution allows for the noise in a robust standard error."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

from .._backend import tiling, tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import entry_point, group_count, row_dot, squared_norms
from .._backend.ops import blocks, column, divide_or_zero, per_matrix
from .._backend.products import long_sum
from .._covariance import cluster, hc
from .._data.arguments import coefficients
from .._data.call import Call
from .._data.labels import Labels, one_way
from .._data.options import choice, significance
from .._design.design import Design
from .._design.leverage import Request, adjust
from .._design.regression import regression_with
from .hypothesis import Hypotheses, Reference, contrasts, finish_table, unit_directions
from .quadratic import QuadraticForm
from .references import METHODS, TABULATED, Variance
from .results import CoefTable
from .spectrum import MOST_NODES

ClusterMethod: TypeAlias = Literal["normal", "t", "satterthwaite", "saddlepoint", "exact"]
HCMethod: TypeAlias = ClusterMethod | Literal["kauermann-carroll", "kauermann-carroll-ci", "rothenberg"]
Variances: TypeAlias = Literal["model", "empirical"]


def _contrast_elements(call: Call, method: str, per_unit: int, units: int) -> int:
    """Return the memory that one contrast takes, with so many numbers for each row or cluster."""
    matrices = MOST_NODES if method in TABULATED else 2
    return math.prod(call.batch) * (per_unit * units + matrices * call.k**2)


def _table(
    design: Design,
    tested: Hypotheses,
    method: str,
    alpha: float,
    at_once: int,
    variance_of: Callable[[Array], Variance],
) -> CoefTable[Any]:
    """Test the contrasts, `at_once` at a time, with the variances that `variance_of` gives for directions."""
    call, xp, diagnostics = design.call, design.call.xp, design.diagnostics
    directions, lengths = unit_directions(design, tested.matrix)
    parts = []
    for chunk in blocks(directions.shape[-2], at_once):
        variance = variance_of(directions[..., chunk, :])
        std_error = xp.sqrt(variance.estimate) * lengths[..., chunk]
        t = diagnostics.with_batch_shape(xp.abs(tested.distance[..., chunk] / std_error), 1)
        blind = variance.form._replace(variances=None).trace() < tolerances.unit_leverage(call.eps)
        blind = blind if variance.form.variances is None else blind | (variance.estimate == 0)
        found = METHODS[method](variance, t, alpha)
        parts.append([std_error, blind, *(xp.where(blind, math.nan, field) for field in found)])
    std_error, blind, df, p_value, critical = (xp.concat(field, axis=-1) for field in zip(*parts, strict=True))
    diagnostics.require_finite(std_error, 1)
    diagnostics.advise_at(
        blind,
        "contrast",
        "the residuals hold no information on the variance of {}, so the test is NaN: "
        "it rests on rows or clusters that are fitted exactly",
    )
    if method == "rothenberg":
        diagnostics.advise_at(
            (xp.isnan(p_value) | xp.isnan(critical)) & xp.isfinite(df),
            "contrast",
            "Rothenberg's critical value turns down before it reaches |T| or the level for {}, "
            'so the p-value or the interval is NaN: choose variance="model" or another method',
        )
    return finish_table(call, tested, Reference(std_error, df, p_value, critical, critical))


def _omega(design: Design, kind: str, q: Array) -> Array:
    """Return ω, which is zero in the rows that are absent."""
    xp = design.call.xp
    if kind in hc.LEVERAGE_KINDS:
        return hc.root_omega(design, kind, squared_norms(q), design.parameters) ** 2
    present = xp.ones_like(q[..., 0]) if design.weights is None else xp.astype(design.weights != 0, q.dtype)
    return present * column(design.n / design.df) if kind == "HC1" else present


@entry_point
def hc_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    *,
    kind: hc.Kind = "HC2",
    method: HCMethod = "satterthwaite",
    variance: Variances = "model",
    weights: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
) -> CoefTable[ArrayT]:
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
    kind, method, alpha = choice("kind", kind, hc.KINDS), choice("method", method, METHODS), significance(level)
    is_empirical = choice("variance", variance, get_args(Variances)) == "empirical"
    if is_empirical and method == "exact":
        raise ValueError('method="exact" assumes equal error variances: pass variance="model"')
    fit, (beta,) = regression_with(X, residuals, weights, coefficients("coef", coef))
    call, tested, design = fit.call, contrasts(fit.call, beta, contrast, null), fit.design(for_leverage=True)
    q, squares = design.basis(), design.whiten(fit.residuals)[..., None, :] ** 2
    omega = _omega(design, kind, q)
    variances = divide_or_zero(squares, column(long_sum(squares) / call.n)) if is_empirical else None

    def variance_of(directions: Array) -> Variance:
        g = directions @ q.mT
        d = omega[..., None, :] * (call.xp.ones_like(g) / per_matrix(design.df) if kind == "const" else g**2)
        form = QuadraticForm(d, q[..., None, :, :], variances)
        return Variance(row_dot(d, squares), form, column(design.df), g, omega)

    per_row = call.k if is_empirical or method in TABULATED else 1
    at_once = tiling.items_per_tile(_contrast_elements(call, method, per_row, call.n), 2)
    return _table(design, tested, method, alpha, at_once, variance_of)


@entry_point
def cluster_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: Labels,
    *,
    kind: cluster.Kind = "CR2",
    method: ClusterMethod = "satterthwaite",
    weights: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
) -> CoefTable[ArrayT]:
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
    kind, method = choice("kind", kind, cluster.KINDS), choice("method", method, get_args(ClusterMethod))
    alpha = significance(level)
    fit, (beta,) = regression_with(X, residuals, weights, coefficients("coef", coef))
    call, tested, partition = fit.call, contrasts(fit.call, beta, contrast, null), one_way(fit.call, groups)
    design = fit.design(for_leverage=True)
    clusters = cluster.require_clusters(call, group_count(fit.X, partition, design.weights))
    factor = column(cluster.correction(kind, clusters, design.n, design.df))

    def variance_of(directions: Array) -> Variance:
        request = Request(cluster.POWERS.get(kind, 0), directions)
        adjusted = adjust(design, design.whiten(fit.residuals), partition, request)
        form = QuadraticForm.of_clusters(adjusted.norms[..., 0].mT, call.xp.moveaxis(adjusted.loadings, -3, -2))
        estimate = factor * squared_norms(directions @ adjusted.scores.mT)
        return Variance(estimate, form._replace(d=form.d * column(factor)), column(clusters - 1))

    at_once = tiling.items_per_tile(_contrast_elements(call, method, call.k, partition.size), 8)
    return _table(design, tested, method, alpha, at_once, variance_of)
