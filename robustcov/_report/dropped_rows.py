"""The rows that a fitter dropped, put back with the weight zero for an estimator that needs their labels."""

from typing import Any

import numpy as np

from .._backend.arrays import cast, indices, is_host_data, take
from .._backend.ops import maybe_multiply
from .._data.columns import Factor, split
from .._data.convert import is_pandas, to_array
from .._data.messages import warn_now
from ..models._alignment import count_labels, with_dropped_rows
from ..models._sample import Sample, as_objects, take_labels

_ROW_AXES = {"X": 2, "instruments": 2, "estfun": 2, "residuals": 1, "weights": 1, "frequencies": 1}


def _without_index(labels: Any) -> Any:
    return labels.reset_index(drop=True) if is_pandas(labels) else labels


def _is_labelled(labels: Any) -> Any:
    if isinstance(labels, Factor) or not is_host_data(labels):
        return np.ones(count_labels(labels), bool)
    return np.array([label is not None and label == label for label in as_objects(labels).ravel()], bool)


def labels_with_dropped_rows(sample: Sample, given: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """Return the columns with the dropped rows after the model's, and the number of those.

    A dropped row counts if it has all its labels. Without any column, it needs none.
    """
    columns = {name: value for name, value in given.items() if count_labels(value)}
    if not columns:
        return {}, sample.left_out
    found = {name: longer for name, value in columns.items() if (longer := with_dropped_rows(sample, name, value))}
    if not found:
        if sample.left_out and "groups" not in columns:
            warn_now(
                f"the fit dropped {sample.left_out:,} rows, each of which is a sampling unit, and has not kept their "
                f"{' and '.join(columns)}, so they do not count in the design: pass series or arrays with all the rows"
            )
        return {}, 0
    (first, rows), *rest = found.values()
    indexes = [value.index for value, _ in found.values() if is_pandas(value) and sample.index is not None]
    are_alike = all(count_labels(value) == count_labels(first) and np.array_equal(at, rows) for value, at in rest)
    if len(found) < len(columns) or not are_alike or not all(index.equals(indexes[0]) for index in indexes):
        warn_now(
            f"{' and '.join(columns)} do not have the same rows beyond those of the fit, so none of those counts in "
            "the design: pass them all as columns of one frame"
        )
        return {}, 0
    dropped = np.delete(np.arange(count_labels(first)), rows)
    for name in found.keys() - {"population"}:  # a missing population is an error, which names the stratum
        dropped = dropped[_is_labelled(take_labels(found[name][0], dropped))]
    order = np.concatenate([rows, dropped])
    return {name: _without_index(take_labels(value, order)) for name, (value, _) in found.items()}, len(dropped)


def with_absent_rows(arrays: dict[str, Any], n: int, added: int) -> dict[str, Any]:
    """Add copies of the first row, with the weight zero, to a model's arrays."""
    rows, result = np.concatenate([np.arange(n), np.zeros(added, np.intp)]), dict(arrays)
    for name, axes in _ROW_AXES.items():
        if arrays.get(name) is not None:
            array = to_array(name, arrays[name])
            array = array[:, 0] if axes == 1 and tuple(array.shape) == (n, 1) else array
            result[name] = take(array, indices(rows, array), axis=-min(axes, array.ndim))
    if "fixed_effects" in arrays:
        ways = split(arrays["fixed_effects"], n)
        result["fixed_effects"] = tuple(_without_index(take_labels(way, rows)) for way in ways)
    if "bread" in arrays:
        result["bread"] = to_array("bread", arrays["bread"]) * (len(rows) / n)
    like = result["residuals" if "X" in arrays else "estfun"]
    result["weights"] = maybe_multiply(cast(np.arange(len(rows)) < n, like, like.dtype), result.get("weights"))
    return result
