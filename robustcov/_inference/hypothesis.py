"""The linear hypotheses that every test starts from, and the table that it ends with."""

from typing import Any, NamedTuple

from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import detach, squared_norms
from .._backend.ops import column
from .._data.arguments import Argument
from .._data.call import Call
from .._design.design import Design
from .results import CoefTable


class Hypotheses(NamedTuple):
    matrix: Array
    """(..., q, k)"""
    estimate: Array
    """(..., q)"""
    distance: Array
    """The estimate less the null."""

    def of_part(self, call: Call) -> "Hypotheses":
        """Keep the batch members of a part of the call."""
        return Hypotheses(*[call.own_members(field, ndim) for field, ndim in zip(self, (2, 1, 1), strict=True)])


def hypotheses(call: Call, coef: Array, name: str, matrix: Any, null: Any) -> Hypotheses:
    """Add a (..., q, k) matrix and its null values to a call."""
    xp, rows = call.xp, call.add(Argument(name, matrix, "qk"))
    call.diagnostics.require_rows(name, xp.any(rows != 0, axis=-1), "must be non-zero in every row")
    values = call.convert("null", null)
    if tuple(values.shape) == (rows.shape[-2], 1) != (1, 1):  # a column, with a value for each row of the matrix
        values = values[:, 0]
    elif values.ndim == 0 or values.shape[-1] == 1:
        values = xp.broadcast_to(values, (*values.shape[:-1], rows.shape[-2]))
    estimate = (rows @ column(coef))[..., 0]
    return Hypotheses(rows, estimate, estimate - call.add(Argument("null", values, "q")))


def contrasts(call: Call, coef: Array, contrast: Any, null: Any) -> Hypotheses:
    """Return hypotheses to test one by one: by default, one for each coefficient."""
    return hypotheses(call, coef, "contrast", eye(call.k, call.like) if contrast is None else contrast, null)


def unit_directions(design: Design, matrix: Array) -> tuple[Array, Array]:
    """Return unit vectors t, (..., q, k), and lengths, (..., q), with X(X'X)⁻¹c = length · Qt for each contrast."""
    xp, directions = namespace(matrix), matrix @ design.to_coef
    largest = xp.max(xp.abs(detach(directions)), axis=-1, keepdims=True)
    lengths = xp.sqrt(squared_norms(directions / largest)) * largest[..., 0]
    return directions / column(lengths), lengths


class Reference(NamedTuple):
    """What a test finds for each contrast. Its interval reaches `below` and `above` standard errors."""

    std_error: Array
    df: Array
    p_value: Array
    below: Array
    above: Array


def finish_table(call: Call, tested: Hypotheses, found: Reference) -> CoefTable[Any]:
    """Report on a call whose variances have been checked, and assemble its table."""
    call.diagnostics.require_finite(tested.distance, 1)
    call.diagnostics.report()
    fields = (
        tested.estimate,
        found.std_error,
        tested.distance / found.std_error,
        found.df + call.xp.zeros_like(tested.estimate),
        found.p_value,
        tested.estimate - found.below * found.std_error,
        tested.estimate + found.above * found.std_error,
    )
    return CoefTable(*[call.diagnostics.complete(field, 1) for field in fields])
