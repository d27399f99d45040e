"""How much each row counts, and how many rows are left beside the parameters."""

from typing import NamedTuple

from .._backend.arrays import Array, namespace
from .._backend.kernels import detach, may_carry_gradient, read
from .._backend.ops import count, root_or_zero
from .._backend.products import long_sum
from .._data.call import Call


class Weighting(NamedTuple):
    """How much each row counts. Either may be None for ones."""

    weights: Array = None
    """The weights of the fit, times the frequencies."""
    frequencies: Array = None
    """The number of equal rows that each stands for."""

    def rows(self, call: Call) -> Array:
        """Return the rows that count: a plain number, or one for each batch member."""
        if self.frequencies is not None:
            return long_sum(call.xp.where(self.weights != 0, detach(self.frequencies), 0.0))
        return call.n if self.weights is None else count(self.weights != 0, call.like)


def residual_df(call: Call, n: Array, absorbed: Array = 0) -> Array:
    """Return n − k − absorbed, which must be positive. An n that is an array counts rows of non-zero weight."""
    df = n - (call.k + absorbed)

    def reason() -> str:
        fewest, most = int(read(call.xp.min(call.scalar(n)))), int(read(call.xp.max(call.scalar(absorbed))))
        rows = f"n = {fewest} rows" + ("" if isinstance(n, int) else " that count")
        extra = f" and {most} absorbed" if most else ""
        return f"{rows} are too few for k = {call.k} columns{extra}: there must be more rows than parameters"

    call.diagnostics.reject(df <= 0, reason)
    return df


def root_of_weights(weights: Array) -> Array:
    """Return √w, or None. The slope of the root is infinite at zero, where an absent row has no gradient."""
    if weights is None:
        return None
    return root_or_zero(weights) if may_carry_gradient(weights) else namespace(weights).sqrt(weights)
