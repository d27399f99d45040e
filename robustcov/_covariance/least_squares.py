"""The one model that robustcov fits itself."""

from typing import Generic, NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import detach, entry_point, known_to_hold, read_any, squared_norms
from .._backend.ops import column
from .._data.arguments import vector
from .._data.labels import Labels
from .._design.design import Design
from .._design.factorisation import ExtraColumns
from .._design.regression import Specification, regression_with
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
def least_squares(
    X: ArrayT | HostData,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
) -> Fit[ArrayT]:
    """Fit a linear model, or a batch of them, by ordinary or weighted least squares.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors. No constant is added.
    y : array, (..., n)
        The outcome.
    weights : array, (..., n), optional
        Inverse-variance or sampling weights. A row of weight zero is absent.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    frequencies : array, (..., n), optional
        The number of equal rows that each row stands for. The result is that of the repeated rows.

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
    fit, _ = regression_with(X, vector("y", y), Specification(weights, fixed_effects, instruments, frequencies))
    regressors, effects, response = fit.prepare(fit.response)
    assert response is not None
    design = Design.of(
        fit.call, regressors, fit.weighting, ExtraColumns(response.values), absorbed=effects, for_leverage=True
    )
    coef, residuals = _solve(design, response.values[..., 0], response.noise)
    if fit.singletons is not None:
        residuals = fit.call.xp.where(fit.singletons, 0 * residuals, residuals)
    return Fit(fit.diagnostics.finish(coef, 1), fit.diagnostics.as_result(residuals, 1))


def _solve(design: Design, y: Array, noise: Array) -> tuple[Array, Array]:
    """Return the coefficients and the residuals. `noise`, (..., 1) or None, is the norm of y's rounding errors.

    Where the fit is much larger than the residuals, as when y has a large mean, its rounding errors would
    swamp them and the small coefficients. Then a rough fit is taken out first, exactly, and the rest fitted.
    """
    xp, coef, total = design.call.xp, (design.to_coef @ design.projection)[..., 0], design.response_squares
    floor = 0 if noise is None else noise[..., 0] ** 2
    if known_to_hold(~(squared_norms(design.projection[..., 0]) + floor > tolerances.EXPLAINED_SHARE * total)):
        return coef, y - design.fitted(design.projection)[..., 0]
    rough = _shortened(design, detach(coef))
    rest = y - design.predicted(rough)
    projection = design.project(column(rest))
    coef, residuals = rough + (design.to_coef @ projection)[..., 0], rest - design.fitted(projection)[..., 0]
    if not design.diagnostics.can_read:
        return coef, residuals
    # Rounding errors look like data to whatever gets them next, which cannot see y. Zeros do not.
    squares = squared_norms(design.whiten(residuals))
    is_noise = column(fits_perfectly(design, coef, squares) | (squares <= floor))
    is_noise = is_noise if design.weights is None else is_noise & (design.weights != 0)
    return coef, residuals - xp.where(is_noise, detach(residuals), 0.0) if read_any([is_noise]) else residuals


def _shortened(design: Design, coef: Array) -> Array:
    """Round coefficients to multiples of a power of two, each worth a small part of y."""
    xp = design.call.xp
    worth = column(xp.sqrt(detach(design.response_squares))) / xp.sqrt(detach(design.column_squares))
    step = 2.0 ** xp.floor(xp.log2(worth * tolerances.SHORT_COEFFICIENT))
    rounded = xp.round(coef / step) * step
    return xp.where(xp.isfinite(rounded), rounded, 0.0)
