"""Automatic bandwidths for HAC kernels."""

import math
from collections.abc import Callable

from .._array.backend import Array, ArrayLike, arange, detach, namespace
from .._array.inputs import Inputs
from .._array.lags import lag_sum
from .._array.messages import choice, quiet, whole_number
from .._array.ops import at_least, column, ratio
from .._array.rows import Scores, reduce_rows
from .._array.timeline import in_time_order
from .kernels import KERNELS, listed_lags
from .prewhiten import prewhiten

_CONSTANTS = dict(zip(KERNELS, (0.6611, 1.1447, 2.6614, 1.7462, 1.3221), strict=True))
_PILOT_RATES = {"bartlett": 2 / 9, "parzen": 4 / 25, "quadratic-spectral": 2 / 25}

Rule = Callable[[Array, Array, str, int, int], Array]
"""From (prewhitened) scores, column weights, the kernel, the full n and the VAR's order to a bandwidth."""


def _plug_in(kernel: str, alpha: Array, n: int) -> Array:
    xp, power = namespace(alpha), 1 / 3 if kernel == "bartlett" else 1 / 5
    return xp.where(alpha == 0, 0.0, _CONSTANTS[kernel] * (n * xp.where(alpha == 0, 1.0, alpha)) ** power)


def _autoregression_sums(before: Array, after: Array, mean_before: Array, mean_after: Array) -> tuple[Array, ...]:
    xp, x, y = namespace(before), before - mean_before, after - mean_after
    return xp.sum(x * x, axis=-2), xp.sum(x * y, axis=-2), xp.sum(y * y, axis=-2)


def _andrews(rows: Array, weights: Array, kernel: str, n: int, order: int) -> Array:
    if rows.shape[-2] < 4:
        raise ValueError(f"an automatic bandwidth needs at least {4 + order} rows; got {n}: pass a fixed one")
    xp, total = namespace(rows), namespace(rows).sum(rows, axis=-2, keepdims=True)
    means = [(total - end) / (rows.shape[-2] - 1) for end in (rows[..., -1:, :], rows[..., :1, :])]
    xx, xy, yy = reduce_rows(_autoregression_sums, [rows[..., :-1, :], rows[..., 1:, :]], means)
    rho = ratio(xy, xx)
    variance = at_least(yy - rho * xy, 0.0) * xp.astype(weights != 0, rows.dtype)
    variance = ratio(variance, xp.max(detach(variance), axis=-1, keepdims=True))  # its square could overflow
    rho = xp.where(variance == 0, 0.0, rho)
    share = weights * variance**2 / (1 - rho) ** 4
    smoothness = 4 * rho**2 / ((1 - rho) ** 2 * ((1 + rho) if kernel == "bartlett" else (1 - rho)) ** 2)
    return _plug_in(kernel, ratio(xp.sum(share * smoothness, axis=-1), xp.sum(share, axis=-1)), n - order)


def _newey_west(rows: Array, weights: Array, kernel: str, n: int, order: int) -> Array:
    if kernel not in _PILOT_RATES:
        raise ValueError(
            f"the Newey-West bandwidth is defined for the kernels {', '.join(_PILOT_RATES)}; got {kernel!r}"
        )
    xp = namespace(rows)
    lags = arange(math.floor((3 if order else 4) * (n / 100) ** _PILOT_RATES[kernel]) + 1, rows, rows.dtype)
    series = Scores(rows @ column(weights))
    level = lag_sum(series, listed_lags(xp.ones_like(lags)))[..., 0, 0]
    slope = lag_sum(series, listed_lags(lags if kernel == "bartlett" else lags**2))[..., 0, 0]
    return _plug_in(kernel, ratio(slope, level) ** 2, n)


RULES: dict[str, Rule] = {"andrews": _andrews, "newey-west": _newey_west}


def add_column_weights(inputs: Inputs, column_weights: ArrayLike, rule: str) -> None:
    if column_weights is not None:
        xp, weights = inputs.xp, inputs.setting("column_weights", column_weights, "k")
        inputs.reject(xp.all(weights == 0, axis=-1), "column_weights must not all be zero")
        if rule == "andrews":
            inputs.reject(xp.any(weights < 0, axis=-1), "column_weights must not be negative")


def choose_bandwidth(inputs: Inputs, rule: str, rows: Array, kernel: str, order: int) -> Array:
    """Apply a rule to scores in X's own coordinates."""
    weights = inputs["column_weights"]
    if weights is None:
        weights = _default_column_weights(inputs)
    return RULES[rule](rows, weights, kernel, inputs.n, order)


def _varies(x: Array, first: Array) -> Array:
    return namespace(x).any(x != first, axis=-2)


def _default_column_weights(inputs: Inputs) -> Array:
    """Return ones, but zero for a constant column of X that is not the only one."""
    xp, X = inputs.xp, inputs["X"]
    if X is None or inputs.k == 1:
        return arange(inputs.k, inputs.like, inputs.dtype) * 0 + 1
    return xp.astype(reduce_rows(_varies, [X], [X[..., :1, :]], xp.logical_or), inputs.dtype)


def _bandwidth(
    rule: str, estfun: ArrayLike, kernel: str, prewhite: int, column_weights: ArrayLike, time: ArrayLike
) -> Array:
    kernel, order = choice("kernel", kernel, KERNELS), whole_number("prewhite", prewhite)
    inputs = Inputs(estfun=estfun)
    add_column_weights(inputs, column_weights, rule)
    series = in_time_order(inputs, Scores(inputs["estfun"]), time, None)
    rows = series.scores.values
    if order:
        white = prewhiten(inputs, series, order)
        rows = white.series.scores.values @ white.restore
    return inputs.finish(choose_bandwidth(inputs, rule, rows, kernel, order), 0)


@quiet
def bandwidth_andrews(
    estfun: ArrayLike,
    *,
    kernel: str = "quadratic-spectral",
    prewhite: int = 0,
    column_weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
) -> Array:
    """Return the bandwidth of Andrews (1991), which approximates each column of scores by an AR(1).

    Parameters
    ----------
    estfun : array, (..., n, k)
    kernel : str
        One of the kernels of `kernel_weights`.
    prewhite : int
        The order of a VAR to fit first.
    column_weights : array, (..., k), optional
        How much each column counts; ones by default. To match `vcov_hac`, give the constant 0.
    time : numbers or dates, (n,), optional
        Orders the rows.

    Returns
    -------
    array, (...)

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> rc.bandwidth_andrews(np.sin(np.arange(100.0))).round(2)
    np.float64(6.47)
    """
    return _bandwidth("andrews", estfun, kernel, prewhite, column_weights, time)


@quiet
def bandwidth_newey_west(
    estfun: ArrayLike,
    *,
    kernel: str = "bartlett",
    prewhite: int = 0,
    column_weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
) -> Array:
    """Return the bandwidth of Newey and West (1994), from the first autocovariances of the summed scores.

    It takes the arguments of `bandwidth_andrews`, and the kernels "bartlett", "parzen" and
    "quadratic-spectral". The result has the batch shape.

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> rc.bandwidth_newey_west(np.sin(np.arange(100.0))).round(2)
    np.float64(17.36)
    """
    return _bandwidth("newey-west", estfun, kernel, prewhite, column_weights, time)
