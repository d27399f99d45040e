"""The estimating functions, bread and hat values of a linear model, and its columns less the fixed effects."""

import math

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, cast
from .._backend.kernels import entry_point, map_rows
from .._backend.ops import column, maybe_multiply, per_matrix
from .._data.arguments import matrix
from .._data.convert import to_array
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels
from .regression import Projected, Specification, regression, to_regression


def warn_of_zero_weights(diagnostics: Diagnostics, weights: Array, note: str = "") -> None:
    diagnostics.warn_at(
        weights == 0,
        "row",
        f"the weight is zero in {{}}{note}. The meat_* functions count every row of estfun, also in their clusters "
        "and lags, so their sandwich would be off: drop these rows first, or call a vcov_* function. For a "
        "survey, keep them: meat_survey needs the whole design",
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
    call, regressors, e, w = fit.call, Projected(fit).X.values, fit.response, fit.weights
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
    qr = Projected(to_regression(Specification(weights, fixed_effects, instruments), matrix("X", X))).design().qr
    return qr.call.diagnostics.finish(per_matrix(qr.weighting.n) * qr.unscaled_covariance())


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
    fit = to_regression(Specification(weights, fixed_effects, instruments), matrix("X", X))
    design = Projected(fit).design(for_leverage=True)
    fit.call.diagnostics.require_finite(design.qr.to_coef, 2)
    hat = design.hat_matrix.values()
    return fit.call.diagnostics.conclude(
        hat if fit.singletons is None else fit.call.xp.where(fit.singletons, 1.0, hat), 1
    )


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
    fit = to_regression(Specification(weights, fixed_effects), matrix("X", X))
    assert fit.levels is not None
    ((values, noise),) = fit.levels.projection(fit.weights).demean_each([fit.X])
    if fit.weights is not None:
        fit.call.diagnostics.reject(fit.call.xp.any(fit.weights < 0, axis=-1), "weights must not be negative")
    # The noise is finite if the columns are, and where values cannot be read it costs no pass over them.
    fit.call.diagnostics.require_finite(*((values, 2) if fit.call.diagnostics.can_read else (noise, 1)))
    values = fit.call.diagnostics.conclude(
        values if fit.singletons is None else values * column(1 - cast(fit.singletons, values, values.dtype))
    )
    return values[..., 0] if to_array("X", X).ndim == 1 else values
