"""The dummies of fixed effects, as products with them."""

import itertools
from collections.abc import Sequence

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, indices, namespace, ones
from .._backend.groups import Groups
from .._backend.kernels import detach, eigh, group_sums, inverse_root
from .._backend.ops import column, combine_pairwise, divide_or_zero, join, take_rows
from .._backend.rows import Scores


class Dummies:
    """The dummies of some factors side by side, as products."""

    def __init__(self, factors: Sequence[Groups], weights: Array, like: Array) -> None:
        self.factors, self.weights, self.like = factors, weights, like
        self.edges = [0, *itertools.accumulate([factor.size for factor in factors])]
        self.size = self.edges[-1]
        self.codes = [indices(factor.codes, like) for factor in factors]

    def times(self, coef: Array, rows: Array = None) -> Array:
        """Return D·coef, (..., n, m), or its rows at an index."""
        tables = [coef[..., start:end, :] for start, end in itertools.pairwise(self.edges)]
        codes = self.codes if rows is None else [take_rows(column(codes), rows)[:, 0] for codes in self.codes]
        return combine_pairwise([take_rows(table, index) for table, index in zip(tables, codes, strict=True)])

    def sums(self, v: Array) -> Array:
        """Return D'W·v, (..., L, m)."""
        parts = [group_sums(Scores(v, self.weights), factor) for factor in self.factors]
        return parts[0] if len(parts) == 1 else join(parts, axis=-2)

    def totals(self) -> Array:
        """Return the weight of each level, as a column."""
        return self.sums(ones((self.codes[0].shape[0], 1), self.like))

    def cross_table(self, other: "Dummies") -> Array:
        """Return D'W·E for other dummies E, as a dense matrix."""
        xp, n = namespace(self.like), self.codes[0].shape[0]
        weights = Scores(ones((n, 1), self.like) if self.weights is None else self.weights)

        def table(a: Groups, b: Groups) -> Array:
            sums = group_sums(weights, Groups(a.codes * b.size + b.codes, a.size * b.size, all_occur=False))
            return xp.reshape(sums, (*sums.shape[:-2], a.size, b.size))

        return join([join([table(a, b) for b in other.factors], axis=-1) for a in self.factors], axis=-2)


def inverse_root_of(schur: Array, totals: Array) -> tuple[Array, Array]:
    """Return B with BB' a generalised inverse of a singular Gram matrix of dummies, and its rank.

    `totals` is its diagonal before anything was projected out, which sets the size of its rounding errors.
    """
    xp = namespace(schur)
    scale = divide_or_zero(xp.ones_like(totals), xp.sqrt(detach(totals)))
    scaled = scale * schur * scale.mT
    values, vectors = eigh(scaled)
    is_null = xp.astype(values <= tolerances.dependent_levels(epsilon(schur)), schur.dtype)
    null_space = (vectors * is_null[..., None, :]) @ vectors.mT  # it depends on no weight, so gradients hold
    return scale * inverse_root(scaled + null_space), xp.sum(1 - is_null, axis=-1)
