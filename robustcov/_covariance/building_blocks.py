"""The building blocks: estimating functions, breads, and the sandwich of them."""

import math

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, cast, namespace
from .._backend.kernels import detach, entry_point, map_rows, row_dot
from .._backend.linalg import regular_inverse
from .._backend.ops import all_finite, column, congruent, diagonal, maybe_multiply, per_matrix
from .._data.arguments import square
from .._data.call import Call, validate_arrays
from .._data.convert import to_array
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels
from .._design.projection import Projection
from .._design.regression import Specification, regression, regression_with

_REMEDIES = "for multiway clusters or pairwise PCSE pass fix=True to the vcov_* function, for HAC choose Bartlett"

ZERO_WEIGHTS = "the weight is zero"


def warn_of_zero_weights(diagnostics: Diagnostics, weights: Array, note: str = "") -> None:
    diagnostics.warn_at(
        weights == 0,
        "row",
        f"{ZERO_WEIGHTS} in {{}}{note}. The meat_* functions count every row of estfun, also in their clusters "
        "and lags, so their sandwich would be off: drop these rows first, or call a vcov_* function",
    )


@entry_point
def estfun(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the estimating functions wᵢ·eᵢ·xᵢ of a linear model, for the `meat_*` functions.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    weights : array, (..., n), optional
        A weight of zero gives a row of zeros and a warning: the `meat_*` functions count such a row
        in n, and `bread` does not.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., n, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.estfun([[1, 2], [1, 4]], [0.5, -0.5])
    array([[ 0.5,  1. ],
           [-0.5, -2. ]])
    """
    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    call, regressors, e, w = fit.call, fit.prepare().X.values, fit.residuals, fit.weights
    scale = e if w is None else e * call.xp.where(w < 0, math.nan, w)
    scores = map_rows([regressors, column(scale)], maybe_multiply)
    if not call.diagnostics.can_read:  # NaN stays in its rows, so that no row waits for all the others
        return scores
    if w is not None:
        warn_of_zero_weights(call.diagnostics, w, "" if fit.singletons is None else " (a singleton has none)")
    return call.diagnostics.finish(scores)


@entry_point
def bread(
    X: ArrayT | HostData,
    *,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the bread n·(X'WX)⁻¹ of a linear model.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    weights : array, (..., n), optional
        Rows of weight zero do not count in n.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.bread([[1, 0], [1, 1], [1, 2], [1, 3]]).round(2)
    array([[ 2.8, -1.2],
           [-1.2,  0.8]])
    """
    fit, _ = regression_with(X, None, Specification(weights, fixed_effects, instruments))
    return fit.diagnostics.finish(fit.design().bread())


def invert_information(diagnostics: Diagnostics, information: Array, name: str, precision: float = 0) -> Array:
    """Invert a Hessian or Jacobian, and reject the members in which it is singular."""
    result = regular_inverse(information, precision)
    singular = all_finite(information) & ~all_finite(result)
    diagnostics.reject(singular, f"{name} is singular: some parameters are collinear or not identified")
    return result


@entry_point
def bread_from_hessian(hessian: ArrayT | HostData, n: ArrayLike) -> ArrayT:
    """Return the bread n·H⁻¹ of any M-estimator.

    Parameters
    ----------
    hessian : array, (..., k, k)
        The Hessian of the summed loss, or minus the Jacobian of the summed estimating functions. It
        need not be symmetric.
    n : number, or array (...)
        The number of rows.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.bread_from_hessian([[20, 0], [0, 5]], 10)
    array([[0.5, 0. ],
           [0. , 2. ]])
    """
    call, (information,) = validate_arrays(square("hessian", hessian))
    rows = call.add_positive("n", n)
    result = invert_information(call.diagnostics, information, "hessian", call.matrix_eps)
    call.diagnostics.warn_at(
        (diagonal(result) != 0)
        & (
            call.xp.abs(diagonal(result))
            < tolerances.imprecise_variance(call.matrix_eps) * size_of_terms(result, information)
        ),
        "parameter",
        "hessian is so nearly singular that its inverse has lost digits for {}: centre the regressors, or pass float64",
    )
    return call.diagnostics.finish(per_matrix(rows) * result)


@entry_point
def hat_values(
    X: ArrayT | HostData,
    *,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the leverages: the diagonal of √W·X (X'WX)⁻¹ X'·√W.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    weights : array, (..., n), optional
        The weights of the fit.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., n)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.hat_values([[1, 0], [1, 1], [1, 2], [1, 3]]).round(2)
    array([0.7, 0.3, 0.3, 0.7])
    """
    fit, _ = regression_with(X, None, Specification(weights, fixed_effects, instruments))
    design = fit.design(for_leverage=True)
    fit.diagnostics.require_finite(design.to_coef, 2)
    hat = design.hat()
    return fit.diagnostics.conclude(hat if fit.singletons is None else fit.call.xp.where(fit.singletons, 1.0, hat), 1)


@entry_point
def demean(X: ArrayT | HostData, fixed_effects: Labels, *, weights: ArrayLike | None = None) -> ArrayT:
    """Return the residuals of each column of X on a dummy for every level of the fixed effects.

    The estimators do this themselves. Call it to look at the result, or to pay for it once: columns that are
    already demeaned cost them next to nothing. Pass them `fixed_effects` all the same.

    Parameters
    ----------
    X : array, (..., n, k) or (n,)
        The columns to demean.
    fixed_effects : labels (n,), or a tuple or frame of them
        The factors.
    weights : array, (..., n), optional
        The weights of the fit.

    Returns
    -------
    array, of the shape of X
        A singleton, which is a row alone in a level, is zero.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.demean([1, 3, 2, 6, 9], ["a", "a", "b", "b", "c"])
    array([-1.,  1., -2.,  2.,  0.])
    """
    if fixed_effects is None:
        raise TypeError("fixed_effects must be labels; got None")
    fit, _ = regression_with(X, None, Specification(weights, fixed_effects))
    assert fit.levels is not None
    values = Projection(fit.call, fit.levels.factors, fit.weights).demean(fit.X).values
    if fit.weights is not None:
        fit.diagnostics.reject(fit.call.xp.any(fit.weights < 0, axis=-1), "weights must not be negative")
    values = fit.diagnostics.finish(
        values if fit.singletons is None else values * column(1 - cast(fit.singletons, values, values.dtype))
    )
    return values[..., 0] if to_array("X", X).ndim == 1 else values


def size_of_terms(outer: Array, inner: Array) -> Array:
    """Return the diagonal of |outer|·|inner|·|outer|', to which the rounding errors of outer·inner·outer' relate."""
    xp = namespace(outer)
    sizes = xp.abs(detach(outer))
    return row_dot(sizes @ xp.abs(detach(inner)), sizes)


@entry_point
def sandwich(bread: ArrayT | HostData, meat: ArrayLike, n: ArrayLike) -> ArrayT:
    """Return the covariance B·M·B' / n of any M-estimator (Zeileis 2006).

    For a linear predictor prefer the `vcov_*` functions, which lose half as many digits to collinearity.

    Parameters
    ----------
    bread : array, (..., k, k)
        The bread, which need not be symmetric.
    meat : array, (..., k, k)
        A symmetric matrix, as the `meat_*` functions return.
    n : number, or array (...)
        The number of rows by which the bread and the meat are scaled.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.sandwich(rc.bread(X), rc.meat(rc.estfun(X, e)), 4).round(3)
    array([[ 0.145, -0.041],
           [-0.041,  0.108]])
    """
    call, (outer, inner) = validate_arrays(square("bread", bread), square("meat", meat))
    total = congruent(outer, inner)
    variances, result = diagonal(total), total / per_matrix(call.add_positive("n", n))
    if call.diagnostics.can_read:
        noise = tolerances.imprecise_variance(call.matrix_eps) * size_of_terms(outer, inner)
        call.diagnostics.warn_at(
            call.xp.abs(variances) < noise,
            "coefficient",
            "the variance of {} has lost digits, because the terms of bread·meat·bread' nearly cancel: centre the "
            "regressors, pass float64, or call a vcov_* function, which also says if it is zero by construction",
        )
        negative = f"the variance is negative for {{}}: the meat is not positive semi-definite; {_REMEDIES}"
        call.diagnostics.warn_at(variances < -noise, "coefficient", negative)
    return call.diagnostics.finish(result)


def root_of_variance(call: Call, variance: Array, noun: str) -> Array:
    """Return standard errors, and warn of those that are NaN because their variance is negative."""
    template = "the variance is negative for {}, so the standard error is NaN: " + _REMEDIES
    call.diagnostics.warn_at(variance < 0, noun, template)
    return call.xp.sqrt(variance)


@entry_point
def standard_errors(vcov: ArrayT | HostData) -> ArrayT:
    """Return the square roots of a covariance's diagonal. A negative variance gives NaN and a warning.

    Parameters
    ----------
    vcov : array, (..., k, k)
        The covariance of the coefficients.

    Returns
    -------
    array, (..., k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.standard_errors([[4, 1], [1, 9]])
    array([2., 3.])
    """
    call, (covariance,) = validate_arrays(square("vcov", vcov))
    call.diagnostics.require_finite(covariance, 2)
    return call.diagnostics.conclude(root_of_variance(call, diagonal(covariance), "coefficient"), 1)
