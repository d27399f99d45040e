"""Lag weights from the residuals' own autocorrelations (Lumley and Heagerty 1999)."""

from typing import Any

import numpy as np
import scipy.optimize

from .._array.backend import Array, ArrayLike, arange, default_dtype, namespace, on_host, read
from .._array.inputs import Inputs
from .._array.lags import fft_size, lag_sum
from .._array.messages import choice, positive_number, quiet
from .._array.ops import at_most, column, ratio
from .._array.rows import Scores
from .._array.timeline import in_time_order
from .._design import Design
from .hac import covariance_of_sum
from .kernels import listed_lags

_CONSTANTS = {"truncate": 4.0, "smooth": 1.0}


def _pools(correlations: Any) -> Any:
    """Return, for each lag, the first lag and the end of its pool in a decreasing isotonic regression."""
    m = correlations.shape[-1]
    rows = np.nan_to_num(correlations).reshape(-1, m)
    # Correlations lie within ±1, so members that are set 3 apart share one call and never pool.
    edges = scipy.optimize.isotonic_regression((rows - 3 * np.arange(len(rows))[:, None]).ravel(), increasing=False)
    lengths = np.diff(edges.blocks)
    start = np.repeat(edges.blocks[:-1] % m, lengths)
    return np.stack([start, start + np.repeat(lengths, lengths)]).reshape(2, *correlations.shape)


def _lag_weights(e: Array, method: str, constant: float) -> Array:
    """Return the weights of residuals in time order, without trailing zeros where they can be read."""
    xp, n = namespace(e), e.shape[-1]
    if n < 3:
        raise ValueError(f"Lumley and Heagerty's weights need at least 3 rows; got {n}")
    transform = xp.fft.rfft(e - xp.mean(e, axis=-1, keepdims=True), n=fft_size(2 * n), axis=-1)
    covariances = xp.fft.irfft(transform * xp.conj(transform), n=fft_size(2 * n), axis=-1)
    zero = 0 * covariances[..., :1]
    correlations = xp.concat([ratio(covariances[..., 1 : n - 1], covariances[..., :1]), zero], axis=-1)

    # The host finds the pools; their means are taken here, so that they carry gradients.
    pools = on_host(_pools, (2, *correlations.shape), correlations)
    running = xp.cumulative_sum(xp.concat([zero, correlations], axis=-1), axis=-1)
    first, end = (
        xp.take_along_axis(running, xp.astype(pools[i, ...], default_dtype(e, "indexing")), axis=-1) for i in (0, 1)
    )
    strength = n * xp.concat([zero + 1, (end - first) / (pools[1, ...] - pools[0, ...])], axis=-1) ** 2

    lags = arange(n, e, e.dtype)
    if method == "smooth":
        weights = at_most(constant * strength, 1.0)
    else:
        last = xp.max(xp.where(strength > constant, lags, 0.0), axis=-1, keepdims=True)
        weights = xp.astype(lags <= last, e.dtype) + zero
    reach = read(xp.max(xp.where(weights > 0, lags, 0.0)))
    return weights if reach is None else weights[..., : int(reach) + 1]


def _options(method: str, constant: float | None) -> tuple[str, float]:
    method = choice("method", method, _CONSTANTS)
    return method, _CONSTANTS[method] if constant is None else positive_number("constant", constant)


@quiet
def weights_lumley(
    residuals: ArrayLike,
    *,
    method: str = "truncate",
    constant: float | None = None,
    time: ArrayLike | None = None,
) -> Array:
    """Return the lag weights of Lumley and Heagerty (1999), for `lag_weights` of `meat_hac`.

    ρ is a decreasing isotonic fit to the residuals' autocorrelations. That fit runs on the host.

    Parameters
    ----------
    residuals : array, (..., n)
    method : {"truncate", "smooth"}
        Weight 1 up to the last lag with nρ² > constant, or the weights min(1, constant·nρ²).
    constant : number, optional
        The default is 4 for "truncate", and 1 for "smooth".
    time : numbers or dates, (n,), optional
        Orders the rows.

    Returns
    -------
    array, (..., m)
        The weights of the lags 0 to m − 1; later ones are zero. Under tracing m is n.

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> rc.weights_lumley(np.sin(np.arange(100) / 3))
    array([1., 1., 1., 1., 1.])
    """
    options = _options(method, constant)
    inputs = Inputs(residuals=residuals)
    series = in_time_order(inputs, Scores(column(inputs["residuals"])), time, None)
    return inputs.finish(_lag_weights(series.scores.values[..., 0], *options), 1)


@quiet
def vcov_weave(
    X: ArrayLike,
    residuals: ArrayLike,
    *,
    method: str = "truncate",
    constant: float | None = None,
    adjust: bool = False,
    weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
) -> Array:
    """Return the HAC covariance, (..., k, k), with the lag weights that `weights_lumley` gives for √w·e.

    Choose it when the residuals' autocorrelation decays steadily. `method` and `constant` are as in
    `weights_lumley`, and the other arguments as in `vcov_hac`.

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> rc.vcov_weave(np.ones(100), np.sin(np.arange(100) / 3)).round(4)
    array([[0.0296]])
    """
    options = _options(method, constant)
    inputs = Inputs(X=X, residuals=residuals, weights=weights)

    def total(part: Inputs, scores: Scores, design: Design) -> Array:
        e = in_time_order(part, Scores(column(design.whiten(part["residuals"]))), time, None)
        lag_weights = listed_lags(_lag_weights(e.scores.values[..., 0], *options))
        return lag_sum(in_time_order(part, scores, time, None).scores, lag_weights)

    return covariance_of_sum(inputs, total, adjust, "call vcov_hac or vcov_newey_west instead")
