"""Heteroskedasticity- and autocorrelation-consistent covariances of a single time series."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._array.backend import Array, ArrayLike, is_array, read
from .._array.inputs import Inputs
from .._array.lags import LagWeights, lag_sum
from .._array.messages import choice, positive_number, quiet, whole_number
from .._array.ops import column, congruent, each
from .._array.presence import on_present_rows
from .._array.rows import Scores
from .._array.timeline import in_time_order
from .._design import Design
from .bandwidth import RULES, add_column_weights, choose_bandwidth
from .hc import divisor
from .kernels import KERNELS, kernel_lags, listed_lags
from .parts import finish_indefinite
from .prewhiten import prewhiten

_REMEDY = 'choose the kernel "bartlett", "parzen" or "quadratic-spectral", whose estimates cannot be negative'


class _Plan(NamedTuple):
    """The checked options of a call. Those that are arrays live in its `Inputs`."""

    kernel: str
    rule: str | None
    widest: float | None
    order: int
    time: ArrayLike
    time_step: Any
    whole_lags: bool = False


def _plan(
    inputs: Inputs,
    kernel: str,
    bandwidth: ArrayLike,
    lag_weights: ArrayLike,
    prewhite: int,
    column_weights: ArrayLike,
    time: ArrayLike,
    time_step: Any,
) -> _Plan:
    kernel, order = choice("kernel", kernel, KERNELS), whole_number("prewhite", prewhite)
    rule = choice("bandwidth", bandwidth, RULES) if isinstance(bandwidth, str) else None
    widest = None
    if lag_weights is not None:
        if rule is None:
            raise ValueError("bandwidth and lag_weights both set the lags' weights: pass one of them")
        rule = None
        inputs.setting("lag_weights", lag_weights, "l")
    elif rule is not None:
        inputs.refuse_dask("an automatic bandwidth")
        add_column_weights(inputs, column_weights, rule)
    elif isinstance(bandwidth, (list, tuple)) or (is_array(bandwidth) and not isinstance(bandwidth, float)):
        inputs.positive("bandwidth", bandwidth)
    else:
        widest = positive_number("bandwidth", bandwidth)
        inputs.setting("bandwidth", widest)
    if order:
        inputs.refuse_dask("prewhitening")
    return _Plan(kernel, rule, widest, order, time, time_step)


def _automatic_lags(inputs: Inputs, plan: _Plan, rule: str, rows: Array) -> LagWeights:
    bandwidth = choose_bandwidth(inputs, rule, rows, plan.kernel, plan.order)
    inputs.reject(
        inputs.xp.isinf(bandwidth), "the automatic bandwidth is infinite, because the scores have a unit root"
    )
    too_wide = read(bandwidth > inputs.n)
    if too_wide is not None and too_wide.any():
        inputs.caution(
            f"the automatic bandwidth exceeds the {inputs.n} rows{inputs.members(too_wide)}, "
            "as it does for short series and near a unit root, and that biases variances towards zero: "
            "pass a fixed bandwidth"
        )
    return kernel_lags(plan.kernel, inputs.xp.floor(bandwidth) + 1 if plan.whole_lags else bandwidth)


def _long_run_sum(plan: _Plan, inputs: Inputs, scores: Scores, design: Design | None = None) -> Array:
    """Return Σᵢⱼ w(|i − j|) ψᵢψⱼ', recoloured after any prewhitening."""
    series = in_time_order(inputs, scores, plan.time, plan.time_step)
    white = prewhiten(inputs, series, plan.order, design.fine if design else None) if plan.order else None
    series = series if white is None else white.series
    if plan.rule is not None:
        series = series._replace(scores=Scores(series.scores.rows()))
        rows = series.scores.values if white is None else series.scores.values @ white.restore
        weights = _automatic_lags(inputs, plan, plan.rule, design.to_own_coordinates(rows) if design else rows)
    elif inputs["lag_weights"] is not None:
        weights = listed_lags(inputs["lag_weights"])
    else:
        weights = kernel_lags(plan.kernel, inputs["bandwidth"], plan.widest)
    total = lag_sum(series.scores, weights, series.positions)
    return total if white is None else congruent(white.recolour, total)


def covariance_of_sum(
    inputs: Inputs, total: Callable[[Inputs, Scores, Design], Array], adjust: bool, remedy: str = _REMEDY
) -> Array:
    """Return the covariance whose meat is `total` of the scores of the rows present, over n or n − k."""

    def estimate(part: Inputs) -> Array:
        design = Design(part)
        covariance = design.covariance(total(part, design.scores(part["residuals"]), design))
        return covariance * each(design.n / design.df) if adjust else covariance

    return finish_indefinite(inputs, on_present_rows(inputs, estimate), remedy)


def meat_of_sum(inputs: Inputs, total: Array, adjust: bool) -> Array:
    return finish_indefinite(inputs, total / divisor(inputs, inputs.scalar(inputs.n), adjust), _REMEDY)


@quiet
def vcov_hac(
    X: ArrayLike,
    residuals: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    kernel: str = "quadratic-spectral",
    bandwidth: ArrayLike | str = "andrews",
    lag_weights: ArrayLike | None = None,
    prewhite: int = 0,
    adjust: bool = True,
    column_weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the covariance of coefficients when the rows are one series with autocorrelated errors.

    The meat is Σᵢⱼ K(|i − j| / bandwidth) ψᵢψⱼ' / n (Andrews 1991).

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    kernel : {"quadratic-spectral", "truncated", "bartlett", "parzen", "tukey-hanning"}
    bandwidth : {"andrews", "newey-west"}, number, or array (...)
        An automatic bandwidth is chosen for each batch member.
    lag_weights : array, (..., m), optional
        The weights of the lags 0 to m − 1, instead of a kernel and a bandwidth.
    prewhite : int
        The order of a VAR to fit to the scores first (Andrews and Monahan 1992).
    adjust : bool
        Multiply by n / (n − k).
    column_weights : array, (..., k), optional
        How much each column counts in an automatic bandwidth. The default is 1, and 0 for a constant
        column of X that is not the only one.
    time : numbers or dates, (n,), optional
        Orders the rows. Lags count distinct times.
    time_step : number or duration, optional
        Lags count steps of this size instead, so that a gap is a run of periods with zero scores.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_hac(X, e, kernel="parzen", bandwidth=2).round(3)
    array([[ 0.292, -0.115],
           [-0.115,  0.183]])
    """
    inputs = Inputs(X=X, residuals=residuals, weights=weights, dask=True)
    plan = _plan(inputs, kernel, bandwidth, lag_weights, prewhite, column_weights, time, time_step)
    return covariance_of_sum(inputs, functools.partial(_long_run_sum, plan), adjust)


@quiet
def meat_hac(
    estfun: ArrayLike,
    *,
    kernel: str = "quadratic-spectral",
    bandwidth: ArrayLike | str = "andrews",
    lag_weights: ArrayLike | None = None,
    prewhite: int = 0,
    adjust: bool = True,
    column_weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the HAC meat, (..., k, k), of any M-estimator from its (..., n, k) estimating functions.

    The options are those of `vcov_hac`, except that `column_weights` are all 1 by default.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_hac([1, 2, -2, -1], lag_weights=[1, 0.5], adjust=False)
    array([[2.5]])
    """
    inputs = Inputs(estfun=estfun, dask=True)
    plan = _plan(inputs, kernel, bandwidth, lag_weights, prewhite, column_weights, time, time_step)
    total = _long_run_sum(plan, inputs, Scores(inputs["estfun"]))
    return meat_of_sum(inputs, total, adjust)


@quiet
def vcov_newey_west(
    X: ArrayLike,
    residuals: ArrayLike,
    *,
    lags: int | None = None,
    prewhite: int | None = None,
    adjust: bool = False,
    weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the HAC covariance of Newey and West (1987): Bartlett's kernel with bandwidth lags + 1.

    Parameters
    ----------
    X, residuals, adjust, weights, time, time_step
        As in `vcov_hac`.
    lags : int, optional
        The default is the floor of `bandwidth_newey_west`, for each batch member.
    prewhite : int, optional
        The order of a VAR to fit first. The default is 0 with `lags`, and 1 without.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_newey_west(X, e, lags=1).round(3)
    array([[ 0.147, -0.074],
           [-0.074,  0.076]])
    """
    inputs = Inputs(X=X, residuals=residuals, weights=weights, dask=True)
    bandwidth = "newey-west" if lags is None else whole_number("lags", lags) + 1
    prewhite = int(lags is None) if prewhite is None else prewhite
    plan = _plan(inputs, "bartlett", bandwidth, None, prewhite, None, time, time_step)
    return covariance_of_sum(inputs, functools.partial(_long_run_sum, plan._replace(whole_lags=True)), adjust)


@quiet
def variance_of_mean(
    x: ArrayLike,
    *,
    kernel: str = "quadratic-spectral",
    bandwidth: ArrayLike | str = "andrews",
    lag_weights: ArrayLike | None = None,
    prewhite: int = 0,
    adjust: bool = True,
    column_weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
    time_step: Any = None,
) -> Array:
    """Return the variance, (...), of the mean of an autocorrelated series `x`, (..., n).

    This is `vcov_hac`, whose options it takes, of a regression on a constant: the long-run variance over n.

    Examples
    --------
    >>> import robustcov as rc
    >>> float(rc.variance_of_mean([3, 4, 0, 1], lag_weights=[1, 0.5], adjust=False))
    0.625
    """
    inputs = Inputs(x=x, dask=True)
    xp, x, n = inputs.xp, inputs["x"], inputs.scalar(inputs.n)
    inputs.match("x", None, (inputs.n, 1), "nk")
    plan = _plan(inputs, kernel, bandwidth, lag_weights, prewhite, column_weights, time, time_step)
    inputs.reject(n < 2, "x needs at least two values")
    total = _long_run_sum(plan, inputs, Scores(column(x - xp.mean(x, axis=-1, keepdims=True))))
    return meat_of_sum(inputs, total / n, adjust)[..., 0, 0]
