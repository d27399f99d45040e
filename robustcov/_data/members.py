"""The two members of each row's pair, in one coding."""

import numpy as np

from .._backend.arrays import Array
from .._backend.groups import Groups, code_on_host
from .._backend.kernels import code_together, one_value_per_group
from .call import Call
from .columns import Column, Factor, to_column
from .labels import Labels, checked_column, labels_at, to_groups

_ONE_CODING = "factorize both columns as one and split the codes, or pass the labels themselves"


def _comparable(call: Call, given: list[Labels], columns: list[Column]) -> list[Array]:
    """Text and categories were coded in each column alone, so code their distinct labels again, together."""
    ways = [code_on_host(column.values) for column in columns]
    rows = [one_value_per_group(np.arange(call.n), way) for way in ways]
    levels = [label for each, at in zip(given, rows, strict=True) for label in labels_at(each, at, call.n).tolist()]
    both = to_column("first and second", np.fromiter(levels, object, len(levels)), call.like)
    if both.typo is not None and not any(column.typo for column in columns):
        call.diagnostics.warn(f"first, together with second, {both.typo}")
    return [both.values[ways[0].codes], both.values[ways[0].size + ways[1].codes]]


def _of_factors(call: Call, first: Column, second: Column) -> tuple[Groups, Groups]:
    if first.n_levels != second.n_levels:
        raise ValueError(f"first and second are not Factors with the same levels: {_ONE_CODING}")
    if first.is_on_host and (first.values == second.values).any():
        call.diagnostics.warn(
            "first and second are Factors that pair a member with itself, as happens if they were coded separately: "
            + _ONE_CODING
        )
    return to_groups(call, first), to_groups(call, second)


def members_of_pairs(call: Call, first: Labels, second: Labels) -> tuple[Groups, Groups]:
    """Check both columns, and code them alike. The call must not be a subset of the rows."""
    columns = [checked_column(call, "first", first), checked_column(call, "second", second)]
    if columns[0].is_on_host != columns[1].is_on_host:
        raise TypeError("only one of first and second is on the host: pass both as arrays of one library")
    if isinstance(first, Factor) or isinstance(second, Factor):
        if any(column.n_levels is not None for column in columns):
            return _of_factors(call, *columns)
    elif columns[0].is_on_host and not _are_numbers_of_one_kind(*columns):
        return code_together(call.like, *_comparable(call, [first, second], columns))
    return code_together(call.like, columns[0].values, columns[1].values)


def _are_numbers_of_one_kind(first: Column, second: Column) -> bool:
    """Whether the values are the labels themselves, and not codes, and can be joined without rounding."""
    kinds = {column.values.dtype.kind if column.meaning == "distance" else "codes" for column in (first, second)}
    return len(kinds) == 1 and kinds <= set("biuf")
