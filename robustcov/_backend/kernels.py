"""The kernels as functions. Each goes to the version for the library of its first argument.

`standard.Kernels` and its bases say what they do.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from ._cupy import CUPY
from ._jax import JAX, keep_size_static
from ._numpy import NUMPY
from ._torch import TORCH
from .arrays import Array, compiling, is_array
from .libraries import is_cupy, is_dask, is_jax, is_torch
from .standard import Kernels

P = ParamSpec("P")
R = TypeVar("R")

_STANDARD = Kernels()
_PLAIN = (np.ndarray, np.generic, str, int, float, type(None))


def kernels_of(x: Any) -> Kernels:
    """Return the kernels for an array, or for the array that leads a list or a tuple."""
    while isinstance(x, (tuple, list)):
        x = x[0]
    if isinstance(x, (np.ndarray, np.generic)):
        return TORCH if compiling() else NUMPY
    if is_torch(x):
        return TORCH
    if is_jax(x):
        return JAX
    if is_dask(x):
        from ._dask.kernels import DASK  # it needs Dask, which is an extra

        return DASK
    return CUPY if is_cupy(x) else _STANDARD


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a public function. It runs as the library of its first array that is not NumPy's requires."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        for value in (*args, *kwargs.values()):
            if not isinstance(value, _PLAIN) and is_array(value):
                return kernels_of(value).run(value, function, args, kwargs)
        return (TORCH if compiling() else NUMPY).run(None, function, args, kwargs)

    return wrapper


def register_static_size(factor_type: type) -> None:
    """Let a pair of codes and their number pass through the tracers of the libraries in use."""
    if "jax" in sys.modules:
        keep_size_static(factor_type)


def _dispatched(method: Callable[Concatenate[Kernels, P], R]) -> Callable[P, R]:
    name = method.__name__

    def kernel(*args: P.args, **kwargs: P.kwargs) -> R:
        return getattr(kernels_of(args[0]), name)(*args, **kwargs)

    return kernel


check_input = _dispatched(Kernels.check_input)
require_all_rows = _dispatched(Kernels.require_all_rows)
reduced_precision = _dispatched(Kernels.reduced_precision)

has_values = _dispatched(Kernels.has_values)
is_on_host = _dispatched(Kernels.is_on_host)
read = _dispatched(Kernels.read)
read_any = _dispatched(Kernels.read_any)
on_host = _dispatched(Kernels.on_host)

detach = _dispatched(Kernels.detach)
may_carry_gradient = _dispatched(Kernels.may_carry_gradient)
autodiff = _dispatched(Kernels.autodiff)
guarding_parameters = _dispatched(Kernels.guarding_parameters)
erfcx = _dispatched(Kernels.erfcx)

block_rows = _dispatched(Kernels.block_rows)
map_blocks = _dispatched(Kernels.map_blocks)
reduce_rows = _dispatched(Kernels.reduce_rows)
map_rows = _dispatched(Kernels.map_rows)
in_given_order = _dispatched(Kernels.in_given_order)
reduce_windows = _dispatched(Kernels.reduce_windows)
apply_small = _dispatched(Kernels.apply_small)
sum_rows = _dispatched(Kernels.sum_rows)
row_dot = _dispatched(Kernels.row_dot)
squared_norms = _dispatched(Kernels.squared_norms)
gram = _dispatched(Kernels.gram)

not_definite = _dispatched(Kernels.not_definite)
inverse = _dispatched(Kernels.inverse)
inverse_root = _dispatched(Kernels.inverse_root)
log_abs_det = _dispatched(Kernels.log_abs_det)
eigh = _dispatched(Kernels.eigh)
svd = _dispatched(Kernels.svd)
triangular_factor = _dispatched(Kernels.triangular_factor)
merge_factors = _dispatched(Kernels.merge_factors)
tall_triangular_factor = _dispatched(Kernels.tall_triangular_factor)

code_labels = _dispatched(Kernels.code_labels)
cross = _dispatched(Kernels.cross)
running_sums = _dispatched(Kernels.running_sums)
group_sizes = _dispatched(Kernels.group_sizes)
one_value_per_group = _dispatched(Kernels.one_value_per_group)
group_sums = _dispatched(Kernels.group_sums)
group_count = _dispatched(Kernels.group_count)
group_gram = _dispatched(Kernels.group_gram)
stacks = _dispatched(Kernels.stacks)

checks_rows_later = _dispatched(Kernels.checks_rows_later)
series = _dispatched(Kernels.series)
over_periods = _dispatched(Kernels.over_periods)
lag_sum = _dispatched(Kernels.lag_sum)


def known_to_hold(condition: Array) -> bool:
    """Whether the condition can be read, and holds everywhere."""
    return read_any([~condition]) is False


def as_one_step(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function of small arrays, which a backend may then run as a single task."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return kernels_of(args[0]).apply_small(args[0], function, *args[1:])

    return wrapper
