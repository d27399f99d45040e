"""The levels of fixed effects whose labels come in chunks, and which of them are left once singletons are dropped."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .groups import refuse_missing
from .tables import distinct_codes, summing_matrix

MOST_FURTHER_LEVELS = 2000
"""The equations of the further effects are solved directly, and each shard adds a square matrix of this size."""


class Coding(NamedTuple):
    levels: list[Any]
    """The sorted labels of each factor, the largest factor first."""
    order: list[int]
    """The position of each among the caller's."""

    @property
    def edges(self) -> list[int]:
        """Where each further factor starts among the levels of all of them, and where the last one ends."""
        return np.cumsum([0, *map(len, self.levels[1:])]).tolist()

    def codes(self, labels: Sequence[Any]) -> list[Any]:
        return [_coded(levels, labels[i]) for levels, i in zip(self.levels, self.order, strict=True)]

    def further_codes(self, codes: Sequence[Any]) -> list[Any]:
        return [own + start for own, start in zip(codes[1:], self.edges, strict=False)]


def _coded(levels: Any, labels: Any) -> Any:
    if levels.dtype.kind == "i" and int(levels[-1]) - int(levels[0]) + 1 == len(levels):
        return labels.astype(np.intp, copy=False) - int(levels[0])
    return np.searchsorted(levels, labels)


def levels_of_chunk(*labels: Any) -> list[Any]:
    for own in labels:
        refuse_missing("fixed_effects", own)
    return [distinct_codes(own)[0] for own in labels]


def merged_levels(*parts: list[Any]) -> list[Any]:
    return [distinct_codes(np.concatenate(own))[0] for own in zip(*parts, strict=True)]


def to_coding(levels: list[Any]) -> Coding:
    order = sorted(range(len(levels)), key=lambda i: -len(levels[i]))
    coding = Coding([levels[i] for i in order], order)
    if coding.edges[-1] > MOST_FURTHER_LEVELS:
        raise ValueError(
            f"fixed_effects has {coding.edges[-1]:,} levels beyond the largest factor, and the limit on Dask arrays is "
            f"{MOST_FURTHER_LEVELS:,}: drop a factor, or call .compute() on the data first"
        )
    return coding


Tally = tuple[Any, Any]
"""Some levels of a factor, and for each a row: its count, and the sums of its rows' codes in every factor."""


def _tally(codes: Any, rows: Any) -> Tally:
    distinct, places = distinct_codes(codes)
    return distinct, summing_matrix(places, len(distinct), np.ones(len(codes), np.int64)) @ rows


def tallies_of_chunk(coding: Coding, weights: Any, frequencies: Any, *labels: Any) -> list[Tally]:
    codes = coding.codes(labels)
    # Only a count of one matters, so 2 stands for any more.
    copies = np.ones(len(codes[0]), np.int64) if frequencies is None else np.where(frequencies[:, 0] == 1, 1, 2)
    rows = np.column_stack([copies, *codes]).astype(np.int64, copy=False)
    rows = rows if weights is None else rows * (weights != 0)
    return [_tally(own, rows) for own in codes]


def merged_tallies(*parts: list[Tally]) -> list[Tally]:
    return [_tally(*map(np.concatenate, zip(*own, strict=True))) for own in zip(*parts, strict=True)]


def remaining_levels(tallies: list[Tally]) -> list[Any]:
    """Drop singletons until there is none, and return for each factor the mask of levels that still have rows.

    The sums of a level with one row are that row's codes, so it can be taken out of its other levels without the data.
    """
    tables = [rows.copy() for _, rows in tallies]
    waiting = [np.flatnonzero(table[:, 0] == 1) for table in tables]
    while any(map(len, waiting)):
        for i, own in enumerate(tables):
            candidates, waiting[i] = np.unique(waiting[i]), waiting[i][:0]
            dropped = own[candidates[own[candidates, 0] == 1]]
            for j, table in enumerate(tables):
                np.subtract.at(table, dropped[:, 1 + j], dropped)
                waiting[j] = waiting[j] if j == i else np.append(waiting[j], dropped[:, 1 + j])
    return [table[:, 0] > 0 for table in tables]


def present_in_chunk(coding: Coding, remaining: list[Any], weights: Any, *labels: Any) -> Any:
    """A row has been dropped if and only if one of its levels has no rows left."""
    masks = [own[codes] for own, codes in zip(remaining, coding.codes(labels), strict=True)]
    present = np.logical_and.reduce(masks)[:, None]
    return present if weights is None else present & (weights != 0)
