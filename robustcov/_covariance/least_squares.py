"""The one model that robustcov fits itself."""

from typing import Generic, NamedTuple

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import entry_point
from .._data.arguments import matrix, row_weights, vector
from .._data.call import begin
from .._design.design import Design


class Fit(NamedTuple, Generic[ArrayT]):
    """The result of `least_squares`.

    Attributes
    ----------
    coef : array, (..., k)
    residuals : array, (..., n)
        y − X·coef, not scaled by the weights.
    """

    coef: ArrayT
    residuals: ArrayT


@entry_point
def least_squares(X: ArrayT | HostData, y: ArrayLike, *, weights: ArrayLike | None = None) -> Fit[ArrayT]:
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
    call, (regressors, response, w) = begin(matrix("X", X), vector("y", y), row_weights(weights))
    design = Design(call, regressors, w, response, for_leverage=True)
    coef, residuals = _solve(design, response)
    coef = call.diagnostics.finish(coef, 1)
    return Fit(coef, call.diagnostics.complete(residuals, 1))


def _solve(design: Design, y: Array) -> tuple[Array, Array]:
    return (design.to_coef @ design.projection)[..., 0], y - design.fitted(design.projection)
