"""JAX: full-precision products, scatters for sums by group, and callbacks to the host under tracing."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from . import groups, tiling
from .arrays import Array, eye, is_single, namespace, zeros
from .libraries import is_jax
from .ops import split_rows
from .optional import instance_of
from .passes import Passes
from .standard import Kernels
from .values import in_float64

T = TypeVar("T")

_PIECES = Passes()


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


def _mesh(x: Array) -> Any:
    return _jax().typeof(x).sharding.mesh


def _by_shard(a: Array, shards: int) -> Array:
    """Give each device's rows a batch axis of their own, so that cutting them into pieces moves none."""
    return split_rows(a, a.shape[-2] // shards)


def _shards(a: Array) -> int:
    """Return a number of equal parts of the rows of which none straddles two devices."""
    return math.gcd(max(_mesh(a).size, 1), a.shape[-2]) if a.shape[-2] > tiling.SIZES.piece_rows else 1


def _with_automatic_axes(mesh: Any, function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Run a function with the compiler choosing all shardings. A result's rows are then sharded as the data's."""
    jax = _jax()
    spec, automatic = jax.sharding.PartitionSpec, (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
    leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=lambda x: isinstance(x, list))
    explicit = [x for x in leaves if is_jax(x) and _mesh(x).explicit_axes]
    split = {
        size: axes for x in explicit for size, axes in zip(x.shape, jax.typeof(x).sharding.spec, strict=True) if axes
    }

    def with_automatic_sharding(x: Any) -> Any:
        return jax.sharding.reshard(x, spec()) if any(x is given for given in explicit) else x

    def with_given_sharding(x: Any) -> Any:
        axes = [split.get(size) if x.shape.count(size) == 1 else None for size in getattr(x, "shape", ())]
        return jax.sharding.reshard(x, spec(*axes)) if is_jax(x) else x

    concrete: Any = next((x.sharding.mesh for x in explicit if not _is_tracer(x)), None)
    is_eager = concrete is not None and not _is_tracer(jax.numpy.zeros(()) + 0)

    def under(abstract: Any) -> Any:
        if is_eager:
            return jax.set_mesh(concrete.update(axis_types=abstract.axis_types))
        return jax.sharding.use_abstract_mesh(abstract)

    with under(mesh.update(axis_types=automatic)):
        args, kwargs = jax.tree.unflatten(structure, [with_automatic_sharding(x) for x in leaves])
        result = function(*args, **kwargs)
    with under(mesh):
        return jax.tree.map(with_given_sharding, result)


class JaxKernels(Kernels):
    adds_groups_in_sequence = True

    def run(self, like: Array, function: Callable[..., T], args: Any, kwargs: Any) -> T:
        meshes = [_mesh(x) for x in (*args, *kwargs.values()) if is_jax(x) and _mesh(x).explicit_axes]
        if meshes:
            function = functools.partial(_with_automatic_axes, meshes[0], function)
            args, kwargs = (args, kwargs), {}
        with _jax().default_matmul_precision("highest"):  # accelerators would round float32 products to fewer bits
            return super().run(like, function, args, kwargs)

    def block_rows(self, arrays: Sequence[Array], width: int) -> int:
        is_sharded = any(_mesh(a).size > 1 for a in arrays if a is not None)
        return sys.maxsize // 64 if is_sharded else super().block_rows(arrays, width)

    def sum_rows(self, a: Array) -> Array:
        shards = _shards(a)
        return _PIECES.sum_rows(a) if shards == 1 else _PIECES.sum_rows(_by_shard(a, shards)).sum(axis=-2)

    def gram(self, a: Array, b: Array = None) -> Array:
        if b is None or (shards := max(_shards(a), _shards(b))) == 1:
            return super().gram(a, b)
        return _PIECES.gram(_by_shard(a, shards), _by_shard(b, shards)).sum(axis=-3)

    def triangular_factor(self, a: Array) -> Array:
        if (shards := _shards(a)) > 1:
            factors = super().triangular_factor(_by_shard(a, shards))
            # Each device fills its own place among zeros, so that a sum collects the factors.
            factors = (factors[..., None, :, :] * eye(shards, a)[..., None, None]).sum(axis=-4)
            a = factors.reshape(*a.shape[:-2], shards * a.shape[-1], a.shape[-1])
        return super().triangular_factor(a)

    def copy_of(self, x: Array) -> Array:
        return x  # it cannot be changed

    def has_values(self, x: Array) -> bool:
        return not _is_tracer(self.detach(x))

    def is_on_host(self, x: Array) -> bool:
        return not _is_tracer(x) and [device.platform for device in x.devices()] == ["cpu"]

    def read(self, x: Array) -> Any:
        x = self.detach(x)
        return None if _is_tracer(x) else np.asarray(x)

    def on_host(self, arrays: Sequence[Array], function: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Traced values are sent as 32-bit words, since the callback's thread may have float64 off and round them."""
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

    def _eigh(self, a: Array) -> tuple[Array, ...]:
        return tuple(namespace(a).linalg.eigh(a))

    def _householder(self, a: Array) -> Array:
        return namespace(a).linalg.qr(a, mode="r")

    def running_sums(self, values: Array, starts: Array) -> Array:
        # Otherwise every operation of every level would be compiled apart.
        return _jax().jit(groups.pairwise_running_sums)(values, starts)

    def _sum_by_code(self, values: Array, codes: Array, size: int) -> Array:
        return zeros((*values.shape[:-2], size, values.shape[-1]), values).at[..., codes, :].add(values)


JAX = JaxKernels()
