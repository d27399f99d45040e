"""Every kernel, in the pure standard. A library's module subclasses this, and overrides only what pays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, indices
from .factorisations import Factorisations
from .grouping import Grouping
from .lags import LagSum
from .rows import Reordered, Scores
from .series import LagWeights, Series, TimeIndex

T = TypeVar("T")


class Kernels(Factorisations, Grouping):
    """With those of its bases: the kernels for a call as a whole, and for series in time."""

    def run(self, like: Array, function: Callable[..., T], args: Any, kwargs: Any) -> T:
        """Run a public function, in which NaN propagates without NumPy's warnings."""
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    def check_input(self, x: Array, name: str) -> None:
        """Refuse an array of this library that the kernels cannot work on."""

    def require_all_rows(self, like: Array, what: str) -> None:
        """Refuse a job that needs any row at any time, if the rows are not all in one place."""

    def reduced_precision(self, like: Array) -> str | None:
        """Return the way to undo a setting under which float32 products keep fewer bits, if one is in force."""
        return None

    def effect_levels(
        self,
        like: Array,
        labels: Sequence[Array],
        weights: Array,
        frequencies: Array,
        eps: float,
        of_rows: Callable[[], T],
    ) -> T:
        """Return the levels of fixed effects, with their rank and their projection.

        `of_rows` finds them from the other kernels, which takes any row at any time. Rows in chunks need another way.
        """
        return of_rows()

    # Time

    def checks_rows_later(self, like: Array) -> bool:
        """Whether the kernels drop rows of weight zero and refuse missing labels themselves, as their tasks run."""
        return False

    def series(self, scores: Scores, weights: Array, time_index: TimeIndex | None) -> Series:
        """Put the rows of a single series in order."""
        order, positions = (None, None) if time_index is None else time_index.ordering()
        return Series(scores if order is None else Reordered(scores, indices(order, scores.values)), positions)

    def over_periods(
        self, scores: Scores, weights: Array, time_index: TimeIndex, reduce: Callable[[Series], Array]
    ) -> Array:
        """Sum the scores within periods, and reduce that series to a (..., k, k) matrix."""
        periods, positions = time_index.periods()
        return reduce(Series(Scores(self.group_sums(scores, periods)), positions))

    def lag_sum(self, series: Series, weights: LagWeights) -> Array:
        """Return Σᵢⱼ w(|tᵢ − tⱼ|) ψᵢψⱼ'."""
        return LagSum(self, weights).over(series.rows, series.positions)
