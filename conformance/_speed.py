"""The main calls, timed on the backend under test and on NumPy."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import robustcov as rc

from ._backends import Backend

_ROWS, _COLUMNS, _CLUSTERS = 500_000, 20, 5000
_REPEATS = 3

_CALLS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "vcov_hc, HC1": lambda X, e, _: rc.vcov_hc(X, e, kind="HC1"),
    "vcov_hc, HC3": lambda X, e, _: rc.vcov_hc(X, e),
    "vcov_cluster": lambda X, e, groups: rc.vcov_cluster(X, e, groups),
    "vcov_cluster, CR2": lambda X, e, groups: rc.vcov_cluster(X, e, groups, kind="CR2"),
    "vcov_newey_west, 10 lags": lambda X, e, _: rc.vcov_newey_west(X, e, lags=10),
}


class Timing(NamedTuple):
    call: str
    dtype: str
    seconds: float
    numpy_seconds: float


def _seconds(call: Callable[..., Any], arrays: list[Any], backend: Backend) -> float:
    """Return the best time after a first call, which may compile. Reading the result waits for the device."""
    times = []
    with backend.active():
        given = [backend.array(a, 0, (0.2, 0.4, 0.6, 0.8)) for a in arrays]
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            backend.to_numpy(call(*given))
            times.append(time.perf_counter() - start)
    return min(times[1:])


def measure(backend: Backend) -> list[Timing]:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, _COLUMNS - 1))])
    arrays = [X, rc.least_squares(X, rng.standard_normal(_ROWS)).residuals, rng.integers(_CLUSTERS, size=_ROWS)]
    numpy = Backend("numpy", np, None, None, backend.dtype)
    return [
        Timing(name, backend.dtype, _seconds(call, arrays, backend), _seconds(call, arrays, numpy))
        for name, call in _CALLS.items()
        if not (backend.is_dask and "CR2" in name)
    ]


def table(timings: list[Timing]) -> str:
    lines = [f"{f'{_ROWS:,} x {_COLUMNS}, {_CLUSTERS:,} clusters':38}{'here':>10}{'NumPy':>10}{'speed-up':>10}"]
    for call, dtype, seconds, numpy_seconds in timings:
        milliseconds = f"{1e3 * seconds:7.1f} ms{1e3 * numpy_seconds:7.1f} ms"
        lines.append(f"{f'{call}, {dtype}':38}{milliseconds}{numpy_seconds / seconds:9.2f}x")
    return "\n".join([*lines, ""])
