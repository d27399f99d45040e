"""The sandwich around a meat. Every `vcov_*` function ends here, and every `meat_*` function nearly so."""

from collections.abc import Callable
from typing import TypeAlias

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import not_definite, read_any
from .._backend.ops import all_finite, congruent, diagonal, per_matrix
from .._backend.rows import Scores
from .._data.call import Call
from .._data.diagnostics import Diagnostics, any_not_finite
from .._design.design import Design, residual_df

Meat: TypeAlias = Callable[[Scores], Array]
"""From scores to a (..., k, k) sum of their products, in the same coordinates: n times the meat."""


def covariance(design: Design, residuals: Array, meat: Meat, remedy: str | None = None) -> Array:
    """Return (X'WX)⁻¹ · meat · (X'WX)⁻¹, checked. With a `remedy`, a negative variance gets a warning.

    The sum is taken in the coordinates of Q, and the bread applied after, which is cheapest. If that sum
    is much smaller in some directions than in others, the bread would mix the rounding errors of the
    large ones into the small. Then the bread goes first, and the meat sums each row's influence.
    """
    diagnostics = design.diagnostics
    if diagnostics.can_read:
        total = meat(design.scores(residuals))
        result, unbalanced = congruent(design.to_coef, total), _is_unbalanced(total)
        if diagnostics.is_clear(unbalanced, any_not_finite(result)):
            return result
        if read_any([unbalanced & all_finite(total)]) is False:
            return checked(diagnostics, result, remedy)
    return checked(diagnostics, meat(design.influence(residuals)), remedy)


def _is_unbalanced(total: Array) -> Array:
    k, xp = total.shape[-1], namespace(total)
    floor = xp.sum(diagonal(total), axis=-1) * (tolerances.BALANCED_MEAT / k)
    return not_definite(total - per_matrix(floor) * eye(k, total))


def checked(diagnostics: Diagnostics, matrix: Array, remedy: str | None) -> Array:
    """Require a covariance or a meat to be finite. With a `remedy`, a negative variance gets a warning."""
    diagnostics.require_finite(matrix, 2)
    if remedy is not None:
        diagnostics.advise_at(diagonal(matrix) < 0, "coefficient", "the variance is negative for {}: " + remedy)
    return matrix


def finish_meat(call: Call, total: Array, divisor: Array, remedy: str | None = None) -> Array:
    return call.diagnostics.conclude(checked(call.diagnostics, total / per_matrix(divisor), remedy))


def meat_divisor(call: Call, adjust: bool) -> Array:
    """Return n, or with `adjust` n − k."""
    return residual_df(call, call.n) if adjust else call.n


def adjusted(design: Design, meat: Meat, adjust: bool) -> Meat:
    """Return the meat, with `adjust` times n / (n − k)."""
    return (lambda scores: meat(scores) * per_matrix(design.n / design.df)) if adjust else meat
