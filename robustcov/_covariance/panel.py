"""HAC covariances for panels: Driscoll-Kraay across units, and panel HAC within them."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .._array.backend import Array, ArrayLike, constant
from .._array.inputs import Inputs
from .._array.lags import LagWeights, lag_sum
from .._array.messages import choice, quiet, whole_number
from .._array.panel import lag_sum_within_units, to_panel
from .._array.rows import Scores
from .._array.timeline import Series, over_periods, periods, time_column
from .hac import covariance_of_sum, meat_of_sum
from .kernels import KERNELS, kernel_lags

Total = Callable[[Inputs, Scores], Array]


def _lag_weights(kernel: str, lags: int | None, n_periods: int, like: Array) -> LagWeights:
    bandwidth = float(1 + (math.floor(n_periods**0.25 + 1e-12) if lags is None else lags))
    return kernel_lags(kernel, constant(bandwidth, like), bandwidth)


def _options(kernel: str, lags: int | None) -> tuple[str, int | None]:
    return choice("kernel", kernel, KERNELS), None if lags is None else whole_number("lags", lags)


def _sum_over_periods(kernel: str, lags: int | None, series: Series) -> Array:
    sums = series.scores.values
    if sums.shape[-2] < 2:
        raise ValueError("time has only one period, and Driscoll-Kraay needs many")
    return lag_sum(series.scores, _lag_weights(kernel, lags, sums.shape[-2], sums), series.positions)


def _driscoll_kraay(time: ArrayLike, lags: int | None, kernel: str, time_step: Any) -> Total:
    reduce = functools.partial(_sum_over_periods, *_options(kernel, lags))
    return lambda inputs, scores: over_periods(inputs, scores, time, time_step, reduce)


def _panel_hac(groups: ArrayLike, time: ArrayLike, lags: int | None, kernel: str, time_step: Any) -> Total:
    options = _options(kernel, lags)

    def total(inputs: Inputs, scores: Scores) -> Array:
        times, positions = periods(inputs, *time_column(inputs, time, time_step))
        weights = _lag_weights(*options, times.size, inputs.like)
        return lag_sum_within_units(to_panel(inputs, groups, times), scores, weights, positions)

    return total


@quiet
def vcov_driscoll_kraay(
    X: ArrayLike,
    residuals: ArrayLike,
    time: ArrayLike,
    *,
    lags: int | None = None,
    kernel: str = "bartlett",
    adjust: bool = True,
    weights: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the covariance for a long panel whose errors are correlated across units and over time.

    The scores are summed within periods, and those sums get a HAC estimate (Driscoll and Kraay 1998).

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    time : numbers or dates, (n,)
    lags : int, optional
        The bandwidth is lags + 1. The default is the floor of T^(1/4), for T distinct times.
    kernel, weights, time_step
        As in `vcov_hac`.
    adjust : bool
        Multiply by n / (n − k).

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_driscoll_kraay([1] * 6, [1, 2, -3, 2, -1, -1], [1, 2, 3, 1, 2, 3]).round(3)
    array([[0.833]])
    """
    inputs = Inputs(X=X, residuals=residuals, weights=weights, dask=True)
    total = _driscoll_kraay(time, lags, kernel, time_step)
    return covariance_of_sum(inputs, lambda part, scores, _: total(part, scores), adjust)


@quiet
def meat_driscoll_kraay(
    estfun: ArrayLike,
    time: ArrayLike,
    *,
    lags: int | None = None,
    kernel: str = "bartlett",
    adjust: bool = True,
    time_step: Any = None,
) -> Array:
    """Return the meat, (..., k, k), of `vcov_driscoll_kraay` for any (..., n, k) estimating functions.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_driscoll_kraay([1, 2, -3, 2, -1, -1], [1, 2, 3, 1, 2, 3])
    array([[5.]])
    """
    inputs = Inputs(estfun=estfun, dask=True)
    return meat_of_sum(inputs, _driscoll_kraay(time, lags, kernel, time_step)(inputs, Scores(inputs["estfun"])), adjust)


@quiet
def vcov_panel_hac(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike,
    *,
    lags: int | None = None,
    kernel: str = "bartlett",
    adjust: bool = True,
    weights: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the covariance, (..., k, k), for a panel of independent units with autocorrelated errors.

    The HAC sum is taken within each unit of `groups`, (n,), with lags counted on the panel's common time
    axis. The other arguments are those of `vcov_driscoll_kraay`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_panel_hac([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[0.5]])
    """
    inputs = Inputs(X=X, residuals=residuals, weights=weights)
    total = _panel_hac(groups, time, lags, kernel, time_step)
    return covariance_of_sum(inputs, lambda part, scores, _: total(part, scores), adjust)


@quiet
def meat_panel_hac(
    estfun: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike,
    *,
    lags: int | None = None,
    kernel: str = "bartlett",
    adjust: bool = True,
    time_step: Any = None,
) -> Array:
    """Return the meat, (..., k, k), of `vcov_panel_hac` for any (..., n, k) estimating functions.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_panel_hac([1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3])
    array([[3.]])
    """
    inputs = Inputs(estfun=estfun)
    total = _panel_hac(groups, time, lags, kernel, time_step)
    return meat_of_sum(inputs, total(inputs, Scores(inputs["estfun"])), adjust)
