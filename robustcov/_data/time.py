"""Labels as times: their order, and their distances in periods."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array, is_numpy, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import has_values, known_to_hold, read, screens_own_rows
from .._backend.series import REPEATED_TIME
from .call import Call
from .labels import Labels, checked_column, counted_groups
from .messages import warn
from .options import positive_number

TimeStep: TypeAlias = float | datetime.timedelta | np.timedelta64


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


def _steps_since(origin: Any, times: Any, step: Any) -> Any:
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


class Scale(NamedTuple):
    """How NumPy times become positions: see `TimeScale`."""

    step: Any
    has_distances: bool
    advise: Callable[[str], None] = warn

    def steps_since(self, origin: Any, times: Any, /) -> Any:
        return None if self.step is None else _steps_since(origin, times, self.step)

    def positions(self, levels: Any, /) -> Any:
        if self.step is not None:
            positions = _steps_since(levels[0], levels, self.step)
            return None if positions[-1] == len(levels) - 1 else positions
        if self.has_distances and levels.dtype.kind in "iuf" and len(levels) > 2 and not (levels % 1).any():
            gaps = np.diff(levels if levels.dtype.itemsize == 8 else levels.astype(np.int64))
            if (gaps != gaps[0]).any():
                at = np.argmax(gaps)
                self.advise(
                    f"time is unevenly spaced (it jumps from {levels[at]} to {levels[at + 1]}), and lags count "
                    "distinct times: pass time_step to count gaps as periods, or factorize(time) to keep this"
                )
        return None


class Times:
    """The `time` and `time_step` of a call, checked. It is the `Clock` that the kernels take."""

    def __init__(self, call: Call, time: Labels, step: Any) -> None:
        step = _checked_step(step)
        # A day is a step on the calendar, also where the clocks change.
        in_days = isinstance(step, np.timedelta64) and (_is_calendar(step) or not step % np.timedelta64(1, "D"))
        self._call, self._column = call, checked_column(call, "time", time, wall_clock=in_days)
        self.times, self.scale = self._column.values, Scale(step, self._column.meaning == "distance")
        self._ordering: tuple[Array, Any] | None = None
        if self._column.meaning == "name" or getattr(self.times.dtype, "kind", "") in tuple("OUST"):
            raise TypeError(
                "time is text, which does not sort in time order: convert it to dates or numbers, "
                "or to an ordered categorical"
            )
        can_be_seen = has_values(self.times) or screens_own_rows(self.times)
        if step is not None and not (self.scale.has_distances and can_be_seen):
            raise ValueError(
                "time_step needs the times themselves, as numbers or dates that can be read: "
                "a Factor, a categorical or a traced array has only their order"
            )

    def periods(self) -> tuple[Groups, Any]:
        groups = counted_groups(self._call, "time", self._column)
        if not self.scale.has_distances:
            return groups, None
        if is_numpy(self.times):
            levels = np.empty(groups.size, self.times.dtype)
            levels[groups.codes] = self.times
        else:
            xp = namespace(self.times)
            levels = xp.sort(xp.unique_values(self.times))
        return groups, self._positions(levels)

    def ordering(self) -> tuple[Array, Any]:
        if self._ordering is None:
            self._ordering = self._ordering_on_host() if is_numpy(self.times) else self._ordering_in_place()
        return self._ordering

    def _ordering_on_host(self) -> tuple[Any, Any]:
        call, (groups, positions) = self._call, self.periods()
        if groups.size < call.n:
            rows = np.flatnonzero(groups.codes == np.argmax(np.bincount(groups.codes)))[:2]
            raise ValueError(f"{REPEATED_TIME} (see rows {call.given_row(rows[0])} and {call.given_row(rows[1])})")
        if (groups.codes[1:] > groups.codes[:-1]).all():
            return None, positions
        order = np.empty_like(groups.codes)
        order[groups.codes] = np.arange(call.n)
        return order, positions

    def _ordering_in_place(self) -> tuple[Array, Any]:
        xp = namespace(self.times)
        order = xp.argsort(self.times)
        ordered = take(self.times, order)
        distinct = xp.all(ordered[1:] > ordered[:-1])
        self._call.diagnostics.reject(~distinct, REPEATED_TIME)
        return order, self._positions(ordered) if self.scale.has_distances and known_to_hold(distinct) else None

    def _positions(self, levels: Array) -> Any:
        """Return the positions of ascending distinct times. They visit the host only if there are gaps."""
        scale = self.scale._replace(advise=self._call.diagnostics.advise)
        if is_numpy(levels):
            return scale.positions(levels)
        if levels.shape[0] > 2:
            gaps = levels[1:] - levels[:-1]
            if known_to_hold(gaps == gaps[0]) and scale.positions(read(levels[:2])) is None:
                return None
        levels = read(levels)
        return scale.positions(levels) if np.isfinite(levels).all() else None


def series_clock(call: Call, time: Labels | None, step: Any = None) -> Times | None:
    """Return the clock of a single series; None if its rows are consecutive and in order."""
    if time is None and step is not None:
        raise ValueError("time_step needs time")
    return None if time is None else Times(call, time, step)
