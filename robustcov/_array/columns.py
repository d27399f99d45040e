"""Bring labels of any container to the host, as plain NumPy columns."""

import datetime
import sys
from typing import Any, Literal, NamedTuple

import numpy as np

from .backend import Array, ArrayLike, compiling, instance_of, is_array, is_numpy, read
from .convert import is_frame, refuse_unsized


class Factor(NamedTuple):
    """Labels as the integers 0 to `n_levels` − 1, in the labels' sorted order. `factorize` makes one.

    Attributes
    ----------
    codes : array of integers, (n,)
    n_levels : int
    """

    codes: Array
    n_levels: int


class Column(NamedTuple):
    """One labelling. `meaning` says whether its values have distances, only an order, or neither."""

    values: Array
    meaning: Literal["distance", "order", "name"] = "distance"
    on_host: bool = True
    n_levels: int | None = None


def split(labels: ArrayLike, n: int | None = None) -> list[Any]:
    """Return the labellings in a tuple, a frame or an (n, d) array; anything else is one labelling."""
    if isinstance(labels, Factor):
        return [labels]
    if isinstance(labels, (tuple, list)) and len(labels) and _has_rows(labels[0]):
        by_rows = isinstance(labels, list) and isinstance(labels[0], (tuple, list)) and len(labels) == n
        if by_rows and not isinstance(labels[0], Factor):
            return [list(way) for way in zip(*labels, strict=True)]
        return [way for part in labels for way in split(part)]
    if instance_of(labels, "pandas", "MultiIndex"):
        return [labels.get_level_values(level) for level in range(labels.nlevels)]
    if is_frame(labels):
        return [part for _, part in labels.items()] if hasattr(labels, "items") else labels.get_columns()
    if is_array(labels) and labels.ndim == 2 and n in (None, labels.shape[0]):
        labels = np.asarray(labels) if isinstance(labels, np.matrix) else labels
        return [labels[:, j] for j in range(labels.shape[1])]
    return [labels]


def _has_rows(x: object) -> bool:
    return isinstance(x, (list, tuple, range)) or len(getattr(x, "shape", ())) > 0


def to_column(name: str, labels: ArrayLike, *, wall_clock: bool = False) -> Column:
    """Convert one labelling. With `wall_clock`, zoned times become local times instead of UTC."""
    if isinstance(labels, Factor):
        return _from_factor(name, labels)
    if compiling():
        return Column(sys.modules["torch"].as_tensor(labels), on_host=False)
    refuse_unsized(name, labels)
    if hasattr(labels, "isna") and "pandas" in sys.modules:
        return _from_pandas(name, labels, wall_clock)
    if instance_of(labels, "polars", "Series"):
        return _from_polars(name, labels, wall_clock)
    if isinstance(labels, np.ma.MaskedArray):
        _refuse_missing(name, np.ma.getmaskarray(labels))
    if is_array(labels) and not is_numpy(labels):
        values = read(labels)
    else:
        values = np.asarray(labels)
        if not is_numpy(labels) and _merges_labels(values):
            values = np.asarray(labels, dtype=object)
    shape = tuple((labels if values is None else values).shape)
    if len(shape) != 1:
        raise ValueError(f"{name} has shape {shape}, and needs one label for each row: the shape (n,)")
    return Column(labels, on_host=False) if values is None else _from_numpy(name, values)


def _merges_labels(values: Any) -> bool:
    """Whether NumPy's choice of type for a list may have merged 1 and "1", or large integers."""
    return values.dtype.kind in "US" or (values.dtype.kind == "f" and bool((np.abs(values) >= 2**53).any()))


def _refuse_missing(name: str, missing: Any) -> None:
    if missing.any():
        raise ValueError(
            f"{name} has a missing or infinite label, first in row {int(np.argmax(missing))}: "
            "drop such rows before the fit, or give them a label"
        )


def _from_factor(name: str, factor: Factor) -> Column:
    codes = to_column(name, factor.codes)
    if not isinstance(factor.n_levels, (int, np.integer)):  # traced by jax.jit
        return codes._replace(meaning="order")
    size, values = int(factor.n_levels), codes.values
    if codes.on_host and len(values) and (values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= size):
        raise ValueError(f"{name} is a Factor whose codes are not integers from 0 to {size - 1}: use factorize")
    return Column(values, "order", codes.on_host, size)


def _from_numpy(name: str, values: Any) -> Column:
    kind = values.dtype.kind
    if kind in "fmM":
        _refuse_missing(name, ~np.isfinite(values))
    elif kind in "OT":
        return _from_objects(name, values.tolist())
    elif kind in "cV":
        raise TypeError(f"{name} has the type {values.dtype}: labels must be real numbers, text or dates")
    return Column(values, "name" if kind in "US" else "distance")


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label or label in (np.inf, -np.inf)


def _from_objects(name: str, labels: list[Any]) -> Column:
    levels = list(dict.fromkeys(labels))
    if any(map(_is_missing, levels)):
        _refuse_missing(name, np.array([_is_missing(label) for label in labels]))
    try:
        levels.sort()
    except TypeError:
        levels.sort(key=lambda level: (type(level).__name__, str(level)))
    code_of = {level: code for code, level in enumerate(levels)}
    codes = np.fromiter(map(code_of.__getitem__, labels), np.intp, len(labels))
    if all(isinstance(level, (datetime.date, np.datetime64)) for level in levels):
        naive = [t.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(t, "tzinfo", None) else t for t in levels]
        dates = np.array(naive, dtype="datetime64")
        if len(np.unique(dates)) == len(levels):
            return Column(dates[codes])
    elif all(isinstance(level, (int, float, np.number)) and -(2**53) < level < 2**53 for level in levels):
        return Column(np.array(levels)[codes])
    elif any(isinstance(level, (str, bytes)) for level in levels):
        return Column(codes, "name")
    return Column(codes, "order")


def _from_pandas(name: str, labels: Any, wall_clock: bool) -> Column:
    pandas = sys.modules["pandas"]
    _refuse_missing(name, np.asarray(labels.isna()))
    array = getattr(labels, "array", labels)
    if isinstance(array.dtype, pandas.CategoricalDtype):
        levels = _from_pandas(name, array.categories, wall_clock)
        in_order = levels.meaning == "distance" and array.categories.is_monotonic_increasing
        if array.ordered and not in_order:
            return Column(np.asarray(array.codes), "order")
        return Column(levels.values[array.codes], levels.meaning)
    if isinstance(array.dtype, pandas.PeriodDtype):
        return Column(array.asi8)
    if isinstance(array.dtype, pandas.DatetimeTZDtype):
        array = array.tz_localize(None) if wall_clock else array.tz_convert(None)
    if isinstance(array.dtype, pandas.StringDtype):
        return Column(pandas.factorize(array, sort=True)[0], "name")
    return _from_numpy(name, np.asarray(array))


def _from_polars(name: str, labels: Any, wall_clock: bool) -> Column:
    polars = sys.modules["polars"]
    _refuse_missing(name, labels.is_null().to_numpy())
    if labels.dtype == polars.Enum:
        return Column(labels.to_physical().to_numpy(), "order")
    if labels.dtype in (polars.String, polars.Categorical):
        return Column(labels.cast(polars.String).rank("dense").to_numpy(), "name")
    if wall_clock and labels.dtype == polars.Datetime:
        labels = labels.dt.replace_time_zone(None)
    return _from_numpy(name, labels.to_numpy())
