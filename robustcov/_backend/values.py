"""The kernels that read values and see gradients, in the pure standard."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat
import numpy as np

from .arrays import Array, constant, is_single, namespace


def in_float64(function: Callable[..., Any], like: Array) -> Callable[..., Any]:
    """Make a NumPy function compute in float64, and return the type of `like`."""
    dtype = np.float32 if is_single(like) else np.float64

    def call(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.asarray(v, dtype=np.float64) for v in values)), dtype=dtype)

    return call


class Values:
    """An array of an unknown library can be read, and carries no gradient."""

    # Reading values

    def has_values(self, x: Array) -> bool:
        """Whether `read` will find any. It will not under tracing, on Dask or on the meta device."""
        return not array_api_compat.is_lazy_array(x) or self.read(namespace(x).any(x != x)) is not None

    def is_on_host(self, x: Array) -> bool:
        """Whether NumPy can see the memory of `x`, so that reading it costs nothing."""
        return False

    def read(self, x: Array) -> Any:
        """Copy `x` to the host as a NumPy array; None where it has no values."""
        try:
            return np.from_dlpack(x, device="cpu")
        except (AttributeError, BufferError, NotImplementedError, TypeError, ValueError):
            return None if array_api_compat.is_lazy_array(x) else np.asarray(x)

    def read_any(self, masks: Sequence[Array]) -> bool | None:
        """Whether any entry of any mask is true, in one read; None if that cannot be known."""
        xp = namespace(masks[0])
        found = self.read(xp.any(xp.concat([xp.reshape(mask, (-1,)) for mask in masks]) if masks[1:] else masks[0]))
        return None if found is None else bool(found)

    def read_largest(self, a: Array) -> float | None:
        """Return the largest entry, NaN if one is, and minus infinity if there is none; None without values."""
        found = self.read(namespace(a).max(a)) if math.prod(a.shape) else -math.inf
        return None if found is None else float(found)

    def any_not_finite(self, a: Array) -> Array:
        """Return a cheap flag that is true if an entry is not finite, and otherwise only if their sum overflows."""
        return ~namespace(a).isfinite(namespace(a).sum(a))

    def on_host(self, arrays: Sequence[Array], function: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Apply a NumPy function, in float64, to small arrays. The result has that shape, and no gradient."""
        values = [self.read(a) for a in arrays]
        if any(value is None for value in values):
            raise TypeError(
                "this function needs SciPy on the host, and these arrays cannot be read: "
                "call it outside the transform, and pass a batch along the leading axes"
            )
        return constant(in_float64(function, arrays[0])(*values), arrays[0])

    def copy_of(self, x: Array) -> Array:
        """Return an array that later changes to `x` leave alone, and that carries its gradient."""
        return namespace(x).asarray(x, copy=True)

    # Gradients

    def detach(self, x: Array) -> Array:
        """Return `x` as a constant for automatic differentiation."""
        return x

    def may_carry_gradient(self, x: Array) -> bool:
        return False

    def autodiff(self, like: Array) -> Any:
        """Return the module with the library's `grad` and `jacfwd`, if it has one."""
        return None

    def guarding_parameters(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        """Refuse, inside, the writes to a model's own parameters that `autodiff` would not survive."""
        return contextlib.nullcontext()

    def erfcx(self, like: Array) -> Callable[[Array], Array] | None:
        """Return the library's own scaled complementary error function, if it has one."""
        return None
