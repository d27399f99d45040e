"""The layout of a panel: which row belongs to which unit and period."""

from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, indices, namespace, ones
from .._backend.groups import Groups, rank_rows
from .._backend.kernels import group_sums, has_values, read
from .._backend.rows import Scores, all_rows
from .call import Call
from .labels import Labels, checked_column, counted_groups, label_of_row

_DENSE_GRID = 4
"""The cells for each row up to which a grid of units by periods is a cheap layout."""


class Panel(NamedTuple):
    call: Call
    units: Groups
    periods: Groups
    order: Any
    """The rows by unit and then time, where the labels are on the host. Otherwise None."""
    labels: Labels
    is_in_order: bool = False
    """Whether the rows are known to come by unit and then time."""

    @property
    def is_balanced(self) -> bool:
        return self.call.n == self.units.size * self.periods.size

    def counts(self) -> dict[str, list[int]]:
        return {"G": [self.units.size], "T": [self.periods.size]}

    def grid(self, scores: Scores) -> Array:
        """Lay rows out as (..., N, T, k), with zeros where a unit is absent."""
        (units, n_units, _), (periods, n_periods, _) = self.units, self.periods
        if self.is_balanced and self.order is not None:
            sums = all_rows(scores) if self.is_in_order else scores.take(indices(self.order, scores.values))
        else:
            if self.order is None:
                units, periods = indices(units, scores.values), indices(periods, scores.values)
            sums = group_sums(scores, Groups(units * n_periods + periods, n_units * n_periods, self.is_balanced))
        return self.call.xp.reshape(sums, (*sums.shape[:-2], n_units, n_periods, sums.shape[-1]))

    def presence(self) -> Array:
        """Return the (N, T) number of rows in each cell."""
        return self.grid(Scores(ones((self.call.n, 1), self.call.like)))[..., 0]

    def unit_name(self, code: int) -> str:
        return label_of_row(self.call, self.labels, int(np.argmax(read(self.units.codes) == code)))


def _cells(units: Groups, periods: Groups) -> Any:
    return read(units.codes).astype(np.int64) * periods.size + read(periods.codes)


def _name_repeat(call: Call, cells: Any) -> str:
    order = np.argsort(cells, kind="stable")
    at = np.argmax(np.diff(cells[order]) == 0)
    return (
        "a panel has one row for each unit and time, and a (groups, time) pair is repeated in rows "
        f"{call.given_row(order[at])} and {call.given_row(order[at + 1])}: drop or aggregate the duplicates"
    )


def to_panel(call: Call, groups: Labels, periods: Groups) -> Panel:
    """Check that no (unit, time) pair repeats. Labels come to the host only if the panel is sparse."""
    units = counted_groups(call, "groups", checked_column(call, "groups", groups))
    both = units.codes, periods.codes
    is_sparse = units.size * periods.size > _DENSE_GRID * call.n
    if all(way.is_on_host or (is_sparse and has_values(way.codes)) for way in (units, periods)):
        units, periods = units._replace(codes=read(both[0])), periods._replace(codes=read(both[1]))
        cells = _cells(units, periods)
        if (cells[1:] > cells[:-1]).all():
            return Panel(call, units, periods, np.arange(call.n), groups, is_in_order=True)
        order = np.argsort(cells)
        call.diagnostics.reject(bool((np.diff(cells[order]) == 0).any()), lambda: _name_repeat(call, cells))
        return Panel(call, units, periods, order, groups)
    ranks = rank_rows([indices(codes, call.like) for codes in both])
    repeats = namespace(ranks).max(ranks) < call.n - 1
    call.diagnostics.reject(repeats, lambda: _name_repeat(call, _cells(units, periods)))
    return Panel(call, units, periods, None, groups)
