"""Matching an argument that has a value for each row to the rows of a fit. This is the one place that does so."""

import collections
from typing import Any

import numpy as np

from .._backend.optional import instance_of
from .._data.columns import Factor
from .._data.convert import as_table, is_pandas
from .._data.messages import listing, warn_now
from ._sample import Sample, as_objects, columns_of, same_labels, take_labels

_MOST_NAMES = 8
"""A longer list of text is labels, and not names of columns."""

_EQUAL, _RECODED = 2, 1
"""How well a column agrees with the fit's own of that name: it has the same values, or a function of them."""


def is_list_of_columns(sample: Sample, value: Any) -> bool:
    """Whether a list or tuple holds several labellings or their names, and not a label for each row."""
    if type(value) not in (list, tuple) or not 0 < len(value) <= _MOST_NAMES:
        return False
    if len(value) in (len(sample.kept), sample.total):  # with so few rows, only the entries can tell
        return all(isinstance(part, str) and sample.find(part) is not None for part in value) or (
            type(value) is tuple and not any(map(np.isscalar, value)) and all(len(p) > _MOST_NAMES for p in value)
        )
    return all(isinstance(part, str) for part in value) or not all(map(np.isscalar, value))


def names_in(sample: Sample, value: Any) -> list[str]:
    """Return the names of the columns in an argument; none unless all have one."""
    if is_list_of_columns(sample, value):
        parts = [names_in(sample, part) for part in value]
        return [name for part in parts for name in part] if all(parts) else []
    names = [value] if isinstance(value, str) else list(columns_of(value)) if _is_table(value) else []
    return names if all(isinstance(name, str) and name for name in names) else []


def _is_table(value: Any) -> bool:
    return is_pandas(value) or as_table(value) is not None


def aligned(sample: Sample, argument: str, value: Any) -> Any:
    """Return an argument for the model's rows. Several labellings come back as a tuple."""
    if is_list_of_columns(sample, value):
        return tuple(aligned(sample, argument, part) for part in value)
    if instance_of(value, "xarray", "DataArray") and value.ndim <= 2:
        value = value.to_pandas().set_axis(value.get_index(value.dims[0]), axis=0)
    if sample.averaged is not None and not _has_a_value_for_each_mean(sample, value):
        return _with_fits_index(sample, _one_for_each_mean(sample, argument, value))
    if isinstance(value, str):
        return _with_fits_index(sample, _column(sample, argument, value))
    if _is_table(value):
        if sample.changed_frame is not None and any(name in sample.changed_frame.columns for name in columns_of(value)):
            warn_now(f"{argument} may not have the rows of the fit: {sample.changed_frame.cause}")
        rows = _rows_of_table(sample, argument, value)
        return _with_fits_index(sample, value if rows is None else take_labels(value, rows))
    codes = value.codes if isinstance(value, Factor) else value
    if not hasattr(codes, "__len__") and not getattr(codes, "shape", ()):
        return value
    _warn_if_unordered(sample, argument)
    if sample.changed_frame is not None and sample.changed_frame.is_reordered:
        warn_now(f"{argument} is matched by position, and {sample.changed_frame.cause}: it needs the earlier order")
    length = codes.shape[0] if hasattr(codes, "shape") else len(codes)
    return take_labels(value, sample.kept) if sample.left_out and length == sample.total else value


def _warn_if_unordered(sample: Sample, argument: str) -> None:
    if not sample.has_order:
        order, other = ("subsamples", "") if sample.index is None else ("index", "a pandas series, or ")
        warn_now(
            f"{argument} is matched by position, but the stacked models do not show in which order the data had their "
            f"rows, so those are taken in the order of their {order}: pass {other}the name of a column"
        )


def _with_fits_index(sample: Sample, labels: Any) -> Any:
    """Give an aligned pandas object the index that all others have."""
    if not is_pandas(labels) or len(labels) != len(sample.kept):
        return labels
    return labels.reset_index(drop=True) if sample.index is None else labels.set_axis(sample.index, axis=0)


def _column(sample: Sample, argument: str, name: str) -> Any:
    changed, found = sample.changed_frame, sample.find(name)
    if changed is not None and name in changed.columns:
        if found is None:
            raise ValueError(
                f"{argument} is {name!r}, and {changed.cause}: refit, or pass the labels in the fit's order"
            )
        warn_now(f"{argument} may not have the rows of the fit: {changed.cause}")
    if found is None:
        known = f"has {listing(sample.column_names(), most=30)}" if sample.column_names() else "has no named columns"
        raise ValueError(f"{argument} is {name!r}, and the fit's data {known}: pass the column itself")
    if getattr(found, "ndim", 1) > 1:
        raise ValueError(f"{argument} is {name!r}, which is the name of several columns: pass the column itself")
    return found


def _has_a_value_for_each_mean(sample: Sample, value: Any) -> bool:
    if is_pandas(value):
        return value.index.nlevels == 1 and len(value) != sample.averaged[0].total
    return not isinstance(value, str) and len(value.codes if isinstance(value, Factor) else value) == len(sample.kept)


def _one_for_each_mean(sample: Sample, argument: str, value: Any) -> Any:
    """Align labels with the rows that were averaged, and require them to be the same within each mean."""
    rows, mean_of_row = sample.averaged
    labels, first = aligned(rows, argument, value), np.unique(mean_of_row, return_index=True)[1]
    codes = labels.codes if isinstance(labels, Factor) else labels
    if len(codes) != len(mean_of_row) or not same_labels(codes, take_labels(codes, first[mean_of_row])):
        raise ValueError(f"{argument} must have one value for each entity, since the fit has only their means")
    return take_labels(labels, first)


def _rows_of_table(sample: Sample, argument: str, value: Any) -> Any:
    """Return the positions in a series or frame of the model's rows; None if its length fits no reading."""
    n, length = len(sample.kept), len(value) if is_pandas(value) else len(as_table(value))
    by_position = sample.kept if length == sample.total else np.arange(n) if length == n else None
    if is_pandas(value) and sample.index is not None:
        return _by_index(sample, argument, value, by_position)
    by_number = None
    if is_pandas(value) and value.index.is_unique and value.index.nlevels == 1:
        by_number = value.index.get_indexer(sample.kept)  # the fit's frame may have been numbered from 0
        by_number = by_number if by_number.min() >= 0 else None
    if by_position is None and not is_pandas(value):
        return None
    _warn_if_unordered(sample, argument)
    return _without_index(sample, argument, value, by_position, by_number)


def in_order_of_levels(argument: str, given: Any, own: Any) -> Any:
    """Return an index with its levels in the order of the fit's, by their names."""
    shared = [name for name in given.names if name is not None and name in own.names]
    if given.nlevels != own.nlevels or all(given.names.index(name) == own.names.index(name) for name in shared):
        return given
    if len(set(shared)) < given.nlevels:
        raise ValueError(
            f"{argument} has the index levels {listing(given.names)}, and the fit has {listing(own.names)}: "
            "name them alike"
        )
    return given.reorder_levels(own.names)


def _by_index(sample: Sample, argument: str, value: Any, by_position: Any) -> Any:
    own, index = sample.index, in_order_of_levels(argument, value.index, sample.index)
    if by_position is not None and index[by_position].equals(own):
        return by_position if own.is_unique else _confirmed_despite_repeats(sample, argument, value, by_position)
    by_index = index.get_indexer(own) if index.is_unique and index.nlevels == own.nlevels else None
    is_complete = by_index is not None and by_index.min() >= 0
    of_position = _agreement(sample, value, by_position)
    if not is_complete:
        if of_position == _EQUAL:
            return by_position
        if not index.is_unique:
            raise ValueError(f"{argument} has a repeated index that is not the fit's, so it cannot be aligned")
        lacking = own[0 if by_index is None else np.argmin(by_index)]
        raise ValueError(
            f"{argument} lacks the row {lacking!r} of the fit in its index: give it the index of the fit's data, "
            "or pass .to_numpy() to match by position"
        )
    if by_position is None or same_labels(value.iloc[by_index], value.iloc[by_position]):
        return by_index
    of_index = _agreement(sample, value, by_index)
    if (of_position or 0) > (of_index or 0):
        warn_now(
            f"{argument} is matched by position, since that agrees with the fit's own column of its name, and its "
            "index does not: give it the index of the fit's data, or pass the column's name"
        )
        return by_position
    if (of_index or 0) > (of_position or 0) or not _is_numbered_from_zero(index):
        return by_index
    advice = "give it the index of the fit's data, or pass .to_numpy() in the order of the fit's data"
    if not own.is_unique:
        raise ValueError(
            f"{argument} is numbered from 0, and the fit's index repeats, so it cannot be aligned: {advice}"
        )
    warn_now(
        f"{argument} is aligned by its index, which only numbers it from 0, and by position it would match other rows "
        f"of the fit. If it was renumbered, {advice}"
    )
    return by_index


def _confirmed_despite_repeats(sample: Sample, argument: str, value: Any, rows: Any) -> Any:
    """Rows with the same index may have been shuffled among themselves, which only their values can show."""
    if _agreement(sample, value, rows) == 0:
        _refuse_if_reordered(sample, argument, value, "the fit's index repeats")
    return rows


def _without_index(sample: Sample, argument: str, value: Any, by_position: Any, by_number: Any) -> Any:
    """The fit has only positions. They may be the object's order, or its index, and its values can tell which."""
    readings = [rows for rows in (by_position, by_number) if rows is not None]
    agreements = [_agreement(sample, value, rows) or 0 for rows in readings]
    are_alike = len(readings) < 2 or np.array_equal(*readings) or same_labels(*[value.iloc[r] for r in readings])
    if any(agreements) and (are_alike or agreements[0] != agreements[1]):
        return readings[int(np.argmax(agreements))]
    cause = f"the fit has kept no index for the {len(sample.kept)} rows that it used of {sample.total}"
    if by_position is None or not are_alike:
        raise ValueError(
            f"{argument} cannot be aligned, because {cause}: pass the name of a column, or .to_numpy() in the order of "
            "the fit's data"
        )
    if _agreement(sample, value, by_position) == 0:
        _refuse_if_reordered(sample, argument, value, cause)
        warn_now(
            f"{argument} is matched by position, and does not agree with the fit's own column of its name: check that "
            "it has the order of the fit's data, and give it another name"
        )
    return by_position


def _is_numbered_from_zero(index: Any) -> bool:
    return index.nlevels == 1 and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _pairs_by_name(sample: Sample, value: Any) -> list[tuple[Any, Any]]:
    pairs = [(column, sample.find(name)) for name, column in columns_of(value).items()]
    return [(as_objects(column), as_objects(own)) for column, own in pairs if np.ndim(own) == 1]


def _agreement(sample: Sample, value: Any, rows: Any) -> int | None:
    """Return how well some rows of a table agree with the fit's own columns; None if it has none of their names."""

    def of_column(given: Any, own: Any) -> int:
        if (given == own).all():
            return _EQUAL
        distinct = len(set(own.tolist()))  # any column is a function of one that has no repeats
        is_function = 2 * distinct <= len(own) and len(set(zip(own.tolist(), given.tolist(), strict=True))) == distinct
        return _RECODED if is_function or _is_monotone(given, own) else 0

    pairs = [] if rows is None else _pairs_by_name(sample, value)
    return min((of_column(given[rows], own) for given, own in pairs), default=None)


def _is_monotone(given: Any, own: Any) -> bool:
    try:
        ordered = given[np.argsort(own, kind="stable")]
        return bool((ordered[1:] >= ordered[:-1]).all() or (ordered[1:] <= ordered[:-1]).all())
    except TypeError:
        return False


def _refuse_if_reordered(sample: Sample, argument: str, value: Any, cause: str) -> None:
    """Refuse a column that has each of the fit's own values, perhaps as text, at least as often."""
    for given, own in _pairs_by_name(sample, value):
        if not collections.Counter(map(str, own)) - collections.Counter(map(str, given)):
            raise ValueError(
                f"{argument} cannot be aligned, because it has the fit's own column of that name in another order, and "
                f"{cause}: pass the name of the column"
            )
