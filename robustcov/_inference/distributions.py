"""SciPy's reference distributions, for small arrays of any backend. Infinite df give the limits."""

from typing import Any

import numpy as np
import scipy.special as special

from .._backend.arrays import Array, namespace
from .._backend.kernels import on_host
from .results import WaldResult


def t_tails(statistic: Any, df: Any) -> Any:
    """Return the two-sided p-value, for NumPy arrays."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), special.stdtr(df, -np.abs(statistic)))


def t_critical(alpha: Any, df: Any) -> Any:
    """Return the two-sided critical value, for NumPy arrays."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def _critical_values(df: Any, alpha: float) -> Any:
    """Find each distinct one once."""
    distinct, where = np.unique(df, return_inverse=True)
    return t_critical(alpha, distinct)[where].reshape(df.shape)


def t_test(statistic: Array, df: Array, alpha: float) -> tuple[Array, Array]:
    """Return two-sided p-values and critical values."""
    given = namespace(df).stack([statistic, namespace(df).broadcast_to(df, statistic.shape)])  # one transfer
    both = on_host([given], lambda a: np.stack([t_tails(a[0], a[1]), _critical_values(a[1], alpha)]), given.shape)
    return both[0, ...], both[1, ...]


def hotelling(wald: Array, q: int, df: Array) -> WaldResult[Any]:
    """Test a Wald statistic that is Hotelling's T² with so many degrees of freedom."""
    statistic, df_den = wald * ((df - q + 1) / (df * q)), df - q + 1 + namespace(wald).zeros_like(wald)
    return WaldResult(statistic, q, df_den, f_tail(statistic, q, df_den))


def f_tail(statistic: Array, df_num: int, df_den: Array) -> Array:
    def tail(f: Any, v: Any) -> Any:
        return np.where(np.isinf(v), special.chdtrc(df_num, f * df_num), special.fdtrc(df_num, v, f))

    return on_host([statistic, df_den], tail, tuple(statistic.shape))
