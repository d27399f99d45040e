"""What the arrays of one call share: a library, a device, a floating type, sizes and names."""

import copy
import math
from typing import Any

from .._backend.arrays import (
    Array,
    cast,
    constant,
    default_float,
    device,
    epsilon,
    indices,
    is_array,
    is_numpy,
    is_single,
    namespace,
    take,
)
from .._backend.kernels import has_values, reduced_precision
from .._backend.ops import broadcast_shape
from .arguments import NOUNS, Argument, Named, in_standard_shape, per_member, vector
from .convert import as_table, given_precision, is_floating, is_frame, is_pandas, to_array
from .diagnostics import Diagnostics, Input


def validate_arrays(*arguments: Argument) -> tuple["Call", list[Array]]:
    """Coerce the data of a call and check their shapes. Return them in order, with None for those left out."""
    given = [argument for argument in arguments if argument.value is not None or not argument.optional]
    named = [argument for argument in given if isinstance(argument.value, Named)]
    given = [a._replace(value=a.value.value) if isinstance(a.value, Named) else a for a in given]
    arrays = [to_array(argument.name, argument.value) for argument in given]
    call = Call(given, arrays)
    added = {argument.name: call.add_array(argument, array) for argument, array in zip(given, arrays, strict=True)}
    for argument in named:
        call.name_columns(argument.value.names, argument.name)
    return call, [added.get(argument.name) for argument in arguments]


def _floating_type(arguments: list[Argument], arrays: list[Array], like: Array) -> Any:
    """Promote the types. Frames have a say only under NumPy, and lists never do."""
    xp = namespace(like)
    sets_dtype = [is_array(given.value) or (is_numpy(like) and _is_table(given.value)) for given in arguments]
    types = [array.dtype for array, counts in zip(arrays, sets_dtype, strict=True) if counts and is_floating(array)]
    if not types or (sets_dtype[0] and not is_floating(arrays[0])):
        types.append(default_float(like))
    return xp.float64 if xp.float64 in types else xp.float32


def _coarsest(precision: Any) -> float:
    return max(precision, default=0.0) if isinstance(precision, list) else precision


def _advice_on_rows(name: str, shape: tuple[int, ...], axes: str, first_name: str, first: tuple[int, ...]) -> str:
    """Say so where a transpose would make the rows of an argument fit those of the first."""
    if axes == "n" and len(shape) > 1 and len(first) > 1 and shape[-2] == first[-2]:
        return f". A batch has its rows on the last axis: transpose {name}, as in {name}.T"
    if len(first) > 1 and shape[-len(axes)] == first[-1]:
        return f". If {first_name} has a column for each observation, transpose it"
    return ""


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy") or as_table(value) is not None


class Call:
    """The first array of an array library decides the library and the device."""

    def __init__(self, arguments: list[Argument], arrays: list[Array]) -> None:
        native = [i for i, argument in enumerate(arguments) if is_array(argument.value)] or [0]
        self._leader, self.like = arguments[native[0]].name, arrays[native[0]]
        self.xp = namespace(self.like)
        for i in native[1:]:
            self._check_library(arguments[i].name, arrays[i])
        self.dtype = _floating_type(arguments, arrays, self.like)
        precisions = [given_precision(given.value, array) for given, array in zip(arguments, arrays, strict=True)]
        self.like = arrays[native[0]] = cast(self.like, self.like, self.dtype)
        self.working_eps = epsilon(self.like)
        """That of the type in which the call computes."""
        self.eps = max(self.working_eps, *[_coarsest(precision) for precision in precisions])
        """That of the least precise input, which decisions by tolerance follow."""
        self.matrix_eps = max(
            [self.working_eps, *[_coarsest(p) for p, a in zip(precisions, arguments, strict=True) if a.axes[1:]]]
        )
        """That of the least precise matrix."""
        self.column_eps = precisions[0] if isinstance(precisions[0], list) else None
        """That of each column, where the first argument is a table."""
        self.diagnostics = Diagnostics(self.like, can_read=all(has_values(arrays[i]) for i in native))
        self._sizes: dict[str, int] = {}
        self._size_sources: dict[str, tuple[str, tuple[int, ...]]] = {}
        self._names: dict[str, tuple[Any, str]] = {}
        self._present_rows: Any = None
        self._members: Any = None
        if self.diagnostics.can_read and is_single(self.like) and (remedy := reduced_precision(self.like)):
            self.diagnostics.warn(
                "float32 matrix products are set to keep about three digits (TF32 or bfloat16), so the result has "
                f"lost digits: {remedy}, or pass float64"
            )

    @property
    def batch(self) -> tuple[int, ...]:
        return self.diagnostics.batch

    @property
    def given_rows(self) -> int:
        return self._sizes["n"]

    @property
    def n(self) -> int:
        return self.given_rows if self._present_rows is None else len(self._present_rows)

    @property
    def k(self) -> int:
        return self._sizes["k"]

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the coefficients, if an argument had any."""
        return tuple(map(str, self._names["k"][0])) if "k" in self._names else None

    def name_columns(self, names: Any, source: str) -> None:
        self._names["k"] = (names, source)

    def column_name(self, column: int) -> str:
        names = self._names["k"][0] if "k" in self._names else ()
        return f"{column} ({names[column]!r})" if column < len(names) else str(column)

    def with_columns(self, axis: str) -> "Call":
        """Return the call with another matrix's columns in the place of the coefficients."""
        other = copy.copy(self)
        other._sizes, other.column_eps = self._sizes | {"k": self._sizes[axis]}, None
        other._names = {"k": self._names[axis]} if axis in self._names else {}
        return other

    # Small arguments, which may come from the host and take the data's type

    def scalar(self, value: Array | float) -> Array:
        """Return a plain number as an array, and an array as it is."""
        return value if hasattr(value, "ndim") else constant(float(value), self.like)

    def convert(self, name: str, value: Any) -> Array:
        if isinstance(value, (int, float)):
            return constant(float(value), self.like)
        array = to_array(name, value)
        if not is_numpy(array) and is_array(value):
            self._check_library(name, array)
        return cast(array, self.like, self.dtype)

    def add(self, argument: Argument) -> Array:
        return self.add_array(argument, self.convert(argument.name, argument.value))

    def add_positive(self, name: str, value: Any) -> Array:
        """Add one positive number for each batch member."""
        array = self.add(per_member(name, value))
        self.diagnostics.reject(~((array > 0) & (array < math.inf)), f"{name} must be positive and finite")
        return array

    def add_limit(self, name: str, value: Any) -> Array:
        """Add one number, or one for each row, that may be infinite. Return it as (..., n)."""
        array = self.convert(name, value)
        return self._fit_in(vector(name, value), array if array.ndim else self.xp.broadcast_to(array, (self.n,)))

    def add_array(self, argument: Argument, array: Array) -> Array:
        array = self._fit_in(argument, cast(array, self.like, self.dtype))
        self.diagnostics.inputs.append(Input(argument.name, array, argument.axes, argument.nonnegative))
        return array

    # Shapes and names

    def match(self, argument: Argument, shape: tuple[int, ...]) -> None:
        """Check an argument's trailing axes, and their labels, against those seen so far."""
        name, value, axes = argument[:3]
        for axis, size in zip(axes, shape[len(shape) - len(axes) :], strict=True):
            expected, source = self._sizes.setdefault(axis, size), self._size_sources.setdefault(axis, (name, shape))
            if size != expected and source == (name, shape):
                raise ValueError(f"{name} has shape {shape}, and must be square")
            if size != expected:
                raise ValueError(
                    f"{name} has shape {shape} and {source[0]} has shape {source[1]}: "
                    f"they need the same number of {NOUNS[axis]} ({size} != {expected})"
                    + (_advice_on_rows(name, shape, axes, *source) if axis == "n" else "")
                )
            if size == 0:
                raise ValueError(f"{name} has shape {shape}: it has no {NOUNS[axis]}")
        if value is None or is_array(value):
            return
        if is_pandas(value):
            for axis, labels in zip(axes[-1] if axes == "qk" and value.ndim == 1 else axes, value.axes, strict=False):
                self._match_labels(name, axis, labels)
        elif axes in ("nk", "nm") and is_frame(value):
            self._names[axes[1]] = (as_table(value).columns, name)

    def _fit_in(self, argument: Argument, given: Array) -> Array:
        array = in_standard_shape(argument, given, self._sizes)
        self.match(argument, tuple(array.shape))
        batch = tuple(array.shape[: array.ndim - len(argument.axes)])
        if batch not in ((), self.batch):
            if any(a != b and a != 1 and b != 1 for a, b in zip(batch[::-1], self.batch[::-1], strict=False)):
                others = ", ".join(f"{other.name} {tuple(other.array.shape)}" for other in self.diagnostics.inputs)
                raise ValueError(
                    f"{argument.name} has shape {tuple(given.shape)}, and its batch axes do not broadcast with {others}"
                )
            self.diagnostics.batch = broadcast_shape([batch, self.batch])
        return array

    def _match_labels(self, name: str, axis: str, labels: Any) -> None:
        seen, source = self._names.setdefault(axis, (labels, name))
        if seen is labels:
            return
        if axis == "n" and not seen.equals(labels):
            raise ValueError(
                f"{source} and {name} have different pandas indexes, so their rows may not match: "
                "align them with .loc or .reindex, or pass .to_numpy() to match by position"
            )
        if axis == "k" and list(seen) != list(labels) and set(seen) == set(labels):
            raise ValueError(f"{source} and {name} name the coefficients in different orders: reorder one of them")

    def _check_library(self, name: str, array: Array) -> None:
        if namespace(array) is not self.xp:
            ours, theirs = (type(a).__module__.split(".")[0].removesuffix("lib") for a in (self.like, array))
            raise TypeError(
                f"{self._leader} is a {ours} array and {name} is a {theirs} array: "
                f"convert one of them with the other library's asarray, so that both have the same library"
            )
        here, there = device(self.like), device(array)
        if here is not None and there is not None and here != there:
            raise ValueError(
                f"{self._leader} is on the device {here} and {name} is on {there}: "
                "move one of them, with .to(device) or asarray(..., device=device)"
            )

    # Parts of a call (see `presence`)

    def part(self, rows: Any, members: Any = None) -> "Call":
        """Return the call with only the rows at a host index and, if a host mask is given, some batch members."""
        part = copy.copy(self)
        part._present_rows, part._members = rows, members
        part.diagnostics = self.diagnostics if members is None else self.diagnostics.for_members(members)
        return part

    def given_row(self, row: Any) -> int:
        """Return the caller's number for a row."""
        return int(row if self._present_rows is None else self._present_rows[row])

    def select_rows(self, array: Array, axis: int) -> Array:
        """Keep the rows of this part."""
        if array is None or self._present_rows is None:
            return array
        return take(array, indices(self._present_rows, array), axis)

    def select_members(self, array: Array, core_ndim: int) -> Array:
        """Keep the batch members of this part, in an array with that many trailing axes."""
        if array is None or self._members is None or array.ndim == core_ndim:
            return array
        core = tuple(array.shape[array.ndim - core_ndim :])
        flat = self.xp.reshape(self.xp.broadcast_to(array, self._members.shape + core), (self._members.size, *core))
        return take(flat, indices(self._members.ravel().nonzero()[0], array))
