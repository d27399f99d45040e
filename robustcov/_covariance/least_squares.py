"""The one model that robustcov fits itself."""

from typing import Generic, NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import detach, entry_point, known_to_hold, read_any, squared_norms
from .._backend.ops import column
from .._data.arguments import matrix, row_weights, vector
from .._data.call import begin
from .._design.design import Design
from .._design.solution import fits_perfectly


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
        `coef` (..., k) and `residuals` (..., n). The residuals of a perfect fit are exactly zero.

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
    """Return the coefficients and the residuals.

    Where the fit is much larger than the residuals, as when y has a large mean, its rounding errors would
    swamp them and the small coefficients. Then a rough fit is taken out first, exactly, and the rest fitted.
    """
    coef, explained = (design.to_coef @ design.projection)[..., 0], squared_norms(design.projection[..., 0])
    if known_to_hold(~(explained > tolerances.EXPLAINED_SHARE * design.response_squares)):
        return coef, y - design.fitted(design.projection)
    rough = _shortened(design, detach(coef))
    rest = y - design.predicted(rough)
    projection = design.project(rest)
    coef, residuals = rough + (design.to_coef @ projection)[..., 0], rest - design.fitted(projection)
    if design.diagnostics.can_read:
        # Rounding errors look like data to whatever gets them next, which cannot see y. Zeros do not.
        is_perfect = fits_perfectly(design, coef, squared_norms(design.whiten(residuals)))
        if read_any([is_perfect]):
            noise = (
                detach(residuals)
                if design.weights is None
                else design.call.xp.where(design.weights != 0, detach(residuals), 0.0)
            )
            residuals = residuals - design.call.xp.where(column(is_perfect), noise, 0.0)
    return coef, residuals


def _shortened(design: Design, coef: Array) -> Array:
    """Round coefficients to multiples of a power of two, each worth a small part of y."""
    xp = design.call.xp
    worth = column(xp.sqrt(detach(design.response_squares))) / xp.sqrt(detach(design.column_squares))
    step = 2.0 ** xp.floor(xp.log2(worth * tolerances.SHORT_COEFFICIENT))
    rounded = xp.round(coef / step) * step
    return xp.where(xp.isfinite(rounded), rounded, 0.0)
