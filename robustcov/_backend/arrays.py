"""What an array is, which namespace and device it has, and how to make another beside it."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import array_api_compat
import array_api_compat.numpy as numpy_namespace
import array_api_extra
import numpy as np

from .column_views import ColumnViews
from .libraries import is_cupy, is_dask, is_jax, is_numpy, is_torch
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


_NAMESPACES: dict[type, Any] = {np.ndarray: numpy_namespace}
"""The namespace of each array type that has been met. Asking the libraries takes longer than a small product."""


def is_array(x: object) -> bool:
    if type(x) in _NAMESPACES:
        return True
    return hasattr(x, "__array_namespace__") or is_numpy(x) or is_torch(x) or is_dask(x) or is_cupy(x)


def is_host_data(x: object) -> bool:
    """Whether a value can join a call on any backend, as lists, frames and NumPy's arrays can."""
    return type(x) is np.ndarray or is_numpy(x) or not is_array(x)


def compiling() -> bool:
    """Whether torch.compile is tracing the caller."""
    return "torch" in sys.modules and sys.modules["torch"].compiler.is_compiling()


def traced_constant(values: Any) -> Array:
    """Return host values as a tensor while `compiling`, when they cannot be inspected. Floats keep their digits."""
    torch = sys.modules["torch"]
    tensor = torch.as_tensor(values)
    is_rounded = tensor.is_floating_point() and not is_torch(values) and not is_numpy(values)
    return torch.as_tensor(values, dtype=torch.float64) if is_rounded else tensor


def _find_namespace(x: Array) -> Any:
    if is_numpy(x):  # array_namespace would make torch.compile warn
        return numpy_namespace
    if is_torch(x):
        import array_api_compat.torch as torch_namespace

        return torch_namespace
    return sys.modules["jax"].numpy if is_jax(x) else array_api_compat.array_namespace(x)


def namespace(x: Array) -> Any:
    if type(x) not in _NAMESPACES:
        _NAMESPACES[type(x)] = _find_namespace(x)
    return _NAMESPACES[type(x)]


def device(x: Array) -> Any:
    """Return the device on which to create arrays that meet `x`; None lets the library choose."""
    if type(x) is np.ndarray or is_numpy(x) or is_dask(x):
        return None
    if is_jax(x):
        # An array that is not committed to its device can still meet a sharded one.
        found = None if instance_of(x, "jax.core", "Tracer") or not x.committed else x.device
        return found if instance_of(found, "jax", "Device") else None
    return x.device


def is_beside(x: Array, like: Array) -> bool:
    """Whether two arrays have the same library and device."""
    return type(x) is type(like) is np.ndarray or (namespace(x) is namespace(like) and device(x) == device(like))


def default_float(like: Array) -> Any:
    return array_api_extra.default_dtype(namespace(like), device=device(like))


def index_type(like: Array) -> Any:
    xp = namespace(like)
    return xp.int64 if is_torch(like) else array_api_extra.default_dtype(xp, "indexing", device=device(like))


SINGLE_EPS, DOUBLE_EPS = 2.0**-23, 2.0**-52


def epsilon(x: Array) -> float:
    """Return the spacing of the floating type of `x` at one."""
    return SINGLE_EPS if is_single(x) else DOUBLE_EPS


def epsilon_or_zero(x: Array) -> float:
    """Like `epsilon`, with zero for a type that is neither float32 nor float64."""
    xp = np if type(x) is np.ndarray else namespace(x)
    return DOUBLE_EPS if x.dtype == xp.float64 else SINGLE_EPS if x.dtype == xp.float32 else 0.0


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
    if type(x) is not type(like) and namespace(x) is not namespace(like):
        return constant(x, like, dtype)
    x = x if x.dtype == dtype else namespace(x).astype(x, dtype)
    return x.to(like.device) if type(x) is not np.ndarray and compiling() else x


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
    if type(like) is np.ndarray:  # numpy.eye takes four times as long on a small matrix
        identity = np.zeros((size, size), like.dtype)
        identity.flat[:: size + 1] = 1
        return identity
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def take(x: Array, index: Array, axis: int = 0) -> Array:
    """Gather along an axis, by an index with no negative entry."""
    if is_torch(x):  # the standard's take makes three more passes over the index
        return x.index_select(axis, index)
    x = np.asarray(x) if type(x) is ColumnViews else x
    if type(x) is np.ndarray and not x.flags.c_contiguous:  # NumPy's take would copy all of it first
        return x[(*[slice(None)] * (axis % x.ndim), index)]
    return namespace(x).take(x, index, axis=axis % x.ndim)
