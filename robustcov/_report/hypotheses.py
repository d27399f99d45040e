"""What `Inference.test` and `wald` are given, as linear hypotheses on the estimated coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, zeros
from .._backend.kernels import read
from .._backend.ops import column, join
from .._data.arguments import Argument, coefficients, square
from .._data.call import validate_arrays
from .._data.convert import to_array
from .._data.messages import listing
from .._data.names import from_text, in_order_of_rows, is_text, row_labels
from .._inference.delta import by_position_or_name, linearised
from .._inference.hypothesis import null_for_each_row
from .._inference.results import CoefTable
from .columns import Columns


class _Rows(NamedTuple):
    matrix: Array
    """(..., q, k): the contrasts, or a function's Jacobian."""
    constants: Any
    """(q,), on the host: the right sides of equations."""
    labels: Sequence[str] | None
    values: Array = None
    """(..., q): a function's values."""


def _of_function(function: Any, columns: Columns, coef: Array, vcov: Array) -> _Rows:
    call, (vcov, coef) = validate_arrays(square("vcov", vcov), coefficients("coef", coef))
    function = by_position_or_name(function, columns.names, columns.shown(coef))
    values, jacobian = linearised(call, lambda at: function(columns.shown(at)), coef, vcov)
    if dropped := [name for name, at in zip(columns.names, columns.origins, strict=True) if at is None]:
        reason = f"the function is NaN at coef, and the fit could not estimate {listing(dropped)}: select the others"
        call.diagnostics.reject_first(call.xp.any(call.xp.isnan(values), axis=-1), reason)
    call.diagnostics.report()
    q = values.shape[-1]
    return _Rows(jacobian, np.zeros(q), [f"function[{i}]" for i in range(q)] if q > 1 else ["function"], values)


def _of_matrix(given: Any, columns: Columns, coef: Array) -> _Rows:
    call, _ = validate_arrays(coefficients("coef", zeros(tuple(columns.shown(coef).shape), coef)))
    call.name_columns(columns.names, "the model")
    matrix = call.add(Argument("hypotheses", given, "qk"))
    for j, name in enumerate(columns.names):
        if columns.origins[j] is None:
            message = f"hypotheses has {name}, which the fit could not estimate"
            call.diagnostics.reject(call.xp.any(matrix[..., j] != 0), message)
    call.diagnostics.report()
    return _Rows(columns.on_estimated(matrix), np.zeros(matrix.shape[-2]), row_labels(given, columns.names))


def _of_one_kind(given: Any, columns: Columns, coef: Array, vcov: Array) -> _Rows:
    if callable(given):
        return _of_function(given, columns, coef, vcov)
    if isinstance(given, (list, tuple)) and any(map(callable, given)):
        raise TypeError("hypotheses is a list with a function in it: pass a dict, whose keys name the rows")
    if not is_text(given):
        return _of_matrix(given, columns, coef)
    try:
        equations = from_text("hypotheses", given, columns.names, columns.with_estimates)
    except ValueError as error:
        if len(columns.with_estimates) == len(columns.estimated_names):
            raise
        raise ValueError(f"{error}. This result has only the coefficients that select chose") from None
    rows = _of_matrix(equations.matrix, columns, coef)
    return rows._replace(constants=equations.values, labels=equations.labels(columns.names))


def _named(name: Any, rows: _Rows) -> _Rows:
    q = len(rows.constants)
    if q == 1:
        return rows._replace(labels=[str(name)])
    if rows.values is not None or rows.labels is None:
        return rows._replace(labels=[f"{name}[{i}]" for i in range(q)])
    return rows._replace(labels=[f"{name}: {label}" for label in rows.labels])


def _together(parts: list[_Rows], coef: Array) -> _Rows:
    matrix, constants = join([part.matrix for part in parts], -2), np.concatenate([part.constants for part in parts])
    labels = [label for part in parts for label in part.labels or ()]
    if all(part.values is None for part in parts):
        return _Rows(matrix, constants, labels)
    values = [part.matrix @ column(coef) if part.values is None else column(part.values) for part in parts]
    return _Rows(matrix, constants, labels, join(values, -2)[..., 0])


def _on_host(null: Any, q: int) -> Any:
    """Return a copy that broadcasts to (..., q); None if it cannot be read."""
    found = read(to_array("null", null))
    return None if found is None else np.array(found[:, 0] if found.shape == (q, 1) else found, float)


class LinearHypotheses:
    """matrix·β = null. A function f stands there as its linear approximation: Jβ = null + Jb − f(b)."""

    def __init__(self, given: Any, null: Any, columns: Columns, coef: Array, vcov: Array) -> None:
        if not isinstance(given, Mapping):
            rows = _of_one_kind(given, columns, coef, vcov)
        elif given:
            rows = _together(
                [_named(key, _of_one_kind(each, columns, coef, vcov)) for key, each in given.items()], coef
            )
        else:
            raise ValueError("hypotheses is an empty dict")
        has_null = not isinstance(null, (int, float)) or null != 0
        if has_null and rows.constants.any():
            raise ValueError("hypotheses has a constant in its text, and null is given too: pass one of them")
        null = in_order_of_rows(null, rows.labels) if has_null else rows.constants
        self.matrix, self.null, self._rows, self._shown_null = rows.matrix, null, rows, None
        if not (has_null or rows.values is not None or isinstance(given, Mapping)):
            return
        call, (_, matrix) = validate_arrays(coefficients("coef", coef), Argument("hypotheses", rows.matrix, "qk"))
        self.null = null_for_each_row(call, null, len(rows.constants))
        self._shown_null = _on_host(null, len(rows.constants))
        if rows.values is not None:
            self._offset = (matrix @ column(coef))[..., 0] - rows.values
            self.null = self.null + self._offset

    def labelled(self, table: CoefTable[Any]) -> CoefTable[Any]:
        """Return the table of the linear hypotheses as that of the given ones."""
        if self._rows.values is not None:
            table = table._replace(
                estimate=table.estimate * 0 + self._rows.values,
                ci_lower=table.ci_lower - self._offset,
                ci_upper=table.ci_upper - self._offset,
            )
        labels = self._rows.labels
        table = table._annotated(labels=None if labels is None else tuple(labels), null=self._shown_null)
        if self._shown_null is None or not self._shown_null.any():
            return table
        values = self._shown_null.ravel() if np.ptp(self._shown_null) else self._shown_null.ravel()[:1]
        return table._remarked(None, f"null {listing(f'{value:g}' for value in values)}")
