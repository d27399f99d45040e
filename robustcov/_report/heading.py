"""The line above a table that says how it was made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, is_array
from .._backend.kernels import read
from .._backend.ops import count
from .._covariance.estimator import Estimates, FitData
from .choice import Choice, option_names, row_options

_NOT_SETTINGS = ("kind", "progress", "rng")


class RowNotes(NamedTuple):
    """What a heading says that the arrays do not."""

    left_out: int
    """The rows that the fitter dropped."""
    clustered_by: Sequence[Any]
    """The names of the columns that label the clusters, if they have any."""


def _as_text(numbers: Sequence[Array]) -> str | None:
    """Write a count, or the range of those of a batch; None if it cannot be read."""
    found = [read(number) if is_array(number) else number for number in numbers]
    if any(values is None or not np.size(values) for values in found):
        return None
    values = np.concatenate(found, axis=None)
    least, most = f"{values.min():,.0f}", f"{values.max():,.0f}"
    return least if least == most else f"{least} to {most}"


def _errors(chosen: Choice, estimates: Estimates, notes: RowNotes) -> str:
    first, by_row = estimates.each[0], row_options(chosen.vcov)
    given = {name: chosen.options[name] for name in option_names(chosen.estimator_type) if name in chosen.options}
    settings = [
        f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in (dict(first.settings) | given).items()
        if isinstance(value, (str, int, float, np.number)) and name not in _NOT_SETTINGS
    ]
    text = f"{first.title} errors" + (f" ({', '.join(settings)})" if settings else "")
    if any(by_row.get(name) for name in given):
        text += ", clustered" + (f" by {' and '.join(map(str, notes.clustered_by))}" if notes.clustered_by else "")
    return text


def _sizes(estimates: Estimates, data: FitData, left_out: int) -> str:
    counts = [{"n": [estimate.design.weighting.n], **estimate.counts} for estimate in estimates.each]
    facts = []
    for name in counts[0]:
        if texts := list(filter(None, map(_as_text, zip(*[own[name] for own in counts], strict=True)))):
            facts.append(f"{name} = {' x '.join(texts)}")
    absent = _as_text([left_out + (0 if data.weights is None else count(data.weights == 0, data.call.like))])
    if absent not in (None, "0"):
        facts.append(f"{absent} row{'' if absent == '1' else 's'} left out")
    return ", ".join(facts)


def heading(chosen: Choice, estimates: Estimates, data: FitData, notes: RowNotes) -> str:
    df = _as_text([estimate.df for estimate in estimates.each]) if chosen.method == "t" else None
    parts = _errors(chosen, estimates, notes), f"t({df}) tests" if df else f"{chosen.line.title} tests"
    return "; ".join(filter(None, [*parts, _sizes(estimates, data, notes.left_out)]))
