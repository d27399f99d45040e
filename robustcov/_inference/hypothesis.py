"""The linear hypotheses that every test starts from, and the table that it ends with."""

from .._array.backend import Array, ArrayLike, detach, eye
from .._array.inputs import Inputs
from .._array.ops import column, row_dot
from .._design import Design
from .results import CoefTable


def add_hypotheses(inputs: Inputs, matrix: ArrayLike, null: ArrayLike, name: str = "contrast") -> None:
    """Add the (..., q, k) matrix, by default one row for each coefficient, and the null values to a call."""
    xp = inputs.xp
    if matrix is None and name == "contrast":
        matrix = eye(inputs.k, inputs.like)
    rows = inputs.setting(name, matrix, "qk")
    inputs.require_rows(name, xp.any(rows != 0, axis=-1), "must be non-zero in every row")
    values = inputs.convert("null", null)
    if tuple(values.shape) == (rows.shape[-2], 1) != (1, 1):  # a column, with a value for each row of the matrix
        values = values[:, 0]
    elif values.ndim == 0 or values.shape[-1] == 1:
        values = xp.broadcast_to(values, (*values.shape[:-1], rows.shape[-2]))
    inputs.setting("null", values, "q")


def estimates(inputs: Inputs, name: str = "contrast") -> tuple[Array, Array]:
    """Return the estimates of the contrasts and their distances from the null, both (..., q)."""
    estimate = (inputs[name] @ column(inputs["coef"]))[..., 0]
    return estimate, estimate - inputs["null"]


def unit_directions(design: Design, name: str = "contrast") -> tuple[Array, Array]:
    """Return unit vectors t, (..., q, k), and lengths, (..., q), with X(X'X)⁻¹c = length · Qt for each contrast."""
    xp, directions = design.inputs.xp, design.inputs[name] @ design.to_coef
    largest = xp.max(xp.abs(detach(directions)), axis=-1, keepdims=True)
    lengths = xp.sqrt(row_dot(directions / largest, directions / largest)) * largest[..., 0]
    return directions / column(lengths), lengths


def finish_table(
    inputs: Inputs, failed: Array, std_error: Array, df: Array, p_value: Array, below: Array, above: Array
) -> CoefTable:
    """Assemble a table whose interval reaches `below` and `above` standard errors from the estimate."""
    estimate, distance = estimates(inputs)
    fields = (
        estimate,
        std_error,
        distance / std_error,
        df + inputs.xp.zeros_like(estimate),
        p_value,
        estimate - below * std_error,
        estimate + above * std_error,
    )
    return CoefTable(*[inputs.blank(field, 1, failed) for field in fields])
