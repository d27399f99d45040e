"""What the plots share, and the plot of an estimate without each cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.optional import extra

REFERENCE_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 1}
WIDTH, HEIGHT = 6.4, 4.8
"""Of a new figure, in inches, unless its names need more."""
INCHES_PER_NAME, INCHES_PER_CHARACTER = 0.22, 0.08

_LARGEST_SIDE = 50
"""In inches. Thousands of names would otherwise make an image too large to hold."""
_CHARACTERS_SIDE_BY_SIDE = 60
"""So many characters of names fit side by side under a figure of the usual width."""
_MOST_SLANTED_NAMES = 20
"""More than these would run into each other, so they stand upright."""
_MOST_NAMED_CLUSTERS, _MOST_PANELS, _MARKED_CLUSTERS = 60, 12, 3


def new_axes(width: float, height: float, panels: int = 1) -> Any:
    """Return the axes of a new figure, one above another."""
    size = min(width, _LARGEST_SIDE), min(height, _LARGEST_SIDE)
    options = {"figsize": size, "layout": "constrained", "sharex": True, "squeeze": False}
    return extra("matplotlib.pyplot", "plot").subplots(panels, **options)[1][:, 0]


def _longest(names: Sequence[Any]) -> int:
    return max(len(str(name)) for name in names)


def _are_crowded(names: Sequence[Any]) -> bool:
    return len(names) * (_longest(names) + 2) > _CHARACTERS_SIDE_BY_SIDE


def length_of_names(names: Sequence[Any]) -> float:
    """Return the inches that the longest name takes."""
    return INCHES_PER_CHARACTER * _longest(names)


def size_with_names_below(names: Sequence[Any], height: float) -> tuple[float, float]:
    """Return a figure's size in inches, so that the names do not take the room of what is plotted."""
    room = max(length_of_names(names) - 1, 0) if _are_crowded(names) else 0
    return max(WIDTH, 1 + INCHES_PER_NAME * len(names)), height + room


def write_names_below(ax: Any, names: Sequence[Any]) -> None:
    """Write them at 0, 1, 2 and so on."""
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    slant = {"rotation": 90} if len(names) > _MOST_SLANTED_NAMES else slant
    ax.set_xticks(range(len(names)), list(map(str, names)), parse_math=False, **(slant if _are_crowded(names) else {}))
    ax.set_xlim(-0.5, len(names) - 0.5)


def _plot_one_estimate(ax: Any, name: Any, labels: Any, left_out: Any, estimate: float) -> None:
    ax.axhline(estimate, label="With all clusters", **REFERENCE_LINE)
    (points,) = ax.plot(left_out, "o", markersize=5 if len(labels) <= _MOST_NAMED_CLUSTERS else 2.5)
    ax.vlines(range(len(labels)), estimate, left_out, color=points.get_color(), linewidth=0.6)
    for j in np.flatnonzero(np.isnan(left_out)):
        ax.annotate(
            "not identified", (j, estimate), rotation=90, ha="center", va="center", fontsize="x-small", color="C3"
        )
    ax.set_title(str(name), loc="left", fontsize="medium", parse_math=False)
    ax.set_ylabel("Estimate")
    ax.margins(y=0.12)
    if len(labels) <= _MOST_NAMED_CLUSTERS:
        write_names_below(ax, labels)
        return
    ax.set_xticks([])
    for j in np.argsort(-np.abs(left_out - estimate))[:_MARKED_CLUSTERS]:
        beside = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(str(labels[j]), (j, left_out[j]), fontsize="small", parse_math=False, **beside)


def plot_leave_one_out(names: Sequence[Any], labels: Any, left_out: Any, estimates: Any, ax: Any) -> Any:
    if left_out.ndim > 2:
        raise ValueError("the diagnostics have a batch, and a plot shows one member: compute them for that one alone")
    if (ax is None and len(names) > _MOST_PANELS) or (ax is not None and np.size(ax) != len(names)):
        room = f"a new figure has at most {_MOST_PANELS}" if ax is None else f"ax has {np.size(ax)}"
        raise ValueError(
            f"the {len(names)} coefficients each need a panel, and {room}: pass as many axes, or choose coefficients "
            "by the result's select, or by the contrast of cluster_diagnostics"
        )
    if ax is None:
        named = labels if len(labels) <= _MOST_NAMED_CLUSTERS else [""]
        ax = new_axes(*size_with_names_below(named, 2 + 1.6 * len(names)), len(names))
        ax = ax[0] if len(names) == 1 else ax
    panels = np.ravel(ax)
    for panel, name, own, estimate in zip(panels, names, left_out, estimates, strict=True):
        _plot_one_estimate(panel, name, labels, own, estimate)
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0, borderaxespad=0.4)
    panels[-1].set_xlabel("Cluster left out")
    return ax
