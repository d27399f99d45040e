"""How much each row counts, and how many rows are left beside the parameters."""

from .._backend.arrays import Array, namespace
from .._backend.kernels import detach, may_carry_gradient, read, reduce_rows
from .._backend.ops import column, count, divide_or_zero, root_or_zero
from .._backend.products import long_sum
from .._data.call import Call


def _count_nonzero(weights: Array) -> Array:
    return count(weights[..., 0] != 0, weights)


class Weighting:
    """The weights of the fit, times the frequencies; and the frequencies. Either may be None for ones."""

    def __init__(self, call: Call, weights: Array = None, frequencies: Array = None) -> None:
        self.weights, self.frequencies = weights, frequencies
        self.root = None if weights is None else root_of_weights(column(weights))
        """√w as a column, or None."""
        self.n: Array = call.n
        """The number of observations: a plain number, or one for each batch member."""
        if frequencies is not None:
            self.n = long_sum(call.xp.where(weights != 0, detach(frequencies), 0.0))
        elif weights is not None:
            self.n = reduce_rows([column(weights)], _count_nonzero)

    def whiten(self, residuals: Array) -> Array:
        """Return √w·e."""
        return residuals if self.root is None else residuals * self.root[..., 0]

    def divide_by_frequency(self, values: Array) -> Array:
        """Turn a total over the equal rows that each row stands for, (..., n), into the value of one of them."""
        return values if self.frequencies is None else divide_or_zero(values, self.frequencies)

    def inverse_root_of_frequency(self) -> Array:
        """Return the column 1/√f, or None. It makes the square of a row's score count f times, and not f²."""
        if self.frequencies is None:
            return None
        return column(root_of_weights(self.divide_by_frequency(namespace(self.weights).ones_like(self.frequencies))))


def checked_df(call: Call, n: Array, absorbed: Array = 0) -> Array:
    """Return n − k − absorbed, and reject the batch members in which it is not positive."""
    df = n - (call.k + absorbed)

    def reason() -> str:
        fewest, most = int(read(call.xp.min(call.scalar(n)))), int(read(call.xp.max(call.scalar(absorbed))))
        rows = f"n = {fewest} rows" + ("" if isinstance(n, int) else " that count")
        extra = f" and {most} absorbed" if most else ""
        return f"{rows} are too few for k = {call.k} columns{extra}: there must be more rows than parameters"

    call.diagnostics.reject(df <= 0, reason)
    return df


def root_of_weights(weights: Array) -> Array:
    """Return √w. The root has an infinite slope at zero, so a row of weight zero is given no gradient."""
    return root_or_zero(weights) if may_carry_gradient(weights) else namespace(weights).sqrt(weights)
