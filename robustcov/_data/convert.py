"""Turn one numeric argument, as people hold it, into an array."""

import numbers
import sys
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np

from .._backend.arrays import (
    SINGLE_EPS,
    Array,
    compiling,
    epsilon_or_zero,
    is_array,
    is_host_data,
    namespace,
    traced_constant,
)
from .._backend.column_views import ColumnViews, are_one_matrix, is_worth_viewing
from .._backend.kernels import check_input
from .._backend.optional import instance_of

_LARGEST_SINGLE_INTEGER = 2**24


def is_pandas(x: object) -> bool:
    return instance_of(x, "pandas", "DataFrame") or instance_of(x, "pandas", "Series")


def as_table(x: Any) -> Any:
    """Return narwhals' view of a frame or a series of Polars, PyArrow and their like; None for anything else.

    pandas has its own route, for its indexes, object columns, periods and repeated column names.
    """
    if x is None or isinstance(x, (list, tuple, str, int, float)) or is_array(x) or "pandas" in type(x).__module__:
        return None
    if instance_of(x, "pyarrow", "Array"):
        x = sys.modules["pyarrow"].chunked_array([x])
    elif instance_of(x, "pyarrow", "RecordBatch"):
        x = sys.modules["pyarrow"].table(x)
    table = narwhals.from_native(x, pass_through=True, eager_only=True, allow_series=True)
    return table if isinstance(table, (narwhals.DataFrame, narwhals.Series)) else None


def is_frame(x: object) -> bool:
    return instance_of(x, "pandas", "DataFrame") or isinstance(as_table(x), narwhals.DataFrame)


def refuse_unsized(name: str, value: Any) -> None:
    """Refuse the frames whose number of rows is unknown."""
    if instance_of(value, "dask.dataframe", "DataFrame") or instance_of(value, "dask.dataframe", "Series"):
        raise TypeError(f"{name} is a Dask frame or series: convert it with .to_dask_array(lengths=True)")
    if instance_of(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a Polars LazyFrame: call .collect() first")


def to_array(name: str, value: Any) -> Array:
    """Return an array of real numbers or booleans, with NaN for missing values. Arrays are not copied."""
    if value is None:
        raise TypeError(f"{name} must be an array; got None")
    if type(value) is np.ndarray and value.dtype == np.float64 and not compiling():
        return value
    if not is_host_data(value):
        _refuse_sparse(name, value)
        check_input(value, name)
    elif compiling():
        return traced_constant(value)
    elif type(value) is not np.ndarray or value.dtype.kind == "O" or not value.dtype.isnative:
        value = _to_numpy(name, value)
    _check_type(name, value)
    return value


def _plain_columns(frame: Any) -> list[Any]:
    """Return a frame's columns as NumPy arrays if all hold plain numbers, and otherwise none."""
    if (table := as_table(frame)) is None:
        is_plain = all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)
        columns = [own for _, own in frame.items()]
    else:
        columns = list(table.iter_columns())
        is_plain = all((c.dtype.is_numeric() or c.dtype == narwhals.Boolean) and not c.null_count() for c in columns)
    arrays = [own.to_numpy() for own in columns] if is_plain else []
    return arrays if all(own.dtype.kind in "iub" or epsilon_or_zero(own) for own in arrays) else []


def to_matrix(name: str, value: Any) -> Array:
    """Like `to_array`, but a large frame that would have to be copied keeps its columns where they are."""
    if type(value) is not np.ndarray and not compiling() and is_frame(value) and is_worth_viewing(*value.shape):
        columns = _plain_columns(value)
        if any(own.dtype == np.float64 for own in columns) and not are_one_matrix(columns):
            return ColumnViews(columns)
    return to_array(name, value)


def is_table(x: object) -> bool:
    return hasattr(x, "to_numpy") or as_table(x) is not None


def column_precisions(value: Any) -> list[float] | None:
    """Return the eps of each float32 column of a frame, and 0 for the others; None for anything but a frame."""
    if not is_frame(value):
        return None
    dtypes = value.dtypes if is_pandas(value) else as_table(value).schema.dtypes()
    return [SINGLE_EPS if _is_float32(dtype) else 0.0 for dtype in dtypes]


def _is_float32(dtype: Any) -> bool:
    return str(dtype).lower() in ("float32", "float[pyarrow]")


def _check_type(name: str, x: Array) -> None:
    if epsilon_or_zero(x):
        return
    dtype = str(x.dtype)
    if "complex" in dtype:
        raise TypeError(f"{name} is complex ({dtype}): convert it to float64, for instance by its real part")
    if "float" in dtype:
        raise TypeError(
            f"{name} has the type {dtype}, and half or extended precision is not supported: "
            "convert it to float32 or float64"
        )
    if not namespace(x).isdtype(x.dtype, ("integral", "bool")):
        raise TypeError(f"{name} must hold numbers, and has the type {dtype}: convert or encode it first")


def _refuse_sparse(name: str, value: Any) -> None:
    if hasattr(value, "todense") or hasattr(value, "toarray"):
        method = "toarray" if hasattr(value, "toarray") else "todense"
        raise TypeError(f"{name} is sparse: convert it to a dense array with .{method}()")


def _to_numpy(name: str, value: Any) -> Any:
    refuse_unsized(name, value)
    if is_pandas(value):
        return _from_pandas(name, value)
    if (table := as_table(value)) is not None:
        return _from_table(name, table)
    _refuse_sparse(name, value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        array = _from_objects(name, array)
    if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
        _check_type(name, array)
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _from_objects(name: str, array: Any) -> Any:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, (str, bytes)) for kind in kinds):
        raise TypeError(f"{name} holds text: convert it to numbers, or encode it as dummy columns")
    if "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        found = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"{name} must hold real numbers, and holds {found}") from None


def _not_numeric(name: str, column: object, dtype: object) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, and its column {column!r} has the type {dtype}: "
        "convert it to float64, or encode it as dummy columns"
    )


def _from_pandas(name: str, value: Any) -> Any:
    dtypes = list(value.dtypes.items()) if value.ndim == 2 else [(value.name, value.dtype)]
    for column, dtype in dtypes:
        if str(dtype) == "object":
            _from_objects(f"{name} (column {column!r})", np.asarray(value[column] if value.ndim == 2 else value))
        elif dtype.kind not in "fiub" or str(dtype) == "float16":
            raise _not_numeric(name, column, dtype)
    if any(str(dtype) == "object" for _, dtype in dtypes):
        return _from_objects(name, value.to_numpy(dtype=object))
    floats = [dtype for _, dtype in dtypes if dtype.kind == "f"]
    is_single = bool(floats) and all(map(_is_float32, floats))
    if is_single and value.ndim == 2:
        integers = [value.iloc[:, j] for j, (_, dtype) in enumerate(dtypes) if dtype.kind in "iu"]
        is_single = all(map(_fits_float32, integers))
    target = np.float32 if is_single else np.float64
    if all(isinstance(dtype, np.dtype) for _, dtype in dtypes):
        return value.to_numpy(dtype=target if floats or value.ndim == 2 else None)
    return value.to_numpy(dtype=target, na_value=np.nan)


def _fits_float32(integers: Any) -> bool:
    ends = [end for end in (integers.min(), integers.max()) if isinstance(end, numbers.Real)]  # not missing
    return all(abs(float(end)) <= _LARGEST_SINGLE_INTEGER for end in ends)


def _from_table(name: str, table: Any) -> Any:
    is_series = isinstance(table, narwhals.Series)
    schema = {table.name: table.dtype} if is_series else table.schema
    for column, dtype in schema.items():
        if not (dtype.is_numeric() or dtype == narwhals.Boolean) or str(dtype) == "Float16":
            raise _not_numeric(name, column, dtype)
    single = {str(dtype) for dtype in schema.values() if dtype.is_float()} == {"Float32"}
    single = single and all(_fits_float32(table[column]) for column, dtype in schema.items() if dtype.is_integer())
    target = narwhals.Float32 if single else narwhals.Float64
    return (table.cast(target) if is_series else table.select(narwhals.all().cast(target))).to_numpy()
