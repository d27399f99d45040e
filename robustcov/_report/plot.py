"""A table as a plot of estimates and intervals: in a row, at their levels, or as a forest plot."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.optional import extra
from .._data.messages import listing
from .._inference.display import Display
from .._inference.figures import (
    HEIGHT,
    INCHES_PER_NAME,
    REFERENCE_LINE,
    WIDTH,
    length_of_names,
    new_axes,
    size_with_names_below,
    write_names_below,
)
from .levels import Levels, numeric_levels

_BAND_OPACITY = 0.2
_TICK_CHARACTERS = 90
"""With more characters of levels than these, only some get a tick."""


class Intervals(NamedTuple):
    """What is drawn, on the host. Each array has an entry for each name."""

    names: list[str]
    estimate: Any
    limits: Any
    """(2, q)"""
    band: Any
    """(2, q), or None."""
    level: float
    edges: tuple[float | None, float | None]
    """Where the axis must end, so that unbounded intervals run off it; None on a side that has none."""

    @classmethod
    def of(cls, table: Display, band: Display | None, level: float) -> "Intervals":
        if table.values.ndim > 2:
            raise ValueError("the table has a batch, and a plot shows one member: call infer on that member alone")
        estimate, limits = table.values[:, 0], [shown.values[:, 5:].T for shown in (table, band) if shown is not None]
        finite = np.concatenate([[0], estimate, *limits], axis=None)
        far = 1.5 * np.abs(finite[np.isfinite(finite)]).max()  # an unbounded interval runs past all others
        edges = (-far if np.isneginf(limits).any() else None, far if np.isposinf(limits).any() else None)
        own, *of_band = np.clip(limits, -far, far)
        return cls(list(map(str, table.labels)), estimate, own, of_band[0] if of_band else None, level, edges)

    @property
    def axis_title(self) -> str:
        return f"Estimate and {100 * self.level:g}% interval"

    @property
    def band_title(self) -> str:
        return f"Simultaneous {100 * self.level:g}% band"


def _draw_upright(ax: Any, positions: Any, drawn: Intervals) -> Any:
    """Return the colour of the points."""
    ax.axhline(0, **REFERENCE_LINE)
    (points,) = ax.plot(positions, drawn.estimate, "o")
    ax.vlines(positions, *drawn.limits, color=points.get_color())
    ax.set_ylabel(drawn.axis_title)
    return points.get_color()


def _end_at_edges(set_limits: Any, drawn: Intervals) -> None:
    if drawn.edges != (None, None):
        set_limits(*drawn.edges)


def _add_legend(ax: Any) -> None:
    """It stands below the axis and its title, where it hides nothing."""
    below = ax.transAxes + extra("matplotlib.transforms", "plot").ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2, frameon=False, borderpad=0)


def plot_in_a_row(drawn: Intervals, ax: Any) -> Any:
    ax = new_axes(*size_with_names_below(drawn.names, HEIGHT))[0] if ax is None else ax
    _draw_upright(ax, np.arange(len(drawn.names)), drawn)
    write_names_below(ax, drawn.names)
    _end_at_edges(ax.set_ylim, drawn)
    return ax


def _plot_at_levels(drawn: Intervals, levels: Levels, references: list[float], ax: Any) -> Any:
    ax = new_axes(WIDTH, 4.3)[0] if ax is None else ax
    colour = _draw_upright(ax, levels.values, drawn)
    if references:
        hollow = {"color": colour, "markerfacecolor": ax.get_facecolor(), "zorder": 3}
        ax.plot(references, [0] * len(references), "o", label="Reference", **hollow)
    is_estimated = np.isfinite(drawn.estimate)
    positions = np.append(np.array(levels.values)[is_estimated], references)
    if drawn.band is not None:
        order, ends = np.argsort(positions), np.pad(drawn.band[:, is_estimated], [(0, 0), (0, len(references))])
        shade = {"color": colour, "alpha": _BAND_OPACITY, "linewidth": 0}
        ax.fill_between(positions[order], *ends[:, order], label=drawn.band_title, **shade)
    ticks = sorted(set(positions.tolist()) or levels.values)  # a level that was dropped must not widen the axis
    texts = [f"{tick:.10g}".replace("-", "−") for tick in ticks]
    if len(ticks) * (max(map(len, texts)) + 1) <= _TICK_CHARACTERS:
        ax.set_xticks(ticks, texts)
    else:
        ax.locator_params(axis="x", integer=all(tick.is_integer() for tick in ticks))
    ax.set_xlabel(levels.variable, parse_math=False)
    _end_at_edges(ax.set_ylim, drawn)
    if references or drawn.band is not None:
        _add_legend(ax)
    return ax


def _plot_forest(drawn: Intervals, ax: Any) -> Any:
    positions = np.arange(len(drawn.names))
    if ax is None:
        width = max(WIDTH, 4.5 + length_of_names(drawn.names))
        ax = new_axes(width, 1.8 + INCHES_PER_NAME * len(positions))[0]
    ax.axvline(0, **REFERENCE_LINE)
    (points,) = ax.plot(drawn.estimate, positions, "o", markersize=5)
    ax.hlines(positions, *drawn.limits, color=points.get_color())
    if drawn.band is not None:
        shade = {"color": points.get_color(), "alpha": _BAND_OPACITY, "linewidth": 8}
        ax.hlines(positions, *drawn.band, label=drawn.band_title, **shade)
        _add_legend(ax)
    ax.set_yticks(positions, drawn.names, parse_math=False)
    ax.set(ylim=(len(positions) - 0.5, -0.5), xlabel=drawn.axis_title)
    _end_at_edges(ax.set_xlim, drawn)
    return ax


def _references(reference: Any, drawn: Intervals, levels: Levels | None, estimated: Sequence[str]) -> list[float]:
    if reference is None:
        return []
    given = np.ravel(np.asarray(reference, object)).tolist()
    if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in given):
        raise TypeError(f"reference must be the omitted level, as a number, or a list of such; got {reference!r}")
    if levels is None:
        raise ValueError(
            "reference needs names that are the numeric levels of one term, and the result has "
            f"{listing(drawn.names, most=30)}: first choose that term's coefficients with select"
        )
    own = dict(zip(drawn.names, levels.values, strict=True))
    for name in estimated:
        of_same_term = None if name in own else numeric_levels([drawn.names[0], name])
        if (value := own.get(name, of_same_term and of_same_term.values[1])) in given:
            raise ValueError(f"reference is {value:g}, and the fit estimated {name}: pass the level that it omitted")
    return list(map(float, given))


def plot_by_names(drawn: Intervals, reference: Any, estimated: Sequence[str], ax: Any) -> Any:
    """Put numeric levels at their values, and other names one below another. `estimated` are all the fit's."""
    levels = numeric_levels(drawn.names)
    references = _references(reference, drawn, levels, estimated)
    return _plot_forest(drawn, ax) if levels is None else _plot_at_levels(drawn, levels, references, ax)
