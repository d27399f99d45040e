"""Dropping the rows of weight zero, for the estimators whose layout changes when a row is absent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.arrays import Array, indices, take, zeros
from .._backend.kernels import checks_rows_later, known_to_hold, read, read_any
from .call import Call
from .messages import PastLimit

_MOST_REPEATED = 2**25
"""The most entries of X that rows are repeated to."""


class Subsets:
    """Subsets of a call that together have all its batch members. `subset_of` gives each member's, on the host."""

    def __init__(self, whole: Call, calls: Sequence[Call], subset_of: Any = None) -> None:
        self.whole, self.calls, self._subset_of = whole, calls, subset_of

    def repeated(self, frequencies: Array) -> "Subsets":
        """Repeat each row as often as its frequency says."""
        self.whole.diagnostics.report()  # they must be whole numbers
        counts = read(frequencies)
        if counts is None or counts.ndim > 1 or counts.sum() * self.whole.k > _MOST_REPEATED:
            raise PastLimit(
                f"this method must repeat the rows by their frequencies, and the limit is {_MOST_REPEATED:,} entries "
                "of X with no batch of frequencies",
                'choose method="t", or cluster',
            )
        rows = [call.select_rows(np.arange(len(counts)), 0) for call in self.calls]
        calls = [c.with_rows(np.repeat(own, counts[own].astype(int))) for c, own in zip(self.calls, rows, strict=True)]
        return Subsets(self.whole, calls, self._subset_of)

    def join(self, results: Sequence[Array], core_ndim: int) -> Array:
        """Put the subsets' results, which have that many trailing axes, together in the order of the batch."""
        if self._subset_of is None:
            return results[0]
        whole, order = self.whole, np.argsort(np.argsort(self._subset_of.ravel(), kind="stable"))
        pairs = zip(self.calls, map(whole.scalar, results), strict=True)
        together = whole.xp.concat([call.diagnostics.with_batch_shape(result, core_ndim) for call, result in pairs])
        return whole.xp.reshape(take(together, indices(order, together)), whole.batch + tuple(together.shape[1:]))

    def pass_on_failures(self) -> None:
        """Reject, in the whole call, the batch members that failed in their subset."""
        if self._subset_of is None:
            return
        for call in self.calls:
            call.diagnostics.require_finite(zeros(call.batch, call.like), 0)  # it gives the mask the subset's shape
            call.diagnostics.resolve_pending()
        failed = [call.diagnostics.failures() for call in self.calls]

        def cause() -> str:
            return next(c for c, bad in zip(self.calls, failed, strict=True) if read_any([bad])).diagnostics.cause()[0]

        self.whole.diagnostics.reject(self.join(failed, 0), cause)


def without_absent_rows(call: Call, weights: Array) -> Subsets:
    """Return a subset for each pattern of zero weights among the batch members, without those rows.

    Where the weights cannot be read rows cannot be dropped, so a member with a zero weight is NaN.
    """
    xp, diagnostics = call.xp, call.diagnostics
    if weights is None or checks_rows_later(weights) or known_to_hold(weights != 0):
        return Subsets(call, [call])
    present = read(weights != 0)
    if present is None:
        diagnostics.reject(xp.any(weights == 0, axis=-1), "weights has zeros")
        return Subsets(call, [call])
    if not present.any(axis=-1).all():
        diagnostics.reject(xp.all(weights == 0, axis=-1), "all weights are zero, so no rows are left")
        present = present | ~present.any(axis=-1, keepdims=True)
    rows = present.reshape(-1, call.n)
    if (rows == rows[0]).all():
        return Subsets(call, [call.with_rows(np.flatnonzero(rows[0]))])

    rows = np.broadcast_to(present, (*call.batch, call.n)).reshape(-1, call.n)
    patterns, pattern_of = np.unique(rows, axis=0, return_inverse=True)
    pattern_of = pattern_of.reshape(call.batch)
    calls = [call.with_members(pattern_of == i).with_rows(np.flatnonzero(mask)) for i, mask in enumerate(patterns)]
    return Subsets(call, calls, pattern_of)
