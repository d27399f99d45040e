"""The arguments that every function of X shares, and the design that they describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import Array
from .._data.arguments import Argument, matrix, row_weights, vector
from .._data.call import Call, begin
from .._data.diagnostics import Diagnostics
from .._data.presence import on_present_rows
from .design import Design
from .solution import check_solution


class Regression(NamedTuple):
    call: Call
    X: Array
    residuals: Array
    weights: Array

    @property
    def diagnostics(self) -> Diagnostics:
        return self.call.diagnostics

    def design(self, *, for_leverage: bool = False) -> Design:
        """Factorise, and check on the way that the residuals are this fit's."""
        checked = self.residuals if self.diagnostics.can_read else None
        design = Design(self.call, self.X, self.weights, checked, for_leverage=for_leverage)
        if checked is not None:
            check_solution(design)
        return design

    def on_present_rows(self, estimate: Callable[["Regression"], Array]) -> Array:
        """Return `estimate`, a matrix for each batch member, of the rows whose weight is not zero."""

        def of_part(part: Call) -> Array:
            arrays = [(self.X, 2), (self.residuals, 1), (self.weights, 1)]
            return estimate(Regression(part, *[part.own_rows(part.own_members(a, ndim), -ndim) for a, ndim in arrays]))

        return on_present_rows(self.call, self.weights, of_part)


def regression(X: Any, residuals: Any, weights: Any) -> Regression:
    return regression_with(X, residuals, weights)[0]


def regression_with(X: Any, residuals: Any, weights: Any, *others: Argument) -> tuple[Regression, list[Array]]:
    """Return a regression, and further data of the same call."""
    call, arrays = begin(matrix("X", X), vector("residuals", residuals), row_weights(weights), *others)
    return Regression(call, *arrays[:3]), arrays[3:]
