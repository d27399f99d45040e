"""The rows, parameters and clusters that count, for degrees of freedom and for a table's heading."""

from typing import Any

import numpy as np

from .._backend.arrays import Array, is_array
from .._backend.kernels import group_count, read
from .._backend.ops import count
from .._data.labels import all_ways
from .._design.regression import Specification, regression_with


class Counts:
    """Each is a plain number, or an array with one for each batch member."""

    def __init__(self, columns: Any, terms: Specification) -> None:
        fit = regression_with(columns, None, terms)[0]
        self._call, self._weights = fit.call, fit.weights
        self._last: tuple[Any, list[Array]] = None, []
        self.n = fit.weighting.rows(fit.call)
        self.df = self.n - fit.call.k - (0 if fit.levels is None else fit.levels.rank(fit.levels.factors))
        self.absent = 0 if fit.weights is None else count(fit.weights == 0, fit.X)

    def only_n(self) -> int:
        values = np.unique(read(self.n) if is_array(self.n) else self.n)
        if len(values) != 1 or values[0] is None:
            raise ValueError(
                "the batch members have different numbers of rows, or unknown ones: pass bandwidth or terms"
            )
        return int(values[0])

    def groups(self, labels: Any) -> list[Array]:
        """Return the number of groups in each labelling."""
        if labels is not self._last[0]:
            self._last = (
                labels,
                [group_count(self._call.like, way, self._weights) for way in all_ways(self._call, labels)],
            )
        return self._last[1]

    def fewest(self, labels: Any) -> Array:
        xp, found = self._call.xp, self.groups(labels)
        return found[0] if len(found) == 1 else xp.min(xp.stack([self._call.scalar(g) for g in found]), axis=0)


def as_text(number: Array) -> str | None:
    """Write a count, or the range of a batch's; None if it cannot be read."""
    values = read(number) if is_array(number) else np.asarray(number)
    if values is None or not values.size:
        return None
    least, most = (f"{value:,.0f}" for value in (values.min(), values.max()))
    return least if least == most else f"{least} to {most}"
