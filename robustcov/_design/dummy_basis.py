"""An orthonormal basis of the dummies of some factors, from which other factors are projected out.

It would have as many entries as rows times levels, so only some of its rows are formed at a time.
"""

import functools
from collections.abc import Callable, Sequence

from .._backend.arrays import Array, arange, eye, take, zeros
from .._backend.groups import Groups
from .._backend.ops import batch_shape, column, join, maybe_multiply, take_rows
from .dummies import Dummies, GroupMeans, inverse_root_of
from .projection import Projection
from .qr import QR
from .schur import Schur, schur_complement


class BasisWithDummies:
    """Q, and then a basis of the dummies of `factors`, less their projection on those of `projected`."""

    def __init__(self, qr: QR, factors: Sequence[Groups], projected: Sequence[Groups]) -> None:
        call, weights = qr.call, column(qr.weighting.weights)
        self._q, self._dummies = qr.rows(), Dummies([*projected[1:], *factors], weights, call.like)
        self._means: Callable[[Array], Array] | None = None
        if projected:
            largest = GroupMeans(projected[0], weights, call.like)
            schur = schur_complement(largest, self._dummies)
            self._coef = (
                _coefficients_after_projection(qr, schur, factors, projected)
                if projected[1:]
                else schur.inverse_root()[0]
            )
            self._means, self._groups = schur.group_means(self._coef), largest.codes[0]
        else:
            multiply = functools.partial(self._dummies.in_tiles, lambda c: self._dummies.sums(self._dummies.times(c)))
            self._coef = inverse_root_of(multiply, self._dummies.totals()).matrix
        self.values = self._q.values
        *_, n, k = self._q.shape
        self.shape = (*batch_shape(*self._q, self._coef), n, k + self._coef.shape[-1])

    def block(self, rows: slice, /) -> Array:
        return self.take(arange(rows.stop - rows.start, self.values) + rows.start)

    def take(self, index: Array, mask: Array = None) -> Array:
        rows = self._dummies.times(self._coef, index)
        if self._means is not None:
            rows = rows - self._means(take(self._groups, index))
        scale = maybe_multiply(None if self._q.scale is None else take_rows(self._q.scale, index), mask)
        return join([self._q.take(index, mask), maybe_multiply(rows, scale)], axis=-1)


def _coefficients_after_projection(
    qr: QR, schur: Schur, factors: Sequence[Groups], projected: Sequence[Groups]
) -> Array:
    """Return the basis as coefficients on the dummies of `schur`, which has the smaller projected factors first."""
    projection = Projection(qr.call, projected, qr.weighting.weights)
    totals, first = Dummies(factors, column(qr.weighting.weights), qr.call.like).totals(), projection.others.size
    identity = eye(totals.shape[-2], totals)
    crossed = schur.multiply(join([zeros((first, identity.shape[-1]), totals), identity], axis=-2))
    less_projection = join([-projection.solve(crossed[..., :first, :], totals[..., 0]), identity], axis=-2)
    return (
        less_projection
        @ inverse_root_of(lambda coef: less_projection.mT @ schur.multiply(less_projection @ coef), totals).matrix
    )
