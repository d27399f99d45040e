"""Derivatives of a caller's function: automatic under PyTorch and JAX, numerical elsewhere.

All go forward along the k parameters, so the cost is linear in the number of rows.
"""

import sys
from collections.abc import Callable

import numpy as np
import scipy.interpolate

from .backend import Array, eye, is_jax, is_torch, namespace, surely, zeros
from .linalg import inverse, triangular_factor
from .ops import at_least, at_most, column, join, ratio

Function = Callable[[Array], Array]

_OFFSETS = np.array([1, 2, 3, -1, -2, -3]) / 3
# scipy.differentiate would bring every row to the host, so SciPy supplies only the formula's weights.
_WEIGHTS = scipy.interpolate.KroghInterpolator(_OFFSETS, np.eye(6)).derivative(0.0)
_STENCIL = list(zip(_OFFSETS[:3].tolist(), _WEIGHTS[:3].tolist(), strict=True))


class Differentiator:
    """Differentiates at `params`, (..., k). The function `probe` of them sets the numerical steps."""

    def __init__(self, params: Array, probe: Function) -> None:
        self._params = params
        self._autodiff = (
            sys.modules["torch"].func if is_torch(params) else sys.modules["jax"] if is_jax(params) else None
        )
        self._steps = [] if self._autodiff else [_step(probe, params, j) for j in range(params.shape[-1])]
        self.precision = float(namespace(params).finfo(params.dtype).eps) ** (1 if self._autodiff else 0.75)
        """The relative error of a derivative."""

    def jacobian(self, function: Function, at: Array = None) -> Array:
        """Return the Jacobian (..., m, k) of a function with values (..., m)."""
        params = self._params if at is None else at
        if self._autodiff:
            return self._autodiff.jacfwd(lambda shift: function(params + shift))(zeros(params.shape[-1:], params))
        directions = eye(params.shape[-1], params)
        slopes = []
        for j, step in enumerate(self._steps):
            moves = [(offset * step * directions[j, :], weight / step) for offset, weight in _STENCIL]
            slopes.append(sum(weight * (function(params + move) - function(params - move)) for move, weight in moves))
        return namespace(params).stack(slopes, axis=-1)

    def hessian_of_sum(self, function: Function, jacobian: Array) -> tuple[Array, Array]:
        """Return the Hessian (..., k, k) of the sum of a function's values (..., n) in some basis, and that basis.

        Inverting the Hessian multiplies the error of finite differences by its condition number. So they
        are taken along directions in which the rows' `jacobian` is orthonormal.
        """
        xp, identity = namespace(self._params), eye(self._params.shape[-1], self._params)
        if self._autodiff:
            return self.jacobian(self._autodiff.grad(lambda params: xp.sum(function(params)))), identity
        steps = column(xp.concat(self._steps, axis=-1))
        changes = jacobian * steps.mT
        largest = xp.max(xp.abs(changes), axis=(-2, -1), keepdims=True)
        noise = xp.where(largest > 0, largest * self.precision ** (2 / 3), 1.0)
        basis = inverse(triangular_factor(join([changes, identity * noise], axis=-2)))
        basis = steps * basis / xp.max(xp.abs(basis), axis=-2, keepdims=True)

        def along(shift: Array) -> Array:
            return function(self._params + (basis @ column(shift))[..., 0])

        # Along a direction that changes nothing, differences would find only rounding errors.
        centre = function(self._params)
        moved = [xp.max(xp.abs(along(identity[j, :]) - centre), axis=-1) for j in range(identity.shape[0])]
        identified = xp.astype(xp.stack(moved, axis=-1)[..., None, :] > noise, steps.dtype)
        inner = Differentiator(xp.zeros_like(self._params), along)
        # Differences row by row, and then their sum, lose fewer digits than differences of the sum.
        return inner.jacobian(lambda shift: xp.sum(inner.jacobian(along, shift), axis=-2)) * identified, basis


def _step(probe: Function, params: Array, j: int) -> Array:
    """Return a step (..., 1) in parameter j over which the probe bends a little, whatever the units."""
    xp, direction, centre = namespace(params), eye(params.shape[-1], params)[j, :], probe(params)
    wanted = float(xp.finfo(params.dtype).eps) ** (1 / 5)
    step = at_least(xp.abs(params[..., j : j + 1]), 1.0) / 100
    longest = 1e8 * step
    # A parameter at which every row is stationary changes nothing to first order; the spread stands in.
    spread = xp.mean(xp.abs(centre - xp.mean(centre, axis=-1, keepdims=True)), axis=-1, keepdims=True)
    for _ in range(20):
        far, half, back = (probe(params + fraction * step * direction) - centre for fraction in (1, 0.5, -1))
        bend, change = (column(xp.sum(xp.abs(a), axis=-1)) for a in (far - 2 * half + 0 * back, far))
        factor = wanted / at_least(ratio(bend, change + spread), wanted / 100)
        factor = xp.where(xp.isnan(factor), 0.01, at_least(factor, 0.01))
        longest = xp.where(factor < 0.5, step / 2, longest)
        if surely((factor > 0.5) & ((factor < 2) | (step >= longest))):
            break
        step = at_most(step * factor, longest)
    return step
