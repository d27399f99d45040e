"""The linear hypotheses that every test starts from, and the table that it ends with."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend.arrays import Array, ArrayLike, eye, namespace
from .._backend.ops import column
from .._covariance.trust import Subject
from .._data.arguments import Argument
from .._data.call import Call
from .._data.names import from_text, is_text, row_labels
from .results import CoefTable

Contrast: TypeAlias = ArrayLike | str


class Hypotheses(NamedTuple):
    matrix: Array
    """(..., q, k)"""
    estimate: Array
    """(..., q)"""
    distance: Array
    """The estimate less the null."""
    coef: Array
    noun: str = "contrast"
    name_of: Callable[[int], str] = str
    labels: tuple[str, ...] | None = None

    def of_part(self, call: Call) -> "Hypotheses":
        """Keep the batch members of a part of the call."""
        arrays = [call.select_members(field, ndim) for field, ndim in zip(self, (2, 1, 1, 1), strict=False)]
        return Hypotheses(*arrays)._replace(noun=self.noun, name_of=self.name_of)

    def subject(self, outcome: str) -> Subject:
        return Subject(self.matrix, self.noun, self.name_of, outcome)


def hypotheses(call: Call, coef: Array, name: str, matrix: Any, null: Any) -> Hypotheses:
    """Add a (..., q, k) matrix, or text that stands for one, and its null values to a call."""
    labels = None
    if is_text(matrix):
        written = from_text(name, matrix, call.names)
        if written.values.any():
            if not isinstance(null, (int, float)) or null != 0:
                raise ValueError(f"{name} has a constant in its text, and null is given too: pass one of them")
            null = written.values
        matrix, labels = written.matrix, written.labels(call.names or ())
    xp, rows = call.xp, call.add(Argument(name, matrix, "qk"))
    call.diagnostics.require_rows(name, xp.any(rows != 0, axis=-1), "must be non-zero in every row")
    values = call.convert("null", null)
    if tuple(values.shape) == (rows.shape[-2], 1) != (1, 1):  # a column, with a value for each row of the matrix
        values = values[:, 0]
    elif values.ndim == 0 or values.shape[-1] == 1:
        values = xp.broadcast_to(values, (*values.shape[:-1], rows.shape[-2]))
    estimate = (rows @ column(coef))[..., 0]
    distance, labels = estimate - call.add(Argument("null", values, "q")), labels or row_labels(matrix, call.names)
    return Hypotheses(rows, estimate, distance, coef, name.removesuffix("s"), labels=tuple(labels) if labels else None)


def contrasts(call: Call, coef: Array, contrast: Any, null: Any) -> Hypotheses:
    """Return hypotheses to test one by one: by default, one for each coefficient."""
    if contrast is not None:
        return hypotheses(call, coef, "contrast", contrast, null)
    each = hypotheses(call, coef, "contrast", eye(call.k, call.like), null)
    return each._replace(noun="coefficient", name_of=call.column_name, labels=call.names)


class Reference(NamedTuple):
    """What a test finds for each contrast. Its interval reaches `below` and `above` standard errors."""

    std_error: Array
    df: Array
    p_value: Array
    below: Array
    above: Array

    def stacked(self, call: Call) -> Array:
        """Return the fields as one matrix for each batch member, (..., q, 5), as the parts of a call must."""
        return call.xp.stack([call.diagnostics.with_batch_shape(field, 1) for field in self], axis=-1)

    @classmethod
    def unstacked(cls, fields: Array) -> "Reference":
        return cls(*[fields[..., i] for i in range(fields.shape[-1])])

    def without(self, untestable: Array) -> "Reference":
        """Give the contrasts of a mask, which may be None, a standard error of zero and no test."""
        if untestable is None:
            return self
        xp = namespace(untestable)
        rest = [xp.where(untestable, math.nan, field + 0 * self.std_error) for field in self[1:]]
        return Reference(xp.where(untestable, 0 * self.std_error, self.std_error), *rest)


def finish_table(call: Call, tested: Hypotheses, found: Reference) -> CoefTable[Any]:
    """Report on a call whose estimates and variances have been checked, and assemble its table."""
    call.diagnostics.report()
    fields = (
        tested.estimate,
        found.std_error,
        tested.distance / call.xp.where(found.std_error == 0, math.nan, found.std_error),
        found.df + call.xp.zeros_like(tested.estimate),
        found.p_value,
        tested.estimate - found.below * found.std_error,
        tested.estimate + found.above * found.std_error,
    )
    return CoefTable(*[call.diagnostics.as_result(field, 1) for field in fields])._annotated(labels=tested.labels)
