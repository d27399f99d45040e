"""The building blocks: a fit, its estimating functions and bread, and the sandwich of them."""

import math
from typing import NamedTuple

from .._array.backend import Array, ArrayLike
from .._array.inputs import Inputs
from .._array.linalg import regular_inverse, without_negative_eigenvalues
from .._array.messages import located, quiet, warn
from .._array.ops import column, congruent, diagonal, each, gram, through, times, transpose
from .._array.rows import map_rows, reduce_rows
from .._design import Design


class Fit(NamedTuple):
    """The result of `least_squares`.

    Attributes
    ----------
    coef : array, (..., k)
    residuals : array, (..., n)
        y − X·coef, not scaled by the weights.
    """

    coef: Array
    residuals: Array


def _project(x: Array, y: Array, weights: Array, coarse: Array) -> Array:
    z, y = through(x, coarse), times(y, weights)
    return (y[..., 0] @ z)[..., None] if z.ndim == 2 else gram(z, y)


def _residuals(x: Array, y: Array, coarse: Array, solution: Array) -> Array:
    z = through(x, coarse)
    return y - ((solution[..., 0] @ z.mT)[..., None] if z.ndim == 2 else z @ solution)


@quiet
def least_squares(X: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Fit:
    """Fit a linear model, or a batch of them, by ordinary or weighted least squares.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors. No constant is added.
    y : array, (..., n)
    weights : array, (..., n), optional
        Inverse-variance or sampling weights. A row of weight zero is absent.

    Returns
    -------
    Fit
        `coef` (..., k) and `residuals` (..., n).

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.least_squares([[1, 0], [1, 1], [1, 2], [1, 3]], [1, 3, 2, 6]).coef.round(2)
    array([0.9, 1.4])
    """
    inputs = Inputs(X=X, y=y, weights=weights, dask=True)
    design = Design(inputs, tight=True)
    y = column(inputs["y"])
    moments = reduce_rows(_project, [design.X, y, column(design.weights)], [design.coarse])
    solution = design.fine @ (transpose(design.fine) @ moments)
    coef = (solution if design.coarse is None else design.coarse @ solution)[..., 0]
    failed = inputs.verdict((coef, 1))
    residuals = map_rows(_residuals, [design.X, y], [design.coarse, solution])[..., 0]
    return Fit(inputs.blank(coef, 1, failed), inputs.blank(residuals, 1, failed))


@quiet
def estfun(X: ArrayLike, residuals: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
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
    inputs = Inputs(X=X, residuals=residuals, weights=weights, dask=True)
    xp, w = inputs.xp, inputs["weights"]
    scale = inputs["residuals"] if w is None else inputs["residuals"] * xp.where(w < 0, math.nan, w)
    scores = inputs.finish_rows(map_rows(times, [inputs["X"], column(scale)]), 2)
    if w is not None and (absent := located(w == 0, "row")):
        warn(
            f"the weight is zero in {absent}. The meat_* functions count every row of estfun and bread does not, "
            "so their sandwich would be off: drop these rows first, or call a vcov_* function"
        )
    return scores


@quiet
def bread(X: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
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
    inputs = Inputs(X=X, weights=weights, dask=True)
    return inputs.finish(Design(inputs).bread())


def invert_information(inputs: Inputs, information: Array, name: str, precision: float = 0) -> Array:
    """Invert a Hessian or Jacobian, and reject the members in which it is singular."""
    xp, result = inputs.xp, regular_inverse(information, precision)
    singular = xp.all(xp.isfinite(information), axis=(-2, -1)) & ~xp.all(xp.isfinite(result), axis=(-2, -1))
    inputs.reject(singular, f"{name} is singular: some parameters are collinear or not identified")
    return result


@quiet
def bread_from_hessian(hessian: ArrayLike, n: ArrayLike) -> Array:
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
    inputs = Inputs(hessian=hessian, dask=True)
    return inputs.finish(each(inputs.positive("n", n)) * invert_information(inputs, inputs["hessian"], "hessian"))


@quiet
def hat_values(X: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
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
    inputs = Inputs(X=X, weights=weights, dask=True)
    design = Design(inputs, tight=True)
    failed = inputs.verdict((design.to_coef, 2))
    return inputs.blank(design.hat(), 1, failed)


@quiet
def sandwich(bread: ArrayLike, meat: ArrayLike, n: ArrayLike) -> Array:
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
    inputs = Inputs(bread=bread, meat=meat, dask=True)
    result = congruent(inputs["bread"], inputs["meat"]) / each(inputs.positive("n", n))
    return finish_indefinite(inputs, result, f"the meat is not positive semi-definite; {_REMEDIES}")


_REMEDIES = "for multiway clusters or pairwise PCSE pass fix=True to the vcov_* function, for HAC choose Bartlett"


def finish_indefinite(inputs: Inputs, covariance: Array, remedy: str, *, fix: bool = False) -> Array:
    """Finish an estimate that need not be positive semi-definite: repair it, or warn of negative variances."""
    covariance = inputs.finish(covariance)
    if fix:
        return without_negative_eigenvalues(covariance)
    if negative := located(diagonal(covariance) < 0, "coefficient"):
        warn(f"the variance is negative for {negative}: {remedy}")
    return covariance


def root_of_variance(inputs: Inputs, variance: Array, noun: str) -> Array:
    """Return standard errors, and warn of those that are NaN because their variance is negative."""
    if negative := located(variance < 0, noun):
        warn(f"the variance is negative for {negative}, so the standard error is NaN: {_REMEDIES}")
    return inputs.xp.sqrt(variance)


@quiet
def standard_errors(vcov: ArrayLike) -> Array:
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
    inputs = Inputs(vcov=vcov, dask=True)
    return root_of_variance(inputs, diagonal(inputs.finish(inputs["vcov"])), "coefficient")
