"""SciPy's reference distributions, for small arrays of any backend. Infinite df give the limits."""

from typing import Any

import numpy as np
import scipy.special as special

from .backend import Array, namespace, on_host


def t_tails(statistic: Any, df: Any) -> Any:
    """Return the two-sided p-value, for NumPy arrays."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), special.stdtr(df, -np.abs(statistic)))


def t_critical(alpha: Any, df: Any) -> Any:
    """Return the two-sided critical value, for NumPy arrays."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def _once_for_each(df: Any, alpha: float) -> Any:
    distinct, where = np.unique(df, return_inverse=True)
    return t_critical(alpha, distinct)[where].reshape(df.shape)


def t_test(statistic: Array, df: Array, alpha: float) -> tuple[Array, Array]:
    """Return two-sided p-values and critical values."""
    both = on_host(
        lambda t, v: np.stack([t_tails(t, v), _once_for_each(v, alpha)]),
        (2, *statistic.shape),
        statistic,
        namespace(df).broadcast_to(df, statistic.shape),
    )
    return both[0, ...], both[1, ...]


def f_tail(statistic: Array, df_num: int, df_den: Array) -> Array:
    def tail(f: Any, v: Any) -> Any:
        return np.where(np.isinf(v), special.chdtrc(df_num, f * df_num), special.fdtrc(df_num, v, f))

    return on_host(tail, tuple(statistic.shape), statistic, df_den)
