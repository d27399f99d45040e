"""Copies of the data and options that a result keeps, which the caller may go on to change."""

import copy
from typing import Any

import numpy as np

from .._backend.arrays import is_array
from .._backend.kernels import copy_of
from .._data.columns import Factor


def snapshot(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: snapshot(part) for name, part in value.items()}
    if isinstance(value, Factor):
        return value._replace(codes=snapshot(value.codes))
    if is_array(value):
        return copy_of(value)
    if type(value) in (list, tuple):
        is_flat = not value or np.isscalar(value[0])
        return type(value)(value if is_flat else map(snapshot, value))
    return copy.deepcopy(value)  # frames, series and generators
