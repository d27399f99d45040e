"""A series of rows in time, and the weights of the lags between them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .arrays import Array, arange, constant, namespace
from .groups import Groups
from .rows import Rows


class Series(NamedTuple):
    """Rows in time order, with each one's period as a host integer; None where periods are consecutive."""

    rows: Rows
    positions: Any = None


class TimeIndex(Protocol):
    """The caller's times, checked. A backend looks at them all at once, or chunk by chunk."""

    @property
    def times(self) -> Any: ...

    def periods(self) -> tuple[Groups, Any]:
        """Return the rows' periods, and the position of each; None if they are consecutive."""

    def ordering(self) -> tuple[Array, Any]:
        """Return the order of the rows of a single series, None if they are in order, and their positions."""

    @property
    def scale(self) -> "TimeScale": ...


class TimeScale(Protocol):
    """How NumPy times become positions. It holds no data, so it is cheap to send to Dask's workers."""

    def positions(self, levels: Any, /) -> Any:
        """Return the positions of all distinct times, which are ascending; None if they are consecutive."""

    def steps_since(self, origin: Any, times: Any, /) -> Any:
        """Return the positions of some ascending times; None if lags count distinct times."""


REPEATED_TIME = (
    "time repeats a value, and a single series needs distinct times: "
    "for a panel call vcov_driscoll_kraay or vcov_panel_hac"
)


class LagWeights(NamedTuple):
    """The weights function(lags, parameter), which are zero past `reach` unless that is None."""

    function: Callable[[Array, Array], Array]
    parameter: Array
    reach: int | None
    lags: int | None = None
    """The number of lags that the caller asked for, if it is known. A kernel's tail may reach further."""

    def first(self, count: int, like: Array) -> Array:
        """Return the weights of the lags 0 to count − 1, all within reach: (..., count)."""
        return self.function(arange(count, like, like.dtype), self.parameter)

    def at(self, lags: Any, like: Array) -> Array:
        """Return the weights of a host array of lags: (..., *lags.shape)."""
        weights = self.function(constant(lags.ravel(), like), self.parameter)
        if self.reach is not None:
            weights = weights * constant(lags.ravel() <= self.reach, like)
        return namespace(like).reshape(weights, (*weights.shape[:-1], *lags.shape))

    def reach_within(self, lags: int) -> int:
        return lags if self.reach is None else min(self.reach, lags)
