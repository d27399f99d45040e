"""The layout of a panel: which row belongs to which unit and period."""

from typing import Any, NamedTuple

import numpy as np

from .backend import Array, ArrayLike, indices, is_array, is_numpy, read, zeros
from .columns import Factor, split
from .groups import group_sums
from .inputs import Inputs
from .labels import Groups, checked_column
from .lags import LagWeights, lag_sum
from .ops import take_rows
from .rows import Scores
from .timeline import static_groups

_REPEATED = "a panel has one row for each unit and time, and a (groups, time) pair is repeated"


class Panel(NamedTuple):
    inputs: Inputs
    units: Groups
    periods: Groups
    cells: Groups
    """Each row's place in the units-by-periods grid."""
    order: Any
    """The rows by unit and then time, or None where the labels cannot be read."""
    labels: ArrayLike

    def grid(self, scores: Scores) -> Array:
        """Lay rows out as (..., N, T, k), with zeros where a unit is absent."""
        sums = group_sums(scores, self.cells)
        return self.inputs.xp.reshape(sums, (*sums.shape[:-2], self.units.size, self.periods.size, sums.shape[-1]))

    def presence(self) -> Array:
        """Return the (N, T) number of rows in each cell."""
        return self.grid(Scores(zeros((self.inputs.n, 1), self.inputs.like) + 1))[..., 0]

    def unit_name(self, code: int) -> str:
        """Return a unit's label, as the caller wrote it."""
        row = self.inputs.given_row(int(np.argmax(self.units.codes == code)))
        labels = split(self.labels, self.inputs.sizes["n"][0])[0]
        labels = labels.codes if isinstance(labels, Factor) else labels
        return str(
            read(labels[row]) if is_array(labels) and not is_numpy(labels) else getattr(labels, "iloc", labels)[row]
        )


def to_panel(inputs: Inputs, groups: ArrayLike, periods: Groups) -> Panel:
    """Check that no (unit, time) pair repeats."""
    column = checked_column(inputs, "groups", groups)
    units = static_groups(inputs, column, "groups")
    size = units.size * periods.size
    if not (units.on_host and periods.on_host):
        codes = indices(units.codes, inputs.like) * periods.size + indices(periods.codes, inputs.like)
        panel = Panel(inputs, units, periods, Groups(codes, size, on_host=False), None, groups)
        inputs.reject(inputs.xp.any(panel.presence() > 1), _REPEATED)
        return panel
    codes = units.codes.astype(np.int64) * periods.size + periods.codes
    order = np.argsort(codes)
    repeats = np.flatnonzero(np.diff(codes[order]) == 0)
    if len(repeats):
        first, second = sorted(inputs.given_row(row) for row in order[repeats[0] : repeats[0] + 2])
        raise ValueError(f"{_REPEATED} in rows {first} and {second}: drop or aggregate the duplicates")
    return Panel(inputs, units, periods, Groups(codes, size), order, groups)


def lag_sum_within_units(panel: Panel, scores: Scores, weights: LagWeights, positions: Any) -> Array:
    """Add up each unit's lag sum. `positions` are those of the periods, or None if they are consecutive."""
    if panel.order is None:
        return panel.inputs.xp.sum(lag_sum(Scores(panel.grid(scores)), weights, positions), axis=-3)
    # One long series, with the units set farther apart than any lag within one.
    times = panel.periods.codes[panel.order]
    times = times if positions is None else positions[times]
    first = np.diff(panel.units.codes[panel.order], prepend=-1) != 0
    reach = weights.within(int((times[np.roll(first, -1)] - times[first]).max()))
    steps = np.where(first, reach + 1, np.diff(times, prepend=0))
    rows = take_rows(scores.rows(), indices(panel.order, scores.values))
    return lag_sum(Scores(rows), weights._replace(reach=reach), np.cumsum(steps))
