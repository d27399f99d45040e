"""Rows of weight zero, for the estimators whose layout changes when a row is absent."""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array, indices, take, zeros
from .._backend.kernels import checks_rows_later, known_to_hold, read, read_any
from .call import Call


def on_present_rows(call: Call, weights: Array, estimate: Callable[[Call], Array]) -> Array:
    """Return `estimate`, a matrix for each batch member, of the part of a call whose weights are not zero.

    Members that lack the same rows go through together. Where the weights cannot be read rows cannot be
    dropped, so a member with a zero weight is NaN.
    """
    xp, diagnostics = call.xp, call.diagnostics
    if weights is None or checks_rows_later(weights) or known_to_hold(weights != 0):
        return estimate(call)
    present = read(weights != 0)
    if present is None:
        diagnostics.reject(xp.any(weights == 0, axis=-1), "weights has zeros")
        return estimate(call)
    if not present.any(axis=-1).all():
        diagnostics.reject(xp.all(weights == 0, axis=-1), "all weights are zero, so no rows are left")
        present = present | ~present.any(axis=-1, keepdims=True)
    rows = present.reshape(-1, call.n)
    if (rows == rows[0]).all():
        return estimate(call.part(np.flatnonzero(rows[0])))

    rows = np.broadcast_to(present, (*call.batch, call.n)).reshape(-1, call.n)
    patterns, pattern_of = np.unique(rows, axis=0, return_inverse=True)
    pattern_of = pattern_of.reshape(call.batch)
    parts = [call.part(np.flatnonzero(pattern), pattern_of == i) for i, pattern in enumerate(patterns)]
    results = [part.diagnostics.with_batch_shape(estimate(part), 2) for part in parts]
    order = indices(np.argsort(np.argsort(pattern_of.ravel(), kind="stable")), weights)

    def assemble(pieces: list[Array]) -> Array:
        together = take(xp.concat(pieces), order)
        return xp.reshape(together, call.batch + tuple(together.shape[1:]))

    for part in parts:
        part.diagnostics.require_finite(zeros(part.batch, weights), 0)  # it gives the failures the part's shape
        part.diagnostics.resolve_pending()
    failed = [part.diagnostics.failures() for part in parts]
    diagnostics.reject(
        assemble(failed),
        lambda: next(part for part, bad in zip(parts, failed, strict=True) if read_any([bad])).diagnostics.cause()[0],
    )
    return assemble(results)
