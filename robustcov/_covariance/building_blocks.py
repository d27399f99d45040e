"""The building blocks: estimating functions, breads, and the sandwich of them."""

import math

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, namespace
from .._backend.kernels import detach, entry_point, map_rows, row_dot
from .._backend.linalg import regular_inverse
from .._backend.ops import all_finite, column, congruent, diagonal, maybe_multiply, per_matrix
from .._data.arguments import matrix, row_weights, square
from .._data.call import Call, begin
from .._data.diagnostics import Diagnostics
from .._design.design import Design
from .._design.regression import regression

_REMEDIES = "for multiway clusters or pairwise PCSE pass fix=True to the vcov_* function, for HAC choose Bartlett"


def advise_of_zero_weights(diagnostics: Diagnostics, weights: Array) -> None:
    diagnostics.advise_at(
        weights == 0,
        "row",
        "the weight is zero in {}. The meat_* functions count every row of estfun, also in their clusters and lags, "
        "so their sandwich would be off: drop these rows first, or call a vcov_* function",
    )


@entry_point
def estfun(X: ArrayT | HostData, residuals: ArrayLike, *, weights: ArrayLike | None = None) -> ArrayT:
    """Return the estimating functions wᵢ·eᵢ·xᵢ of a linear model, for the `meat_*` functions.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    weights : array, (..., n), optional
        A weight of zero gives a row of zeros and a warning: the `meat_*` functions count such a row
        in n, and `bread` does not.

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
    call, regressors, e, w = regression(X, residuals, weights)
    scale = e if w is None else e * call.xp.where(w < 0, math.nan, w)
    scores = map_rows([regressors, column(scale)], maybe_multiply)
    if not call.diagnostics.can_read:  # NaN stays in its rows, so that no row waits for all the others
        return scores
    if w is not None:
        advise_of_zero_weights(call.diagnostics, w)
    return call.diagnostics.finish(scores)


@entry_point
def bread(X: ArrayT | HostData, *, weights: ArrayLike | None = None) -> ArrayT:
    """Return the bread n·(X'WX)⁻¹ of a linear model.

    Parameters
    ----------
    X : array, (..., n, k)
    weights : array, (..., n), optional
        Rows of weight zero do not count in n.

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
    call, (regressors, w) = begin(matrix("X", X), row_weights(weights))
    return call.diagnostics.finish(Design(call, regressors, w).bread())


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
    call, (information,) = begin(square("hessian", hessian))
    rows = call.add_positive("n", n)
    result = invert_information(call.diagnostics, information, "hessian", call.matrix_eps)
    call.diagnostics.advise_at(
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
def hat_values(X: ArrayT | HostData, *, weights: ArrayLike | None = None) -> ArrayT:
    """Return the leverages: the diagonal of √W·X (X'WX)⁻¹ X'·√W.

    Parameters
    ----------
    X : array, (..., n, k)
    weights : array, (..., n), optional

    Returns
    -------
    array, (..., n)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.hat_values([[1, 0], [1, 1], [1, 2], [1, 3]]).round(2)
    array([0.7, 0.3, 0.3, 0.7])
    """
    call, (regressors, w) = begin(matrix("X", X), row_weights(weights))
    design = Design(call, regressors, w, for_leverage=True)
    call.diagnostics.require_finite(design.to_coef, 2)
    return call.diagnostics.conclude(design.hat(), 1)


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
    call, (outer, inner) = begin(square("bread", bread), square("meat", meat))
    total = congruent(outer, inner)
    variances, result = diagonal(total), total / per_matrix(call.add_positive("n", n))
    if call.diagnostics.can_read:
        noise = tolerances.imprecise_variance(call.matrix_eps) * size_of_terms(outer, inner)
        call.diagnostics.advise_at(
            call.xp.abs(variances) < noise,
            "coefficient",
            "the variance of {} has lost digits, because the terms of bread·meat·bread' nearly cancel: centre the "
            "regressors, pass float64, or call a vcov_* function, which also says if it is zero by construction",
        )
        negative = f"the variance is negative for {{}}: the meat is not positive semi-definite; {_REMEDIES}"
        call.diagnostics.advise_at(variances < -noise, "coefficient", negative)
    return call.diagnostics.finish(result)


def root_of_variance(call: Call, variance: Array, noun: str) -> Array:
    """Return standard errors, and warn of those that are NaN because their variance is negative."""
    template = "the variance is negative for {}, so the standard error is NaN: " + _REMEDIES
    call.diagnostics.advise_at(variance < 0, noun, template)
    return call.xp.sqrt(variance)


@entry_point
def standard_errors(vcov: ArrayT | HostData) -> ArrayT:
    """Return the square roots of a covariance's diagonal. A negative variance gives NaN and a warning.

    Parameters
    ----------
    vcov : array, (..., k, k)

    Returns
    -------
    array, (..., k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.standard_errors([[4, 1], [1, 9]])
    array([2., 3.])
    """
    call, (covariance,) = begin(square("vcov", vcov))
    call.diagnostics.require_finite(covariance, 2)
    return call.diagnostics.conclude(root_of_variance(call, diagonal(covariance), "coefficient"), 1)
