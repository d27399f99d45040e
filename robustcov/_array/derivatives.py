"""Derivatives of a caller's function: automatic under PyTorch and JAX, numerical elsewhere.

All go forward along the k parameters, so the cost is linear in the number of rows.
"""

import sys
from collections.abc import Callable

import numpy as np
import scipy.interpolate

from .backend import Array, eye, is_jax, is_torch, namespace, surely, zeros
from .ops import at_least, at_most, column, ratio

Function = Callable[[Array], Array]

_OFFSETS = np.array([-3, -2, -1, 1, 2, 3]) / 3
# scipy.differentiate would bring every row to the host, so SciPy supplies only the formula's weights.
_STENCIL = list(
    zip(
        _OFFSETS.tolist(),
        scipy.interpolate.KroghInterpolator(_OFFSETS, np.eye(6)).derivative(0.0).tolist(),
        strict=True,
    )
)


class Differentiator:
    """Differentiates at `params`, (..., k). The function `probe` of them sets the numerical steps."""

    def __init__(self, params: Array, probe: Function) -> None:
        self._params = params
        self._autodiff = (
            sys.modules["torch"].func if is_torch(params) else sys.modules["jax"] if is_jax(params) else None
        )
        self._steps = [] if self._autodiff else [_step(probe, params, j) for j in range(params.shape[-1])]

    def jacobian(self, function: Function, at: Array = None) -> Array:
        """Return the Jacobian (..., m, k) of a function with values (..., m)."""
        params = self._params if at is None else at
        if self._autodiff:
            return self._autodiff.jacfwd(lambda shift: function(params + shift))(zeros(params.shape[-1:], params))
        directions = eye(params.shape[-1], params)
        slopes = [
            sum(weight * function(params + offset * step * directions[j, :]) for offset, weight in _STENCIL) / step
            for j, step in enumerate(self._steps)
        ]
        return namespace(params).stack(slopes, axis=-1)

    def hessian_of_sum(self, function: Function) -> Array:
        """Return the Hessian (..., k, k) of the sum of a function's values (..., n)."""
        xp = namespace(self._params)
        if self._autodiff:
            return self.jacobian(self._autodiff.grad(lambda params: xp.sum(function(params))))
        # Differences row by row, and then their sum, lose fewer digits than differences of the sum.
        return self.jacobian(lambda params: xp.sum(self.jacobian(function, params), axis=-2))


def _step(probe: Function, params: Array, j: int) -> Array:
    """Return a step (..., 1) in parameter j over which the probe bends a little, whatever the units."""
    xp, direction, centre = namespace(params), eye(params.shape[-1], params)[j, :], probe(params)
    wanted = float(xp.finfo(params.dtype).eps) ** (1 / 5)
    step = at_least(xp.abs(params[..., j : j + 1]), 1.0) / 100
    longest = 1e8 * step
    for _ in range(20):
        far, half, back = (probe(params + fraction * step * direction) - centre for fraction in (1, 0.5, -1))
        bend, change = (column(xp.sum(xp.abs(a), axis=-1)) for a in (far - 2 * half + 0 * back, far))
        factor = wanted / at_least(ratio(bend, change), wanted / 100)
        factor = xp.where(xp.isnan(factor), 0.01, at_least(factor, 0.01))
        longest = xp.where(factor < 0.5, step / 2, longest)
        if surely((factor > 0.5) & ((factor < 2) | (step >= longest))):
            break
        step = at_most(step * factor, longest)
    return step
