"""Kernels, and the lag weights that they and a given table define."""

import functools
import math

from .._array.backend import Array, ArrayLike, default_dtype, namespace, read
from .._array.convert import to_array
from .._array.inputs import Inputs
from .._array.lags import LagWeights
from .._array.messages import choice, quiet
from .._array.ops import at_least, at_most, column

KERNELS = ("truncated", "bartlett", "parzen", "tukey-hanning", "quadratic-spectral")


def _quadratic_spectral(x: Array) -> Array:
    xp, y = namespace(x), 6 * math.pi / 5 * x
    near, far = at_most(y, 1.0) ** 2, at_most(at_least(y, 1.0), 1e18)
    series = 1.0  # the closed form cancels near zero
    for j in range(9, 0, -1):
        series = 1 - series * near / (2 * j * (2 * j + 3))
    return xp.where(y < 1, series, 3 * (xp.sin(far) / far - xp.cos(far)) / far**2)


def _evaluate(kernel: str, x: Array) -> Array:
    xp, x = namespace(x), abs(x)
    if kernel == "quadratic-spectral":
        return _quadratic_spectral(x)
    inside = at_most(x, 1.0)
    if kernel == "truncated":
        return xp.where(x > 1, 0.0, 1 + 0 * inside)
    if kernel == "bartlett":
        return 1 - inside
    if kernel == "parzen":
        return xp.where(inside <= 0.5, 1 - 6 * inside**2 + 6 * inside**3, 2 * (1 - inside) ** 3)
    return (1 + xp.cos(math.pi * inside)) / 2


@quiet
def kernel_weights(x: ArrayLike, kernel: str) -> Array:
    """Evaluate a HAC kernel of Andrews (1991). The weight of lag l is K(l / bandwidth).

    Parameters
    ----------
    x : array of any shape
    kernel : {"truncated", "bartlett", "parzen", "tukey-hanning", "quadratic-spectral"}

    Returns
    -------
    array, of the shape of `x`

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.kernel_weights([0, 0.25, 0.5, 2], "bartlett")
    array([1.  , 0.75, 0.5 , 0.  ])
    """
    kernel = choice("kernel", kernel, KERNELS)
    inputs = Inputs(points=to_array("x", x), dask=True)
    xp, x = inputs.xp, inputs["points"]
    if read(xp.any(xp.isnan(x))):
        raise ValueError(f"x has a NaN or missing value, first in entry {inputs.first(xp.reshape(xp.isnan(x), (-1,)))}")
    return _evaluate(kernel, x)


def _at_lags(kernel: str, lags: Array, bandwidth: Array) -> Array:
    # An automatic bandwidth can be zero, which leaves lag 0 alone.
    return _evaluate(kernel, lags / at_least(column(bandwidth), 1e-15))


def kernel_lags(kernel: str, bandwidth: Array, widest: float | None = None) -> LagWeights:
    """Return a kernel's lag weights. `widest` is the largest bandwidth, if it is known without reading."""
    xp, reach = namespace(bandwidth), None
    if kernel != "quadratic-spectral":
        if widest is None and math.prod(bandwidth.shape):
            widest = read(xp.max(xp.where(xp.isnan(bandwidth), 0.0, bandwidth)))
        if widest is not None and widest < 2**53:
            reach = math.floor(widest) if kernel == "truncated" else max(math.ceil(widest) - 1, 0)
    return LagWeights(functools.partial(_at_lags, kernel), bandwidth, reach)


def _look_up(lags: Array, table: Array) -> Array:
    xp = namespace(table)
    index = xp.astype(at_most(lags, table.shape[-1] - 1.0), default_dtype(table, "indexing"))
    return xp.take(table, index, axis=table.ndim - 1)


def listed_lags(table: Array) -> LagWeights:
    """Return the lag weights that a (..., m) table gives for the lags 0 to m − 1."""
    return LagWeights(_look_up, table, table.shape[-1] - 1)
