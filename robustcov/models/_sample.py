"""The rows that a fit kept, and how to bring a caller's labels into step with them."""

import collections
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import indices, is_array, take
from .._backend.optional import instance_of
from .._data.columns import Factor, split
from .._data.convert import as_table, is_pandas
from .._data.messages import listing

_MOST_NAMES = 8
"""A longer list of text is labels, and not names of columns."""


def take_labels(labels: Any, rows: Any) -> Any:
    """Return the rows at a host index of one or several columns, in any container."""
    if isinstance(labels, Factor):
        return labels._replace(codes=take_labels(labels.codes, rows))
    if is_pandas(labels):
        return labels.iloc[rows]
    if is_array(labels):
        return take(labels, indices(rows, labels))
    if isinstance(labels, (list, tuple, range)):
        ways = split(labels)
        return (
            [labels[row] for row in rows.tolist()] if ways[0] is labels else tuple(take_labels(w, rows) for w in ways)
        )
    return labels[rows] if (table := as_table(labels)) is None else table[rows].to_native()


def columns_of(table: Any) -> Mapping[Any, Any]:
    if isinstance(table, Mapping) or instance_of(table, "pandas", "DataFrame"):
        return table
    return {table.name: table} if is_pandas(table) else {c.name: c.to_native() for c in as_table(table).iter_columns()}


def same_labels(a: Any, b: Any) -> bool:
    """Whether two columns on the host hold the same values, or are missing alike."""
    a, b = (np.asarray(labels, dtype=object) for labels in (a, b))
    if "pandas" in sys.modules:
        a, b = (np.where(sys.modules["pandas"].isna(labels), None, labels) for labels in (a, b))
    return a.shape == b.shape and bool((a == b).all())


def _holds_all(given: Any, own: Any) -> bool:
    """Whether a series has each of some values as often, and so is not a function of them under the same name."""
    return not collections.Counter(np.asarray(own).tolist()) - collections.Counter(given.tolist())


class Sample(NamedTuple):
    total: int
    """The rows that the fitter was given."""
    kept: Any
    """The positions among those of the model's rows."""
    tables: tuple[Any, ...] = ()
    """Frames or dicts with the model's rows."""
    index: Any = None

    @classmethod
    def of(cls, total: int, kept: Any = None, *tables: Any) -> "Sample":
        return cls(total, np.arange(total) if kept is None else np.asarray(kept), tables)

    @property
    def left_out(self) -> int:
        return self.total - len(self.kept)

    def part(self, rows: Any) -> "Sample":
        """Keep some of the model's rows."""
        if len(rows) == len(self.kept):
            return self
        tables = tuple({name: take_labels(column, rows) for name, column in columns_of(t).items()} for t in self.tables)
        return Sample(
            self.total, self.kept[rows], tables, None if self.index is None else take_labels(self.index, rows)
        )

    def find(self, name: Any) -> Any:
        """Return the column or the level of the index that has a name; None if none has."""
        for table in map(columns_of, self.tables):
            if name in table:
                return table[name]
        return (
            self.index.get_level_values(name) if name is not None and name in getattr(self.index, "names", ()) else None
        )

    def column_names(self) -> list[Any]:
        levels = [name for name in getattr(self.index, "names", ()) if name is not None]
        return list(dict.fromkeys([*(name for table in self.tables for name in columns_of(table)), *levels]))

    def are_names(self, value: Any) -> bool:
        """Whether a value is the name of a column, or a few of them."""
        is_short = isinstance(value, (list, tuple)) and 0 < len(value) <= _MOST_NAMES and len(value) != len(self.kept)
        return isinstance(value, str) or (is_short and all(isinstance(part, str) for part in value))

    def aligned(self, argument: str, value: Any) -> Any:
        """Return labels, or several labellings as a tuple, for the model's rows."""
        if isinstance(value, str):
            return self._stripped(self._column(argument, value))
        is_short = type(value) in (list, tuple) and 0 < len(value) <= _MOST_NAMES and len(value) != len(self.kept)
        if self.are_names(value) or (is_short and not all(map(np.isscalar, value))):
            return tuple(self.aligned(argument, part) for part in value)
        if is_pandas(value):
            return self._stripped(value.iloc[self._rows_of(argument, value)])
        rows = value.codes if isinstance(value, Factor) else value
        is_whole = self.left_out and hasattr(rows, "__len__") and len(rows) == self.total
        return take_labels(value, self.kept) if is_whole else value

    def _stripped(self, labels: Any) -> Any:
        """Give an aligned pandas object the index that all others have."""
        if not is_pandas(labels):
            return labels
        return labels.reset_index(drop=True) if self.index is None else labels.set_axis(self.index, axis=0)

    def _column(self, argument: str, name: str) -> Any:
        if (found := self.find(name)) is None:
            known = f"has {listing(self.column_names(), most=30)}" if self.column_names() else "has no named columns"
            raise ValueError(f"{argument} is {name!r}, and the fit's data {known}: pass the column itself")
        return found

    def _rows_of(self, argument: str, value: Any) -> Any:
        if self.index is None:
            return self._rows_without_index(argument, value)
        index = self.index
        if value.index.equals(index):
            return slice(None)
        if len(value) == self.total and value.index[self.kept].equals(index):
            return self.kept
        if not value.index.is_unique:
            raise ValueError(f"{argument} has a repeated index that is not the fit's, so it cannot be aligned")
        rows = value.index.get_indexer(index) if value.index.nlevels == index.nlevels else np.full(len(index), -1)
        if (rows < 0).any():
            raise ValueError(
                f"{argument} lacks the row {index[np.argmax(rows < 0)]!r} of the fit in its index: give it the index "
                "of the fit's data, or pass .to_numpy() to match by position"
            )
        return rows

    def _rows_without_index(self, argument: str, value: Any) -> Any:
        """The fit has only positions. They may be the object's index, or its order, and its values can tell which."""
        by_order = [self.kept] if len(value) == self.total else [np.arange(len(value))] * (len(value) == len(self.kept))
        by_index = value.index.get_indexer(self.kept) if value.index.is_unique and value.index.nlevels == 1 else [-1]
        readings = by_order + ([by_index] if min(by_index) >= 0 else [])
        columns = [(column, self.find(name)) for name, column in columns_of(value).items()]
        known = [(column, own) for column, own in columns if own is not None]
        fitting = [rows for rows in readings if all(same_labels(column.iloc[rows], own) for column, own in known)]
        if known and fitting:
            return fitting[0]
        is_reordered = any(_holds_all(column, own) for column, own in known)
        if by_order and np.array_equal(readings[0], readings[-1]) and not is_reordered:
            return readings[0]
        raise ValueError(
            f"{argument} cannot be aligned, because the fit has kept no index for the {len(self.kept)} rows that it "
            f"used of {self.total}: pass the name of a column, or .to_numpy() in the order of the fit's data"
        )
