"""The linear hypotheses that every test starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend.arrays import Array, ArrayLike, eye
from .._backend.ops import column
from .._covariance.degeneracy import Contrasts
from .._covariance.estimate import Estimate
from .._data.arguments import Argument
from .._data.call import Call
from .._data.names import from_text, in_order_of_rows, is_text, row_labels

Contrast: TypeAlias = ArrayLike | str


class Hypotheses(NamedTuple):
    matrix: Array
    """(..., q, k)"""
    estimate: Array
    """(..., q)"""
    distance: Array
    """The estimate less the null."""
    noun: str = "contrast"
    name_of: Callable[[int], str] = str
    labels: tuple[str, ...] | None = None

    def subset(self, call: Call) -> "Hypotheses":
        """Keep the batch members of a subset of the call."""
        estimate, distance = (call.select_members(field, 1) for field in (self.estimate, self.distance))
        return self._replace(matrix=call.select_members(self.matrix, 2), estimate=estimate, distance=distance)

    def screen(self, estimate: Estimate, variances: Array, may_rest_on_unit_leverage: Array = None) -> Array:
        """Warn of the hypotheses whose tests cannot be trusted, and mark those that have none; None if all have."""
        estimate.call.diagnostics.require_finite(self.distance, 1)
        estimate.call.diagnostics.require_finite(variances, 1)
        contrasts = Contrasts(self.matrix, self.noun, self.name_of, "its test is NaN")
        return estimate.screen(contrasts, variances, may_rest_on_unit_leverage)


def null_for_each_row(call: Call, null: Any, q: int) -> Array:
    """Add the null values of q hypotheses to a call."""
    values = call.convert("null", null)
    if tuple(values.shape) == (q, 1) != (1, 1):  # a column, with a value for each row of the matrix
        values = values[:, 0]
    elif values.ndim == 0 or values.shape[-1] == 1:
        values = call.xp.broadcast_to(values, (*values.shape[:-1], q))
    return call.add(Argument("null", values, "q"))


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
    estimate, labels = (rows @ column(coef))[..., 0], labels or row_labels(matrix, call.names)
    distance = estimate - null_for_each_row(call, in_order_of_rows(null, labels), rows.shape[-2])
    return Hypotheses(rows, estimate, distance, name.removesuffix("s"), labels=tuple(labels) if labels else None)


def contrasts(call: Call, coef: Array, contrast: Any, null: Any) -> Hypotheses:
    """Return hypotheses to test one by one: by default, one for each coefficient."""
    if contrast is not None:
        return hypotheses(call, coef, "contrast", contrast, null)
    each = hypotheses(call, coef, "contrast", eye(call.k, call.like), in_order_of_rows(null, call.names))
    return each._replace(noun="coefficient", name_of=call.column_name, labels=call.names)
