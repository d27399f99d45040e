"""Rows of weight zero, for the estimators whose layout changes when a row is absent."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .backend import Array, indices, is_dask, read, surely
from .inputs import Inputs


def on_present_rows(inputs: Inputs, estimate: Callable[[Inputs], Array]) -> Array:
    """Return `estimate`, a matrix for each batch member, of the rows whose weight is not zero.

    Members that lack the same rows go through together. Under tracing rows cannot be dropped, so a
    member with a zero weight is NaN. The primitives for Dask drop such rows chunk by chunk.
    """
    xp, weights = inputs.xp, inputs["weights"]
    if weights is None or is_dask(weights) or surely(weights != 0):
        return estimate(inputs)
    present = read(weights != 0)
    if present is None:
        inputs.reject(xp.any(weights == 0, axis=-1), "weights has zeros")
        return estimate(inputs)
    if not present.any(axis=-1).all():
        inputs.reject(xp.all(weights == 0, axis=-1), "all weights are zero, so no rows are left")
        present = present | ~present.any(axis=-1, keepdims=True)
    rows = present.reshape(-1, inputs.n)
    if (rows == rows[0]).all():
        return estimate(_subset(inputs, rows[0], None))

    rows = np.broadcast_to(present, (*inputs.batch, inputs.n)).reshape(-1, inputs.n)
    patterns, pattern_of = np.unique(rows, axis=0, return_inverse=True)
    pattern_of = pattern_of.ravel()
    parts = [_subset(inputs, pattern, np.flatnonzero(pattern_of == i)) for i, pattern in enumerate(patterns)]
    results = [part.blank(estimate(part), 2, None) for part in parts]
    order = indices(np.argsort(np.argsort(pattern_of, kind="stable")), weights)

    def assemble(pieces: list[Array]) -> Array:
        whole = xp.take(xp.concat(pieces), order, axis=0)
        return xp.reshape(whole, inputs.batch + tuple(whole.shape[1:]))

    failed = [part.failures((xp.zeros_like(r), 2)) for part, r in zip(parts, results, strict=True)]
    inputs.reject(
        assemble(failed),
        lambda: next(part for part, bad in zip(parts, failed, strict=True) if read(xp.any(bad))).diagnose()[0],
    )
    return assemble(results)


def _subset(inputs: Inputs, rows: Any, chosen: Any) -> Inputs:
    """Keep some rows and, unless `chosen` is None, some members of the flattened batch."""
    xp, part = inputs.xp, copy.copy(inputs)
    part.kept, part.arrays = np.flatnonzero(rows), {}
    if chosen is not None:
        part.batch, part.reasons = (len(chosen),), []
        part.chosen = np.isin(np.arange(math.prod(inputs.batch)), chosen).reshape(inputs.batch)
    for name, array in inputs.arrays.items():
        ndim = len(inputs.axes[name])
        core = tuple(array.shape[array.ndim - ndim :])
        if chosen is not None and array.ndim > ndim:
            flat = xp.reshape(xp.broadcast_to(array, inputs.batch + core), (math.prod(inputs.batch), *core))
            array = xp.take(flat, indices(chosen, array), axis=0)
        if inputs.axes[name].startswith("n"):
            array = xp.take(array, indices(part.kept, array), axis=array.ndim - ndim)
        part.arrays[name] = array
    return part
