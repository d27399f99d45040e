"""A table as a plot of estimates and intervals."""

from typing import Any

import numpy as np

from .._backend.optional import extra
from .._inference.display import Display

_LEVEL_CHARACTERS = 60
"""So many characters of names fit side by side under a figure of the usual width."""


def plot_intervals(table: Display, level: float, ax: Any) -> Any:
    if table.values.ndim > 2:
        raise ValueError("the table has a batch, and a plot shows one member: call infer on that member alone")
    if ax is None:
        ax = extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    (estimate, lower, upper), places = table.values[:, [0, 5, 6]].T, np.arange(len(table.labels))
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    (points,) = ax.plot(places, estimate, "o")
    finite = np.concatenate([[0], estimate, lower, upper])
    far = 1.5 * np.abs(finite[np.isfinite(finite)]).max()  # an unbounded interval runs past all others
    ax.vlines(places, np.maximum(lower, -far), np.minimum(upper, far), color=points.get_color())
    is_crowded = len(places) * (max(map(len, map(str, table.labels))) + 2) > _LEVEL_CHARACTERS
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(places, table.labels, parse_math=False, **slant)
    ax.set(xlim=(-0.5, len(places) - 0.5), ylabel=f"Estimate and {100 * level:g}% interval")
    return ax
