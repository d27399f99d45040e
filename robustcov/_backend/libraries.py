"""Which library an array belongs to. Nothing above `_backend` may ask."""

import numpy as np

from .column_views import ColumnViews
from .optional import instance_of


def is_numpy(x: object) -> bool:
    return isinstance(x, (np.ndarray, np.generic, ColumnViews))


def is_torch(x: object) -> bool:
    return instance_of(x, "torch", "Tensor")


def is_jax(x: object) -> bool:
    return instance_of(x, "jax", "Array")


def is_cupy(x: object) -> bool:
    return instance_of(x, "cupy", "ndarray")


def is_dask(x: object) -> bool:
    return instance_of(x, "dask.array", "Array")
