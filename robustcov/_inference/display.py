"""A table of tests as text, as HTML and as a frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.optional import extra
from .page import Page

_FORMATS = ("#.5g", "#.5g", ".3f", ".6g", "#.3g", "#.5g", "#.5g")
_TAILS = {"two-sided": "Pr(>|{}|)", "greater": "Pr(>{})", "less": "Pr(<{})"}


class Display(NamedTuple):
    values: Any
    """(..., q, 7), on the host."""
    labels: Sequence[Any]
    heading: str | None
    draws: int | None
    """The number of draws whose share the p-values are."""
    has_intervals: bool = True
    null: Any = None
    """The null values, which broadcast to (..., q); None if they are not to be shown."""
    alternative: str = "two-sided"

    def _cells(self, member: tuple[int, ...]) -> list[list[str]]:
        rows = self.values[member]
        is_normal = np.isinf(rows[:, 3]).any() and not np.isfinite(rows[:, 3]).any()
        letter = "z" if is_normal else "t"
        tail = _TAILS[self.alternative].format(letter)
        cells = [["", "Estimate", "Std. Error", f"{letter} value", "df", tail, "CI lower", "CI upper"]]
        for label, row in zip(self.labels, rows.tolist(), strict=True):
            row[3] = round(row[3], 2)
            texts = [format(value, spec).rstrip(".") for value, spec in zip(row, _FORMATS, strict=True)]
            if self.draws and row[4] == 0:
                texts[4] = f"<{1 / self.draws:.3g}"
            cells.append([str(label), *texts])
        cells = cells if self.has_intervals else [line[:-2] for line in cells]
        cells = [line[:4] + line[5:] for line in cells] if is_normal else cells
        if self.null is None:
            return cells
        nulls = ["Null", *(f"{value:g}" for value in np.broadcast_to(self.null, self.values.shape[:-1])[member])]
        return [[*line[:3], null, *line[3:]] for line, null in zip(cells, nulls, strict=True)]

    def _page(self) -> Page:
        return Page(self.heading, self.values.shape[:-2], lambda member: [self._cells(member)])

    def text(self) -> str:
        return self._page().text()

    def html(self) -> str:
        return self._page().html()

    def frame(self, columns: Sequence[str]) -> Any:
        pandas, batch = extra("pandas", "to_frame"), self.values.shape[:-2]
        index = pandas.Index(self.labels, tupleize_cols=False)
        if batch:
            axes = ["member"] if len(batch) == 1 else [f"member_{axis}" for axis in range(len(batch))]
            index = pandas.MultiIndex.from_product([*map(range, batch), index], names=[*axes, None])
        return pandas.DataFrame(self.values.reshape(-1, len(columns)), index, list(columns))
