"""The design of any M-estimator whose estimating functions the caller gives."""

from collections.abc import Sequence
from typing import Any

from .._backend.arrays import Array
from .._backend.groups import Groups
from .._backend.rows import Scores
from .._data.arguments import matrix
from .._data.call import Call, validate_arrays
from .design import Needs
from .weighting import Weighting, checked_df


class GivenScores:
    """Each row of `estfun` is already multiplied by its frequency. Of the `weights` it only matters which are zero.

    `to_coef` is the bread over the number of rows. It and `coef` are None where only a meat is wanted.
    """

    def __init__(
        self,
        call: Call,
        estfun: Array,
        to_coef: Array = None,
        coef: Array = None,
        weights: Array = None,
        frequencies: Array = None,
    ) -> None:
        self.call, self.scores, self.to_coef, self.coef = call, Scores(estfun), to_coef, coef
        self.weights, self.frequencies = frequencies if weights is None else weights, frequencies
        self.weighting = Weighting(call, self.weights, frequencies)
        self.df = self.weighting.n - call.k

    def residual_df(self, absorbed: int = 0, clusters: Sequence[Groups] = ()) -> Array:
        return checked_df(self.call, self.weighting.n, absorbed)

    def known_products(self, scores: Scores) -> None:
        return None

    def subset(self, call: Call) -> "GivenScores":
        """Keep the rows and batch members of a subset of the call. All its rows must count."""
        small = call.select_members(self.to_coef, 2), call.select_members(self.coef, 1)
        return GivenScores(call, call.select(self.scores.values, 2), *small, None, call.select(self.frequencies, 1))

    def design(self, needs: Needs) -> "GivenScores":
        return self


def given_scores(estfun: Any) -> GivenScores:
    call, (psi,) = validate_arrays(matrix("estfun", estfun))
    return GivenScores(call, psi)
