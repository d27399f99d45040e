"""What the tests return, and how it prints."""

from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from .._backend.arrays import ArrayT
from .._backend.kernels import read

_SHOWN_MEMBERS = 3


class _Text(str):
    """A string that also shows as plain text at an interactive prompt."""

    def __repr__(self) -> str:
        return str(self)


class CoefTable(NamedTuple, Generic[ArrayT]):
    """One two-sided test for each contrast. Every field is an array of shape (..., q).

    Attributes
    ----------
    estimate, std_error : array
    statistic : array
        (estimate − null) / std_error.
    df : array
        The degrees of freedom; infinite for the normal distribution.
    p_value, ci_lower, ci_upper : array
    """

    estimate: ArrayT
    std_error: ArrayT
    statistic: ArrayT
    df: ArrayT
    p_value: ArrayT
    ci_lower: ArrayT
    ci_upper: ArrayT

    def summary(self, names: Iterable[object] | None = None) -> str:
        """Return the coefficient table as text, with one name for each row. `print(table)` numbers them."""
        fields = [read(field) for field in self]
        if any(field is None for field in fields):
            raise TypeError("the table has no values yet: compute it, or print it outside the traced function")
        rows = np.stack(np.broadcast_arrays(*map(np.atleast_1d, fields)), axis=-1)
        labels = [str(name) for name in (range(rows.shape[-2]) if names is None else names)]
        if len(labels) != rows.shape[-2]:
            raise ValueError(f"names has {len(labels)} entries, and the table has {rows.shape[-2]} rows")
        if rows.ndim == 2:
            return _Text(_format(rows, labels))
        every = list(np.ndindex(rows.shape[:-2]))
        shown = every if len(every) <= 2 * _SHOWN_MEMBERS else every[:_SHOWN_MEMBERS]
        parts = [f"batch member {i[0] if len(i) == 1 else i}\n{_format(rows[i], labels)}" for i in shown]
        if len(shown) < len(every):
            parts.append(f"... and {len(every) - len(shown)} more batch members")
        return _Text("\n\n".join(parts))

    def __str__(self) -> str:
        return repr(self) if read(self.p_value) is None else str(self.summary())


def _format(rows: Any, labels: Sequence[str]) -> str:
    letter = "z" if np.isinf(rows[:, 3]).all() else "t"
    header = [
        "",
        "Estimate",
        "Std. Error",
        f"{letter} value",
        "df",
        f"Pr(>|{letter}|)",
        "CI lower",
        "CI upper",
    ]
    formats = ("#.5g", "#.5g", ".3f", ".6g", "#.3g", "#.5g", "#.5g")
    rows = np.column_stack([rows[:, :3], rows[:, 3].astype(float).round(2), rows[:, 4:]])
    cells = [header] + [
        [label, *(format(value, spec).rstrip(".") for value, spec in zip(row, formats, strict=True))]
        for label, row in zip(labels, rows, strict=True)
    ]
    if letter == "z":
        cells = [line[:4] + line[5:] for line in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells)


class WaldResult(NamedTuple, Generic[ArrayT]):
    """A joint test of q restrictions. Every field is an array with the batch shape.

    Attributes
    ----------
    statistic : array
        A χ²(q) statistic where `df_den` is infinite, and otherwise an F(q, df_den) statistic.
    df_num, df_den, p_value : array
    """

    statistic: ArrayT
    df_num: ArrayT
    df_den: ArrayT
    p_value: ArrayT

    def __str__(self) -> str:
        statistic, q, df, p = (read(field) for field in self)
        if p is None or p.ndim:
            return repr(self)
        name = f"chi2({q:g})" if np.isinf(df) else f"F({q:g}, {df:.6g})"
        return f"{name} = {statistic:.5g}, p = {p:.3g}"
