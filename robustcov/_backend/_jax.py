"""JAX: full-precision products, scatters for sums by group, and callbacks to the host under tracing."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from . import groups
from .arrays import Array, is_single, namespace, zeros
from .optional import instance_of
from .standard import Kernels, in_float64

T = TypeVar("T")


def _jax() -> Any:
    return sys.modules["jax"]


def _is_tracer(x: Array) -> bool:
    return instance_of(x, "jax.core", "Tracer")


@functools.cache
def keep_size_static(factor_type: Any) -> None:
    """Tell JAX that the second field of a pair is a shape, so that the pair can be passed to a jitted function."""
    _jax().tree_util.register_pytree_node(
        factor_type, lambda factor: ((factor[0],), factor[1]), lambda size, codes: factor_type(codes[0], size)
    )


class JaxKernels(Kernels):
    def run(self, like: Array, function: Callable[..., T], args: Any, kwargs: Any) -> T:
        with _jax().default_matmul_precision("highest"):  # accelerators would round float32 products to fewer bits
            return super().run(like, function, args, kwargs)

    def has_values(self, x: Array) -> bool:
        return not _is_tracer(self.detach(x))

    def is_on_host(self, x: Array) -> bool:
        return not _is_tracer(x) and [device.platform for device in x.devices()] == ["cpu"]

    def read(self, x: Array) -> Any:
        x = self.detach(x)
        return None if _is_tracer(x) else np.asarray(x)

    def on_host(self, arrays: Sequence[Array], function: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Traced values cross as 32-bit words: the callback's thread may have float64 off, and would round them."""
        if all(map(self.has_values, arrays)):
            return super().on_host(arrays, function, shape)
        jax, call = _jax(), in_float64(function, arrays[0])
        dtype, words = (np.float32, 1) if is_single(arrays[0]) else (np.float64, 2)

        def on_words(*given: Any) -> Any:
            values = call(*(np.ascontiguousarray(a).view(dtype)[..., 0] for a in given))
            return np.ascontiguousarray(values[..., None]).view(np.uint32)

        given = [jax.lax.bitcast_convert_type(self.detach(a), np.uint32).reshape(*a.shape, words) for a in arrays]
        result = jax.ShapeDtypeStruct((*shape, words), np.uint32)
        found = jax.pure_callback(on_words, result, *given, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(found, dtype).reshape(shape)

    def detach(self, x: Array) -> Array:
        return _jax().lax.stop_gradient(x) if _is_tracer(x) else x

    def may_carry_gradient(self, x: Array) -> bool:
        return _is_tracer(x)

    def autodiff(self, like: Array) -> Any:
        return _jax()

    def cholesky(self, a: Array) -> Array:
        return namespace(a).linalg.cholesky(a).mT

    def inverse(self, a: Array) -> Array:
        return namespace(a).linalg.inv(a)

    def _householder(self, a: Array) -> Array:
        return namespace(a).linalg.qr(a, mode="r")

    def running_sums(self, values: Array, starts: Array) -> Array:
        # Otherwise every operation of every level would be compiled apart.
        return _jax().jit(groups.pairwise_running_sums)(values, starts)

    def _sum_by_code(self, values: Array, codes: Array, size: int) -> Array:
        return zeros((*values.shape[:-2], size, values.shape[-1]), values).at[..., codes, :].add(values)


JAX = JaxKernels()
