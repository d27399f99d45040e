"""Frequencies, for the functions that do not take them."""

from typing import Any

import numpy as np

from .._backend.arrays import indices, take
from .._backend.kernels import read
from .._backend.ops import maybe_multiply
from .._covariance.cluster import POWERS
from .._design.regression import Specification, regression
from ..models._sample import take_labels
from .request import Options

_MOST_REPEATED = 2**25
"""The most entries of X that rows are repeated to."""

_FAMILIES = ("hc", "cluster", "jackknife", "bootstrap", "opg")


class TooManyCopies(ValueError):
    """A job would have to repeat more rows than it may."""


def check_takes_frequencies(family: str) -> None:
    if family not in _FAMILIES:
        raise ValueError(
            f'vcov="{family}" needs each row\'s own time or place, and the fit has frequencies: choose one of '
            f"{', '.join(_FAMILIES)}"
        )


def without_frequencies(options: Options, data: Options) -> tuple[Options, Options]:
    """Return equal arguments without frequencies: as weights where only sums by cluster matter, or as repeated rows."""
    terms = Specification(data.get("weights"), None, data.get("instruments"), data["frequencies"])
    fit = regression(data["X"], data["residuals"], terms)
    data = {name: value for name, value in data.items() if name != "frequencies"}
    is_sampling = str(options.get("working_model")).lower() == "identity"
    # CR1S counts the rows, and all kinds but CR2 and CR3 the clusters, some of which may be all singletons.
    counts_rows = options.get("kind") == "CR1S" or ("fixed_effects" in data and options.get("kind") not in POWERS)
    if "groups" in options and not is_sampling and not counts_rows:
        return options, data | {"weights": fit.weights}
    fit.diagnostics.report()
    counts = read(fit.frequencies)
    if counts is None or counts.ndim > 1 or counts.sum() * fit.call.k > _MOST_REPEATED:
        raise TooManyCopies(
            f"this method must repeat the rows by their frequencies, and the limit is {_MOST_REPEATED:,} entries of X "
            'with no batch of frequencies: choose method="t", or cluster with CR2'
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))

    def repeated(values: Any, axis: int) -> Any:
        return None if values is None else take(values, indices(rows, values), axis)

    def labels(given: Options, name: str) -> Options:
        return {} if given.get(name) is None else {name: take_labels(given[name], rows)}

    weights = maybe_multiply(repeated(fit.weights, -1), 1 / repeated(fit.frequencies, -1))
    arrays = {
        "X": repeated(fit.X, -2),
        "residuals": repeated(fit.residuals, -1),
        "instruments": repeated(fit.instruments, -2),
    }
    return options | labels(options, "groups"), arrays | {"weights": weights} | labels(data, "fixed_effects")
