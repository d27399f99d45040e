"""L(x) = log Π(1 + xλ) of a quadratic form, as a small table that the host can interpolate.

Root finding and quadrature would need hundreds of passes over the units. But with Σλ = 1, any bound
σ ≥ max λ, and x = (eᵛ − 1)/σ, L is analytic in v within π of the real axis, whatever the λ. So a few
Chebyshev panels in v give it to rounding, and their number depends on the tail, not on the data's size.
The table holds L/v, which keeps the relative accuracy near x = 0 that the saddlepoint needs at |T| = 1.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._backend.arrays import Array, constant, is_single, namespace
from .._backend.kernels import detach, known_to_hold
from .._backend.ops import at_most, column
from .._covariance.quadratic_form import QuadraticForm

LOWEST = -1.0  # T = 0 has its saddlepoint above this v
MOST_NODES = 24  # in a panel; they give all digits of float64, and half as many those of float32
_MOST_PANELS = 12
_WIDTH = 3.0
_RADIUS = 2.0  # a panel is fitted beyond its width, as derivatives are poor at a fit's ends


def _centre(panel: Any) -> Any:
    return LOWEST + _WIDTH * (panel + 0.5)


def tabulate(form: QuadraticForm, trace: Array, needed: Array) -> Array:
    """Return the table, (..., q, panels, nodes), far enough to integrate outwards from x = `needed`."""
    xp = namespace(trace)
    panels, nodes = (5, MOST_NODES // 2) if is_single(trace) else (_MOST_PANELS, MOST_NODES)
    largest = xp.ones_like(trace) * math.exp(_centre(panels))
    form = form._replace(d=form.d / column(trace)).completed(largest)

    # Π(1 − x²λ²) bounds the largest λ. The addition covers rounding.
    probe = 0.4871
    squares = xp.sum(form.log_det(constant([-probe, probe], trace) * column(xp.ones_like(trace))), axis=-1)
    bound = xp.sqrt(-xp.expm1(squares) / probe**2 + 0.01)
    # Past this, the integrand is negligible beside p, or p underflows.
    enough = at_most(form.log_det(column(at_most(detach(needed), largest)))[..., 0], 1500.0) + 120

    points = chebyshev.chebpts1(nodes) * _RADIUS
    last_used = int(np.searchsorted(points, _WIDTH / 2)) - 1
    table = []
    for panel in range(panels):
        v = points + _centre(panel)
        values = form.log_det(constant(np.expm1(v), trace) / column(bound))
        table.append(values / constant(v, trace))
        if known_to_hold(~(values[..., last_used] < enough)):
            break
    return xp.stack(table, axis=-2)


def tabulate_function(log_det: Callable[[Any], Any]) -> Any:
    """Return the whole table of a NumPy function L with Σλ = 1, for which σ = 1 will do."""
    v = chebyshev.chebpts1(MOST_NODES) * _RADIUS + _centre(np.arange(_MOST_PANELS))[:, None]
    return log_det(np.expm1(v).ravel()).reshape(v.shape) / v


class Spectrum:
    """The interpolant of tables on the host. `member` picks the table for each point."""

    def __init__(self, tables: Any) -> None:
        *_, self._panels, nodes = tables.shape
        basis = chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1)
        series = np.linalg.inv(basis) @ tables.reshape(-1, nodes).T
        self._series = [chebyshev.chebder(series, order, scl=1 / _RADIUS) for order in range(3)]
        self._top = LOWEST + _WIDTH * self._panels
        count = math.prod(tables.shape[:-2])
        self.bound = 1 / self._quotient(np.zeros(count), np.arange(count), 0)
        """σ, as the interpolant has it: so its Σλ is exactly one."""
        self._final_slope = self._inside(np.full(count, self._top), np.arange(count))[1]

    def _quotient(self, v: Any, member: Any, order: int) -> Any:
        """Return a derivative of L/v, by Clenshaw's recurrence, gathering one coefficient at a time."""
        panel = np.clip(np.nan_to_num((v - LOWEST) // _WIDTH), 0, self._panels - 1).astype(np.intp)
        where, z = member * self._panels + panel, (v - _centre(panel)) * (2 / _RADIUS)
        series, current, previous = self._series[order], 0.0, 0.0
        for coefficients in series[:0:-1]:
            current, previous = coefficients[where] + z * current - previous, current
        return series[0][where] + z / 2 * current - previous

    def _inside(self, v: Any, member: Any) -> tuple[Any, Any, Any]:
        value, slope, curvature = (self._quotient(v, member, order) for order in range(3))
        return v * value, value + v * slope, 2 * slope + v * curvature

    def derivatives(self, v: Any, member: Any) -> tuple[Any, Any, Any]:
        """Return L and its first two derivatives in v. Past the table, where every xλ is large, L is linear."""
        inside = np.minimum(v, self._top)
        value, slope, curvature = self._inside(inside, member)
        return value + slope * (v - inside), slope, np.where(v > inside, 0.0, curvature)

    def at(self, x: Any, member: Any) -> Any:
        """Return L(x)."""
        v = np.log1p(x * self.bound[member])
        inside = np.minimum(v, self._top)
        return inside * self._quotient(inside, member, 0) + self._final_slope[member] * (v - inside)
