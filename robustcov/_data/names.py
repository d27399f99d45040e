"""The names of coefficients: hypotheses written with them, and labels for the rows of a table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import compiling, is_host_data
from .._backend.optional import instance_of
from .equations import Names, read_equations
from .messages import listing


class LinearEquations(NamedTuple):
    """The hypotheses matrix·β = values, on the host."""

    matrix: Any
    values: Any

    def labels(self, names: Sequence[str]) -> list[str]:
        sides = [_combination(row, names) for row in self.matrix]
        return [f"{side} = {value:g}" if value else side for side, value in zip(sides, self.values, strict=True)]


def is_text(given: Any) -> bool:
    """Whether a hypothesis is a name or an equation, or a collection of those."""
    is_pandas = instance_of(given, "pandas", "Index") or instance_of(given, "pandas", "Series")
    if is_pandas or isinstance(given, (list, tuple, np.ndarray)):
        return getattr(given, "ndim", 1) == 1 and len(given) > 0 and all(isinstance(item, str) for item in given)
    return isinstance(given, str)


def from_text(
    argument: str, given: Any, names: Sequence[str] | None, estimated: Sequence[int] | None = None
) -> LinearEquations:
    if names is None:
        raise ValueError(
            f"{argument} is text, and the coefficients have no names: pass X as a frame or coef as a series, "
            f"or {argument} as a matrix"
        )
    known = Names(names, estimated)
    parts = [read_equations(argument, text, known) for text in ([given] if isinstance(given, str) else given)]
    return LinearEquations(*map(np.concatenate, zip(*parts, strict=True)))


def _combination(row: Any, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g}*'}{name}"
        for factor, name in [(float(row[j]), names[j]) for j in np.flatnonzero(row).tolist()]
    ]
    text = " ".join(terms)
    return text[2:] if text.startswith("+") else "-" + text[2:]


def row_labels(given: Any, names: Sequence[str] | None) -> list[str] | None:
    """Label the rows of a matrix by a frame's own index, or by what they combine if it is on the host."""
    if instance_of(given, "pandas", "DataFrame") and not instance_of(given.index, "pandas", "RangeIndex"):
        return list(map(str, given.index))
    if names is None or compiling() or not is_host_data(given):
        return None
    matrix = np.atleast_2d(np.asarray(given, float))
    return LinearEquations(matrix, np.zeros(len(matrix))).labels(names) if matrix.ndim == 2 else None


def in_order_of_rows(null: Any, labels: Sequence[str] | None) -> Any:
    """Match a dict or a series of null values to the rows by their labels. Anything else goes by position.

    So does a series that has none of the labels.
    """
    is_series = instance_of(null, "pandas", "Series")
    if not is_series and not isinstance(null, Mapping):
        return null
    by_label = {str(label): value for label, value in null.items()}
    missing = [label for label in labels or () if label not in by_label]
    if labels and not missing and len(by_label) == len(null):
        return [by_label[label] for label in labels]
    if is_series and (labels is None or len(missing) == len(labels) or list(map(str, null.index)) == list(labels)):
        return null
    rows = f"the rows are {listing(labels)}" if labels else "the rows have no names"
    raise ValueError(f"null has the labels {listing(null.keys())}, and {rows}: give each row one, or pass a list")
