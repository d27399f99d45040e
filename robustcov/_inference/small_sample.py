"""Tests whose reference distribution allows for the noise in a robust standard error."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._backend import tiling, tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import entry_point, group_count, row_dot, squared_norms
from .._backend.ops import blocks, column, divide_or_zero, per_matrix
from .._backend.products import long_sum, stacked_rows
from .._covariance import cluster, hc
from .._covariance.trust import Units, clusters_of
from .._data.call import Call
from .._data.labels import Labels, one_way
from .._data.options import choice, significance
from .._design.design import Design
from .._design.leverage import Request
from .._design.regression import Regression, Specification, fitted_regression
from .hypothesis import Contrast, Hypotheses, Reference, contrasts, finish_table
from .quadratic import QuadraticForm
from .references import METHODS, TABULATED, Variance
from .results import CoefTable
from .screening import has_singular_cluster, may_be_blind, untestable
from .spectrum import MOST_NODES

ClusterMethod: TypeAlias = Literal["normal", "t", "satterthwaite", "saddlepoint", "exact"]
HCMethod: TypeAlias = ClusterMethod | Literal["kauermann-carroll", "kauermann-carroll-ci", "rothenberg"]
Variances: TypeAlias = Literal["model", "empirical"]


def _contrast_elements(call: Call, method: str, per_unit: int, units: int) -> int:
    """Return the memory that one contrast takes, with so many numbers for each row or cluster."""
    matrices = MOST_NODES if method in TABULATED else 2
    return math.prod(call.batch) * (per_unit * units + matrices * call.k**2)


class _Estimator(NamedTuple):
    variance_of: Callable[[Array, Array], Variance]
    """From residuals and unit directions."""
    units: Units
    at_once: int
    """How many contrasts fit in memory."""


def _table(
    fit: Regression, design: Design, tested: Hypotheses, estimator: _Estimator, method: str, alpha: float
) -> CoefTable[Any]:
    call, xp, diagnostics = fit.call, fit.call.xp, fit.diagnostics
    directions, lengths = design.directions(tested.matrix)
    chunks = blocks(directions.shape[-2], estimator.at_once)

    def std_errors_of(e: Array) -> Array:
        estimates = [estimator.variance_of(e, directions[..., chunk, :]).estimate for chunk in chunks]
        return xp.sqrt(xp.concat(estimates, axis=-1)) * lengths

    def test(chunk: slice) -> list[Array]:
        variance = estimator.variance_of(fit.residuals, directions[..., chunk, :])
        std_error = xp.sqrt(variance.estimate) * lengths[..., chunk]
        t = diagnostics.with_batch_shape(xp.abs(tested.distance[..., chunk] / std_error), 1)
        # This much can be seen without reading a value: no error reaches the estimate, or none did.
        expected = variance.form._replace(variances=None).trace()
        is_empty = (expected < tolerances.unit_leverage(call.eps)) | (variance.estimate == 0)
        return [std_error, is_empty, is_empty | variance.may_be_blind, *METHODS[method](variance, t, alpha)]

    std_error, is_empty, is_suspect, df, p_value, critical = (
        xp.concat(field, axis=-1) for field in zip(*map(test, chunks), strict=True)
    )
    is_zero = untestable(design, fit.residuals, estimator.units, tested, std_error, std_errors_of, is_suspect)
    found = Reference(std_error, df, p_value, critical, critical).without(
        is_empty if is_zero is None else is_empty | is_zero
    )
    if method == "rothenberg":
        diagnostics.warn_at(
            (xp.isnan(found.p_value) | xp.isnan(found.above)) & xp.isfinite(found.df),
            "contrast",
            "Rothenberg's critical value turns down before it reaches |T| or the level for {}, "
            'so the p-value or the interval is NaN: choose variance="model" or another method',
        )
    return finish_table(call, tested, found)


def _omega(design: Design, kind: str, hat: Array) -> Array:
    """Return ω, which is zero in the rows that are absent."""
    xp = design.call.xp
    if kind in hc.LEVERAGE_KINDS:
        return hc.root_omega(design, kind, hat, design.parameters) ** 2
    present = xp.ones_like(hat) if design.weights is None else xp.astype(design.weights != 0, hat.dtype)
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
    contrast: Contrast | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> CoefTable[ArrayT]:
    """Test coefficients with HC standard errors when there are few rows, or some have high leverage.

    The variance estimate is a quadratic form in the errors, and each method approximates the law of the
    statistic from it (Bell and McCaffrey 2002; Pustejovsky and Furman). No n x n matrix is formed.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    kind : {"HC2", "const", "HC0", "HC1", "HC3", "HC4", "HC4m", "HC5"}
        The covariance; see `vcov_hc`.
    method : str
        "satterthwaite", "normal", "t", "kauermann-carroll", "kauermann-carroll-ci", "rothenberg",
        "saddlepoint", or "exact", which is exact for normal errors of equal variance.
    variance : {"model", "empirical"}
        Whether the approximation assumes equal error variances, or takes the squared residuals for them.
        The empirical degrees of freedom take n² time.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    contrast : array (q, k) or (k,), or text, optional
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0". The
        default tests each coefficient.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    level : float
        The coverage of the intervals.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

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
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    call, tested, design = fit.call, contrasts(fit.call, beta, contrast, null), fit.design(for_leverage=True)
    needs_spectrum = is_empirical or method in TABULATED
    basis, hat_blocks = (design.basis_within(None), None) if needs_spectrum else design.basis_beside_blocks()
    xp, q = call.xp, stacked_rows(basis)
    hat = squared_norms(q) if hat_blocks is None else squared_norms(q) + hat_blocks.shares
    omega = _omega(design, kind, hat)
    has_fitted_row = xp.any(hat >= 1 - tolerances.unit_leverage(call.eps), axis=-1, keepdims=True)

    def variance_of(e: Array, directions: Array) -> Variance:
        g, squares = directions @ q[..., : call.k].mT, design.whiten(e)[..., None, :] ** 2
        d = omega[..., None, :] * (xp.ones_like(g) / per_matrix(design.df) if kind == "const" else g**2)
        variances = divide_or_zero(squares, column(long_sum(squares) / call.n)) if is_empirical else None
        form = QuadraticForm(d, q[..., None, :, :], variances, hat_blocks)
        return Variance(row_dot(d, squares), form, column(design.df), has_fitted_row, g, omega)

    per_row = q.shape[-1] if needs_spectrum else 1
    at_once = tiling.items_per_tile(_contrast_elements(call, method, per_row, call.n), 2)
    return _table(fit, design, tested, _Estimator(variance_of, hc.units_of(kind), at_once), method, alpha)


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
    contrast: Contrast | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    working_model: cluster.WorkingModel = "inverse-variance",
) -> CoefTable[ArrayT]:
    """Test coefficients with cluster-robust standard errors when clusters are few or lopsided.

    The default is the test of Bell and McCaffrey (2002). X may hold cluster fixed effects, and the cost is
    linear in n for clusters of any size.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    groups : labels, (n,)
        Each row's cluster, in one way.
    kind : {"CR2", "CR0", "CR1", "CR1S", "CR3"}
        The covariance; see `vcov_cluster`.
    method : {"satterthwaite", "normal", "t", "saddlepoint", "exact"}
        The reference distribution. The last is exact for normal errors under the working model.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    contrast : array (q, k) or (k,), or text, optional
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0". The
        default tests each coefficient.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    level : float
        The coverage of the intervals.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    working_model : {"inverse-variance", "identity"}
        What the small-sample correction assumes of the errors' variances: that they are inversely proportional to
        the weights, or equal. Choose "identity" for sampling weights.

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
    alpha, adjust = significance(level), cluster.adjuster(working_model)
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    call, tested, partition = fit.call, contrasts(fit.call, beta, contrast, null), one_way(fit.call, groups)
    design = fit.design(for_leverage=True)
    clusters = cluster.require_clusters(call, group_count(fit.X, partition, design.weights))
    factor = column(
        cluster.correction(kind, clusters, design.n, design.df_beside(0, [partition]) if kind == "CR1S" else None)
    )

    def variance_of(e: Array, directions: Array) -> Variance:
        adjusted = adjust(design, design.whiten(e), partition, Request(cluster.POWERS.get(kind, 0), directions))
        loadings, additions = (
            None if a is None else call.xp.moveaxis(a, -3, -2) for a in (adjusted.loadings, adjusted.additions)
        )
        form = QuadraticForm.of_clusters(adjusted.norms[..., 0].mT, loadings, additions)
        estimate = factor * squared_norms(directions @ adjusted.scores.mT)
        is_suspect = (
            has_singular_cluster(design, adjusted)
            if kind in cluster.POWERS or additions is not None
            else may_be_blind(loadings)
        )
        return Variance(estimate, form._replace(d=form.d * column(factor)), column(clusters - 1), is_suspect)

    at_once = tiling.items_per_tile(_contrast_elements(call, method, call.k, partition.size), 8)
    return _table(fit, design, tested, _Estimator(variance_of, clusters_of([partition]), at_once), method, alpha)
