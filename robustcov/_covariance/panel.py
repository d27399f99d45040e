"""HAC covariances for panels: Driscoll-Kraay across units, and panel HAC within them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, constant, indices, namespace
from .._backend.kernels import entry_point, lag_sum, over_periods, sum_rows
from .._backend.rows import Reordered, Scores
from .._backend.series import LagWeights, Series
from .._data.arguments import matrix
from .._data.call import Call, begin
from .._data.labels import Labels
from .._data.options import choice, whole_number
from .._data.panel import Panel, to_panel
from .._data.time import Times, TimeStep
from .._design.regression import regression
from .hac import REMEDY, covariance_over_time
from .lag_weights import KERNELS, Kernel, kernel_lags
from .sandwich import Meat, finish_meat, meat_divisor


class _Lags(NamedTuple):
    kernel: str
    lags: int | None

    def weights(self, n_periods: int, like: Array) -> LagWeights:
        bandwidth = float(1 + (math.isqrt(math.isqrt(n_periods)) if self.lags is None else self.lags))
        return kernel_lags(self.kernel, constant(bandwidth, like), bandwidth)


def _lags(kernel: str, lags: int | None) -> _Lags:
    return _Lags(choice("kernel", kernel, KERNELS), None if lags is None else whole_number("lags", lags))


def _sum_over_periods(lags: _Lags, sums: Series) -> Array:
    n_periods = sums.rows.shape[-2]
    if n_periods < 2:
        raise ValueError("time has only one period, and Driscoll-Kraay needs many")
    return lag_sum(sums, lags.weights(n_periods, sums.rows.values))


def _driscoll_kraay(call: Call, weights: Array, time: Labels, time_step: Any, lags: _Lags) -> Meat:
    clock = Times(call, time, time_step)
    return lambda scores: over_periods(scores, weights, clock, functools.partial(_sum_over_periods, lags))


def _sum_within_units(panel: Panel, positions: Any, weights: LagWeights, scores: Scores) -> Array:
    """Add up each unit's lag sum. `positions` are those of the periods, or None if they are consecutive."""
    if panel.order is None:
        sums = lag_sum(Series(Scores(panel.grid(scores)), positions), weights)
        xp, (*batch, units, k, _) = namespace(sums), sums.shape
        return xp.reshape(sum_rows(xp.reshape(sums, (*batch, units, k * k))), (*batch, k, k))
    # One long series, with the units set farther apart than any lag within one.
    times = panel.periods.codes[panel.order]
    times = times if positions is None else positions[times]
    is_first = np.diff(panel.units.codes[panel.order], prepend=-1) != 0
    reach = weights.reach_within(int((times[np.roll(is_first, -1)] - times[is_first]).max()))
    rows = Reordered(scores.before_rotation(), indices(panel.order, scores.values))
    long_series = Series(rows, np.cumsum(np.where(is_first, reach + 1, np.diff(times, prepend=0))))
    return scores.rotate_sum(lag_sum(long_series, weights._replace(reach=reach)))


def _panel_hac(call: Call, groups: Labels, time: Labels, time_step: Any, lags: _Lags) -> Meat:
    periods, positions = Times(call, time, time_step).periods()
    weights = lags.weights(periods.size, call.like)
    return functools.partial(_sum_within_units, to_panel(call, groups, periods), positions, weights)


@entry_point
def vcov_driscoll_kraay(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    time: Labels,
    *,
    lags: int | None = None,
    kernel: Kernel = "bartlett",
    adjust: bool = True,
    weights: ArrayLike | None = None,
    time_step: TimeStep | None = None,
) -> ArrayT:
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
    fit, rule = regression(X, residuals, weights), _lags(kernel, lags)
    return covariance_over_time(
        fit, lambda part: _driscoll_kraay(part.call, part.weights, time, time_step, rule), adjust, REMEDY
    )


@entry_point
def meat_driscoll_kraay(
    estfun: ArrayT | HostData,
    time: Labels,
    *,
    lags: int | None = None,
    kernel: Kernel = "bartlett",
    adjust: bool = True,
    time_step: TimeStep | None = None,
) -> ArrayT:
    """Return the meat, (..., k, k), of `vcov_driscoll_kraay` for any (..., n, k) estimating functions.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_driscoll_kraay([1, 2, -3, 2, -1, -1], [1, 2, 3, 1, 2, 3])
    array([[5.]])
    """
    call, (psi,) = begin(matrix("estfun", estfun))
    meat = _driscoll_kraay(call, None, time, time_step, _lags(kernel, lags))
    return finish_meat(call, meat(Scores(psi)), meat_divisor(call, adjust), REMEDY)


@entry_point
def vcov_panel_hac(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels,
    time: Labels,
    *,
    lags: int | None = None,
    kernel: Kernel = "bartlett",
    adjust: bool = True,
    weights: ArrayLike | None = None,
    time_step: TimeStep | None = None,
) -> ArrayT:
    """Return the covariance, (..., k, k), for a panel of independent units with autocorrelated errors.

    The HAC sum is taken within each unit of `groups`, (n,), with lags counted on the panel's common time
    axis. The other arguments are those of `vcov_driscoll_kraay`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_panel_hac([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[0.5]])
    """
    fit, rule = regression(X, residuals, weights), _lags(kernel, lags)
    return covariance_over_time(fit, lambda part: _panel_hac(part.call, groups, time, time_step, rule), adjust, REMEDY)


@entry_point
def meat_panel_hac(
    estfun: ArrayT | HostData,
    groups: Labels,
    time: Labels,
    *,
    lags: int | None = None,
    kernel: Kernel = "bartlett",
    adjust: bool = True,
    time_step: TimeStep | None = None,
) -> ArrayT:
    """Return the meat, (..., k, k), of `vcov_panel_hac` for any (..., n, k) estimating functions.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_panel_hac([1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3])
    array([[3.]])
    """
    call, (psi,) = begin(matrix("estfun", estfun))
    meat = _panel_hac(call, groups, time, time_step, _lags(kernel, lags))
    return finish_meat(call, meat(Scores(psi)), meat_divisor(call, adjust), REMEDY)
