"""The columns of a large frame as a matrix, without copying them into one."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import tiling

_COPIED_ROWS = 4096
"""So many rows stay in the cache while they are turned from columns into rows."""


def is_worth_viewing(rows: int, columns: int) -> bool:
    return columns <= tiling.THIN_COLUMNS and rows * columns > tiling.SIZES.tile_elements


def are_one_matrix(columns: Sequence[Any]) -> bool:
    """Whether they are views of the same array, which the frame can then give without a copy."""
    return columns[0].base is not None and all(own.base is columns[0].base for own in columns)


class ColumnViews(np.lib.mixins.NDArrayOperatorsMixin):
    """It stands in for a float64 NumPy matrix. A run of its rows is formed when a pass asks for it.

    Any other use forms the whole matrix once, and is passed on to it.
    """

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, columns: Sequence[Any]) -> None:
        self._columns, self._lock = columns, threading.Lock()
        self._matrix: Any = None
        self.shape = (len(columns[0]), len(columns))
        self.size = self.shape[0] * self.shape[1]

    def _rows(self, rows: slice) -> Any:
        block = np.empty((self.shape[1], len(range(self.shape[0])[rows])))
        for row, column in zip(block, self._columns, strict=True):
            row[:] = column[rows]
        return block.T

    def _whole(self) -> Any:
        with self._lock:
            if self._matrix is None:
                self._matrix = np.empty(self.shape)
                for start in range(0, len(self), _COPIED_ROWS):
                    self._matrix[start : start + _COPIED_ROWS] = self._rows(slice(start, start + _COPIED_ROWS))
        return self._matrix

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        has_three_parts = type(key) is tuple and len(key) == 3 and key[0] is ... and type(key[2]) is slice
        rows = key[1] if has_three_parts and key[2] == slice(None) else key  # as in x[..., rows, :]
        if self._matrix is None and type(rows) is slice and 2 * len(range(len(self))[rows]) <= len(self):
            return self._rows(rows)
        return self._whole()[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._whole(), name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._whole(), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*[a._whole() if type(a) is ColumnViews else a for a in inputs], **options)
