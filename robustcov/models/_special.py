"""Special functions of n-sized arrays, which must stay on their device and stay finite in the tails."""

import math

import numpy as np
import scipy.special

from .._backend.arrays import Array, namespace
from .._backend.kernels import erfcx

_PIVOT = 3.75
_ERFCX_SERIES = np.polynomial.chebyshev.chebinterpolate(
    lambda t: (1 + 2 * _PIVOT * (1 + t) / (1 - t)) * scipy.special.erfcx(_PIVOT * (1 + t) / (1 - t)), 25
).tolist()


def _erfcx(x: Array) -> Array:
    """Return exp(x²)·erfc(x) for x ≥ 0.

    The standard has no error function. Times 1 + 2x, this one is smooth in (x − c)/(x + c) all the way
    to infinity (Shepherd and Laframboise 1981), so one interpolant of SciPy's values serves every backend.
    """
    if (native := erfcx(x)) is not None:
        return native(x)
    t = (x - _PIVOT) / (x + _PIVOT)
    current, previous = 0 * t, 0 * t
    for coefficient in _ERFCX_SERIES[:0:-1]:
        current, previous = coefficient + 2 * t * current - previous, current
    return (_ERFCX_SERIES[0] + t * current - previous) / (1 + 2 * x)


def _magnitude(z: Array) -> Array:
    """Return |z|, with the slope of the branch z ≥ 0 at zero."""
    return namespace(z).where(z >= 0, z, -z)


def normal_hazards(z: Array) -> tuple[Array, Array]:
    """Return φ(z) / Φ(z) and φ(z) / (1 − Φ(z))."""
    xp, scaled = namespace(z), _erfcx(_magnitude(z) / math.sqrt(2))
    bell = xp.exp(-(z**2) / 2)
    tail, bulk = math.sqrt(2 / math.pi) / scaled, math.sqrt(2 / math.pi) * bell / (2 - bell * scaled)
    return xp.where(z >= 0, bulk, tail), xp.where(z >= 0, tail, bulk)


def normal_cdf(z: Array) -> Array:
    xp = namespace(z)
    tail = xp.exp(-(z**2) / 2) * _erfcx(_magnitude(z) / math.sqrt(2)) / 2
    return xp.where(z >= 0, 1 - tail, tail)


def logistic(z: Array) -> Array:
    xp = namespace(z)
    small = xp.exp(-_magnitude(z))
    return xp.where(z >= 0, 1.0, small) / (1 + small)
