"""A table of tests as text, as HTML and as a frame."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.optional import extra

_SHOWN_MEMBERS = 3
_FORMATS = ("#.5g", "#.5g", ".3f", ".6g", "#.3g", "#.5g", "#.5g")


class Display(NamedTuple):
    values: Any
    """(..., q, 7), on the host."""
    labels: Sequence[Any]
    heading: str | None
    draws: int | None
    """The number of draws whose share the p-values are."""

    def _cells(self, rows: Any) -> list[list[str]]:
        is_normal = np.isinf(rows[:, 3]).any() and not np.isfinite(rows[:, 3]).any()
        letter = "z" if is_normal else "t"
        cells = [["", "Estimate", "Std. Error", f"{letter} value", "df", f"Pr(>|{letter}|)", "CI lower", "CI upper"]]
        for label, row in zip(self.labels, rows.tolist(), strict=True):
            row[3] = round(row[3], 2)
            texts = [format(value, spec).rstrip(".") for value, spec in zip(row, _FORMATS, strict=True)]
            if self.draws and row[4] == 0:
                texts[4] = f"<{1 / self.draws:.3g}"
            cells.append([str(label), *texts])
        return [line[:4] + line[5:] for line in cells] if is_normal else cells

    def _members(self) -> tuple[list[tuple[str, list[list[str]]]], str]:
        """Return the title and the cells of each batch member that is shown, and a line on the others."""
        every = list(np.ndindex(self.values.shape[:-2]))
        shown = every if len(every) <= 2 * _SHOWN_MEMBERS else every[:_SHOWN_MEMBERS]
        titles = [f"batch member {i[0] if len(i) == 1 else i}" if i else "" for i in shown]
        rest = f"... and {len(every) - len(shown)} more batch members" if len(shown) < len(every) else ""
        return [(title, self._cells(self.values[i])) for title, i in zip(titles, shown, strict=True)], rest

    def text(self) -> str:
        members, rest = self._members()
        body = "\n\n".join(
            filter(None, [f"{title}\n{_aligned(cells)}".removeprefix("\n") for title, cells in members] + [rest])
        )
        return f"{self.heading}\n{body}" if self.heading else body

    def html(self) -> str:
        """The classes keep a notebook from reading a name with dollar signs as mathematics."""
        members, rest = self._members()
        parts = [
            _paragraph(self.heading),
            *[_paragraph(title) + _table(cells) for title, cells in members],
            _paragraph(rest),
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def frame(self, columns: Sequence[str]) -> Any:
        pandas, batch = extra("pandas", "to_frame"), self.values.shape[:-2]
        index = pandas.Index(self.labels, tupleize_cols=False)
        if batch:
            axes = ["member"] if len(batch) == 1 else [f"member_{axis}" for axis in range(len(batch))]
            index = pandas.MultiIndex.from_product([*map(range, batch), index], names=[*axes, None])
        return pandas.DataFrame(self.values.reshape(-1, len(columns)), index, list(columns))


def _aligned(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells)


def _paragraph(text: str | None) -> str:
    return f"<p>{html.escape(text)}</p>" if text else ""


def _table(cells: list[list[str]]) -> str:
    def cell(tag: str, text: str, side: str = "right") -> str:
        style = f"text-align: {side}; padding: 0.2em 0.6em; white-space: nowrap"
        return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

    head = "".join(cell("th", text) for text in cells[0])
    rows = [cell("th", label, "left") + "".join(cell("td", text) for text in texts) for label, *texts in cells[1:]]
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(f'<tr>{row}</tr>' for row in rows)}</tbody></table>"
