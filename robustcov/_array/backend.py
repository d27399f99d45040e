"""Which library an array belongs to, and the only two doors between its device and the host."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import array_api_compat
import array_api_compat.numpy as numpy_namespace
import numpy as np

Array: TypeAlias = Any
"""An array of any Array API library."""

ArrayLike: TypeAlias = Any
"""An array, a pandas or Polars object, a list or a number."""


def instance_of(x: object, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing the library."""
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))


def is_numpy(x: object) -> bool:
    return isinstance(x, (np.ndarray, np.generic))


def is_torch(x: object) -> bool:
    return instance_of(x, "torch", "Tensor")


def is_jax(x: object) -> bool:
    return instance_of(x, "jax", "Array")


def is_cupy(x: object) -> bool:
    return instance_of(x, "cupy", "ndarray")


def is_dask(x: object) -> bool:
    return instance_of(x, "dask.array", "Array")


def is_array(x: object) -> bool:
    return is_numpy(x) or is_torch(x) or is_dask(x) or is_cupy(x) or hasattr(x, "__array_namespace__")


def compiling() -> bool:
    """Whether torch.compile is tracing the caller."""
    torch = sys.modules.get("torch")
    return torch is not None and torch.compiler.is_compiling()


def namespace(x: Array) -> Any:
    # The first three skip array_namespace, which is slow for JAX and makes torch.compile warn.
    if is_numpy(x):
        return numpy_namespace
    if is_torch(x):
        import array_api_compat.torch as torch_namespace

        return torch_namespace
    if is_jax(x):
        return sys.modules["jax"].numpy
    return array_api_compat.array_namespace(x)


def device(x: Array) -> Any:
    """Return the device on which to create arrays that meet `x`; None lets the backend choose."""
    if is_numpy(x) or is_dask(x):
        return None
    if is_jax(x):
        found = None if instance_of(x, "jax.core", "Tracer") else x.device
        return found if instance_of(found, "jax", "Device") else None
    return x.device


def wants_cache_blocks(x: Array) -> bool:
    """Whether `x` is computed on call by call on a CPU, where small row blocks are fastest.

    Tensors that record gradients are excluded: the backward pass of each slice fills a whole array.
    """
    if is_torch(x):
        return x.device.type == "cpu" and not x.requires_grad and not compiling()
    return is_numpy(x)


def may_carry_gradient(x: Array) -> bool:
    return is_torch(x) or instance_of(x, "jax.core", "Tracer")


def detach(x: Array) -> Array:
    """Return `x` as a constant for automatic differentiation."""
    if is_torch(x):
        return x.detach()
    if instance_of(x, "jax.core", "Tracer"):
        return sys.modules["jax"].lax.stop_gradient(x)
    return x


def read(x: Array) -> Any:
    """Copy `x` to the host as a NumPy array; None where it has no values yet (tracing, Dask, meta)."""
    if compiling():
        return None
    if is_numpy(x):
        return np.asarray(x)
    if is_dask(x):
        return None
    x = detach(x)
    if is_torch(x):
        try:
            return None if x.is_meta else x.cpu().numpy()
        except RuntimeError:  # inside a torch.func transform
            return None
    if is_jax(x):
        return None if instance_of(x, "jax.core", "Tracer") else np.asarray(x)
    if is_cupy(x):
        return x.get()
    try:
        return np.from_dlpack(x, device="cpu")
    except (AttributeError, BufferError, NotImplementedError, TypeError, ValueError):
        return None if array_api_compat.is_lazy_array(x) else np.asarray(x)


def surely(condition: Array) -> bool:
    """Whether the condition can be read, and holds everywhere."""
    if is_numpy(condition):
        return bool(condition.all())
    value = read(namespace(condition).all(condition))
    return value is not None and bool(value)


def default_dtype(like: Array, kind: str) -> Any:
    """Return the default "real floating" or "indexing" type on the device of `like`."""
    xp = namespace(like)
    if is_torch(like):
        return xp.int64 if kind == "indexing" else sys.modules["torch"].get_default_dtype()
    return xp.__array_namespace_info__().default_dtypes(device=device(like))[kind]


def constant(values: ArrayLike, like: Array, dtype: Any = None) -> Array:
    """Put host values on the device of `like`, by default in its type."""
    if is_numpy(values) and not is_numpy(like) and not compiling():
        # DLPack and PyTorch refuse read-only arrays and negative strides.
        values = np.require(values, requirements=["C", "W"])
    dtype = like.dtype if dtype is None else dtype
    return namespace(like).asarray(values, dtype=dtype, device=device(like))


def indices(values: ArrayLike, like: Array) -> Array:
    """Put integers, from the host or from the backend of `like`, on its device as an index array."""
    if is_numpy(like):
        return np.asarray(values, dtype=np.intp)
    return constant(values, like, default_dtype(like, "indexing"))


def arange(stop: int, like: Array, dtype: Any = None) -> Array:
    """Return 0, 1, ... on the device of `like`, by default as indices."""
    dtype = default_dtype(like, "indexing") if dtype is None else dtype
    return namespace(like).arange(stop, dtype=dtype, device=device(like))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))


def eye(size: int, like: Array) -> Array:
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def on_host(function: Callable[..., Any], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Apply a NumPy function, in float64, to small arrays of any backend, traced or lazy ones too.

    The result has the given shape, the backend and type of the first array, and no gradient.
    """
    like = arrays[0]
    dtype = np.float32 if namespace(like).finfo(like.dtype).bits == 32 else np.float64

    def call(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.asarray(v, dtype=np.float64) for v in values)), dtype=dtype)

    if compiling():
        return sys.modules["torch"].compiler.disable(on_host)(function, shape, *arrays)
    values = [read(a) for a in arrays]
    if all(v is not None for v in values):
        return constant(call(*values), like)
    if is_jax(like):
        return _jax_callback(call, shape, dtype, arrays)
    if is_dask(like):
        from . import lazy

        return lazy.apply(call, arrays, np.empty(shape, dtype))
    if is_torch(like) and like.is_meta:
        return zeros(shape, like)
    raise TypeError(
        "this function needs SciPy on the host, and these arrays cannot be read: "
        "call it outside the transform, and pass a batch along the leading axes"
    )


def _jax_callback(call: Callable[..., Any], shape: tuple[int, ...], dtype: Any, arrays: tuple[Array, ...]) -> Array:
    """Values cross as 32-bit words: the callback's thread may have float64 off, and would round them."""
    jax, words = sys.modules["jax"], np.dtype(dtype).itemsize // 4

    def on_words(*given: Any) -> Any:
        values = call(*(np.ascontiguousarray(a).view(dtype)[..., 0] for a in given))
        return np.ascontiguousarray(values[..., None]).view(np.uint32)

    given = [jax.lax.bitcast_convert_type(detach(a), np.uint32).reshape(*a.shape, words) for a in arrays]
    result = jax.ShapeDtypeStruct((*shape, words), np.uint32)
    found = jax.pure_callback(on_words, result, *given, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(found, dtype).reshape(shape)
