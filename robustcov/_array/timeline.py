"""Labels as times: their order, and their distances in periods."""

import datetime
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .backend import Array, ArrayLike, indices, is_dask
from .columns import Column
from .groups import group_sums
from .inputs import Inputs
from .labels import Groups, checked_column, to_groups
from .messages import positive_number, warn
from .ops import take_rows
from .rows import Scores

REPEATED_TIME = (
    "time repeats a value, and a single series needs distinct times: "
    "for a panel call vcov_driscoll_kraay or vcov_panel_hac"
)


class Series(NamedTuple):
    """Scores in time order, with each row's period as a host integer; None where periods are consecutive.

    With Dask data, `positions` is the tuple that `lazy_lags` takes.
    """

    scores: Scores
    positions: Any = None


def _checked_step(step: Any) -> Any:
    """Return `time_step` as a number or a NumPy duration."""
    if isinstance(step, datetime.timedelta):
        step = step.to_timedelta64() if hasattr(step, "to_timedelta64") else np.timedelta64(step)
    if isinstance(step, np.timedelta64):
        if not step.astype(np.int64) > 0:
            raise ValueError(f"time_step must be positive; got {step!r}")
        return step
    try:
        return None if step is None else positive_number("time_step", step)
    except TypeError:
        raise TypeError(
            "time_step must be a number, or for dates a duration such as numpy.timedelta64(1, 'D') or "
            f"numpy.timedelta64(3, 'M'); got {step!r}"
        ) from None


def _is_calendar(step: Any) -> bool:
    return isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in ("Y", "M")


def time_column(inputs: Inputs, time: ArrayLike, step: Any) -> tuple[Column, Any]:
    """Return times that can be ordered, and the checked step."""
    step = _checked_step(step)
    # A day is a step on the calendar, also where the clocks change.
    in_days = isinstance(step, np.timedelta64) and (_is_calendar(step) or not step % np.timedelta64(1, "D"))
    column = checked_column(inputs, "time", time, wall_clock=in_days)
    if column.meaning == "name" or (is_dask(column.values) and column.values.dtype.kind in "OUST"):
        raise TypeError(
            "time is text, which does not sort in time order: convert it to dates or numbers, "
            "or to an ordered categorical"
        )
    if step is not None and (column.meaning != "distance" or not (column.on_host or is_dask(column.values))):
        raise ValueError(
            "time_step needs the times themselves, as numbers or dates that can be read: "
            "a Factor, a categorical or a traced array has only their order"
        )
    return column, step


def steps_since(origin: Any, times: Any, step: Any) -> Any:
    """Return the whole number of steps from `origin` to each of the ascending host `times`."""
    dated = times.dtype.kind in "mM"
    if dated and not isinstance(step, np.timedelta64) and np.datetime_data(times.dtype)[0] in "YMWD" and step % 1 == 0:
        step = np.int64(step).astype(f"timedelta64[{np.datetime_data(times.dtype)[0]}]")
    if dated != isinstance(step, np.timedelta64):
        wanted = "a duration such as numpy.timedelta64(1, 'D')" if dated else "a number"
        raise TypeError(f"time has the type {times.dtype}, so time_step must be {wanted}; got {step!r}")
    if _is_calendar(step):
        elapsed = times.astype("datetime64[M]") - origin.astype("datetime64[M]")
        steps, rest = np.divmod(elapsed, step)
    elif dated:
        steps, rest = np.divmod(times - origin, step)
    elif times.dtype.kind in "iu" and step % 1 == 0:
        steps, rest = np.divmod(times.astype(np.int64) - origin.astype(np.int64), int(step))
    else:
        exact = (times.astype(np.float64) - float(origin)) / step
        rounding = np.spacing(np.abs(times)) / step if times.dtype.kind == "f" else 0
        steps = np.round(exact)
        rest = np.abs(exact - steps) > np.minimum(1e-6 + 4 * rounding, 0.1)
    off = rest.astype(bool)
    off[1:] |= (steps[1:] == steps[:-1]) & (times[1:] != times[:-1])
    if off.any():
        raise ValueError(
            f"time has the value {times[np.argmax(off)]}, which is off the grid that starts at {origin} "
            f"with time_step {step}: correct the times, or choose a step that divides every gap"
        )
    return steps.astype(np.int64)


def _positions(levels: Any, step: Any, caution: Callable[[str], None] | None) -> Any:
    """Return the period of each distinct time, or None if they are consecutive."""
    if step is not None:
        positions = steps_since(levels[0], levels, step)
        return None if positions[-1] == len(levels) - 1 else positions
    if caution and levels.dtype.kind in "iuf" and len(levels) > 2 and not (levels % 1).any():
        gaps = np.diff(levels if levels.dtype.itemsize == 8 else levels.astype(np.int64))
        if (gaps != gaps[0]).any():
            at = np.argmax(gaps)
            caution(
                f"time is unevenly spaced (it jumps from {levels[at]} to {levels[at + 1]}), and lags count distinct "
                "times: pass time_step to count gaps as periods, or factorize(time) to keep this"
            )
    return None


def periods(inputs: Inputs, column: Column, step: Any) -> tuple[Groups, Any]:
    """Return the rows' periods as groups, and the position of each period."""
    groups = static_groups(inputs, column, "time")
    if not groups.on_host or column.meaning != "distance":
        return groups, None
    levels = np.empty(groups.size, column.values.dtype)
    levels[groups.codes] = column.values
    return groups, _positions(levels, step, inputs.caution)


def static_groups(inputs: Inputs, column: Column, name: str) -> Groups:
    """Return groups whose exact number is known."""
    if not column.on_host and column.n_levels is None:
        raise TypeError(f"{name} cannot be read, so its number of levels is unknown: pass a Factor from factorize")
    return to_groups(inputs, column)


def in_time_order(inputs: Inputs, scores: Scores, time: ArrayLike, step: Any) -> Series:
    """Order the rows of a single series."""
    if time is None and step is not None:
        raise ValueError("time_step needs time")
    column, step = (None, None) if time is None else time_column(inputs, time, step)
    if is_dask(scores.values):
        from . import lazy_lags

        return Series(*lazy_lags.in_time_order(scores, inputs["weights"], column, step))
    if column is None:
        return Series(scores)
    xp, positions = inputs.xp, None
    if column.on_host:
        groups, positions = periods(inputs, column, step)
        if groups.size < inputs.n:
            rows = np.flatnonzero(groups.codes == np.argmax(np.bincount(groups.codes)))[:2]
            raise ValueError(f"{REPEATED_TIME} (see rows {inputs.given_row(rows[0])} and {inputs.given_row(rows[1])})")
        if (np.diff(groups.codes) > 0).all():
            return Series(scores, positions)
        order = np.empty_like(groups.codes)
        order[groups.codes] = np.arange(inputs.n)
    else:
        order = xp.argsort(column.values)
        ordered = xp.take(column.values, order)
        inputs.reject(xp.any(ordered[1:] == ordered[:-1]), REPEATED_TIME)
    return Series(Scores(take_rows(scores.rows(), indices(order, inputs.like))), positions)


def over_periods(
    inputs: Inputs, scores: Scores, time: ArrayLike, step: Any, reduce: Callable[[Series], Array]
) -> Array:
    """Sum the scores within periods, and reduce that series to a (..., k, k) matrix."""
    column, step = time_column(inputs, time, step)
    if is_dask(scores.values):
        from . import lazy_groups

        finish = functools.partial(_reduce_levels, reduce, step, column.meaning == "distance")
        return lazy_groups.over_levels(scores, column.values, inputs["weights"], finish)
    groups, positions = periods(inputs, column, step)
    return reduce(Series(Scores(group_sums(scores, groups)), positions))


def _reduce_levels(reduce: Callable[[Series], Array], step: Any, check: bool, levels: Any, sums: Any) -> Array:
    return reduce(Series(Scores(sums), _positions(levels, step, warn if check else None)))
