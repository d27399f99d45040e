"""What an array is, which namespace and device it has, and how to make another beside it."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import array_api_compat
import array_api_compat.numpy as numpy_namespace
import array_api_extra
import numpy as np

from .libraries import is_cupy, is_dask, is_jax, is_torch
from .optional import instance_of


class SupportsArrayAPI(Protocol):
    """What the arrays of all supported libraries have, and frames and series do not."""

    @property
    def shape(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...

    def __matmul__(self, other: Any, /) -> Any: ...

    def __complex__(self: Any, /) -> complex: ...


class Table(Protocol):
    """A frame or a series of pandas, Polars or PyArrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None, /) -> object: ...


if TYPE_CHECKING:
    import typing_extensions
    from numpy.typing import NDArray

    ArrayT = typing_extensions.TypeVar("ArrayT", bound=SupportsArrayAPI, default=NDArray[np.floating[Any]])
else:
    ArrayT = TypeVar("ArrayT", bound=SupportsArrayAPI)

HostData: TypeAlias = Table | Sequence[Any] | float
"""Data of no array library. Alone, they give NumPy results."""

ArrayLike: TypeAlias = SupportsArrayAPI | HostData

Array: TypeAlias = Any
"""An array inside the package. The standard has no static type for its arithmetic."""


def is_numpy(x: object) -> bool:
    return isinstance(x, (np.ndarray, np.generic))


def is_array(x: object) -> bool:
    return is_numpy(x) or is_torch(x) or is_dask(x) or is_cupy(x) or hasattr(x, "__array_namespace__")


def compiling() -> bool:
    """Whether torch.compile is tracing the caller."""
    torch = sys.modules.get("torch")
    return torch is not None and torch.compiler.is_compiling()


def traced_constant(values: Any) -> Array:
    """Return host values as a tensor while `compiling`, when they cannot be inspected. Floats keep their digits."""
    torch = sys.modules["torch"]
    tensor = torch.as_tensor(values)
    is_rounded = tensor.is_floating_point() and not is_torch(values) and not is_numpy(values)
    return torch.as_tensor(values, dtype=torch.float64) if is_rounded else tensor


def namespace(x: Array) -> Any:
    # The first three skip array_namespace, which is slow for JAX and makes torch.compile warn.
    if isinstance(x, (np.ndarray, np.generic)):
        return numpy_namespace
    if is_torch(x):
        import array_api_compat.torch as torch_namespace

        return torch_namespace
    if is_jax(x):
        return sys.modules["jax"].numpy
    return array_api_compat.array_namespace(x)


def device(x: Array) -> Any:
    """Return the device on which to create arrays that meet `x`; None lets the library choose."""
    if is_numpy(x) or is_dask(x):
        return None
    if is_jax(x):
        # An array that is not committed to its device can still meet a sharded one.
        found = None if instance_of(x, "jax.core", "Tracer") or not x.committed else x.device
        return found if instance_of(found, "jax", "Device") else None
    return x.device


def default_float(like: Array) -> Any:
    return array_api_extra.default_dtype(namespace(like), device=device(like))


def index_type(like: Array) -> Any:
    xp = namespace(like)
    return xp.int64 if is_torch(like) else array_api_extra.default_dtype(xp, "indexing", device=device(like))


def epsilon(x: Array) -> float:
    """Return the spacing of the floating type of `x` at one."""
    return float(namespace(x).finfo(x.dtype).eps)


def is_single(x: Array) -> bool:
    return bool(x.dtype == namespace(x).float32)


def constant(values: Any, like: Array, dtype: Any = None) -> Array:
    """Put host values on the device of `like`, by default in its type."""
    dtype = like.dtype if dtype is None else dtype
    if is_numpy(like):
        return np.asarray(values, dtype=dtype)
    if is_numpy(values) and not compiling():
        # DLPack and PyTorch refuse read-only arrays and negative strides.
        values = np.require(values, requirements=["C", "W"])
    return namespace(like).asarray(values, dtype=dtype, device=device(like))


def cast(x: Array, like: Array, dtype: Any) -> Array:
    """Give a host array, or one of the library of `like`, that library, its device and a type."""
    xp = namespace(like)
    if namespace(x) is not xp:
        return constant(x, like, dtype)
    x = x if x.dtype == dtype else xp.astype(x, dtype)
    return x.to(like.device) if compiling() else x


def indices(values: Any, like: Array) -> Array:
    """Put integers, from the host or from the library of `like`, on its device as an index array."""
    return np.asarray(values, dtype=np.intp) if is_numpy(like) else constant(values, like, index_type(like))


def arange(stop: int, like: Array, dtype: Any = None) -> Array:
    """Return 0, 1, ... on the device of `like`, by default as indices."""
    return namespace(like).arange(stop, dtype=index_type(like) if dtype is None else dtype, device=device(like))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))


def ones(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).ones(shape, dtype=like.dtype, device=device(like))


def eye(size: int, like: Array) -> Array:
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def take(x: Array, index: Array, axis: int = 0) -> Array:
    """Gather along an axis, by an index with no negative entry."""
    if is_torch(x):  # the standard's take makes three more passes over the index
        return x.index_select(axis, index)
    if type(x) is np.ndarray and not x.flags.c_contiguous:  # NumPy's take would copy all of it first
        return x[(*[slice(None)] * (axis % x.ndim), index)]
    return namespace(x).take(x, index, axis=axis % x.ndim)
