"""The coefficients that a result shows, and where they are among those that the fit estimated."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, indices, namespace, take
from .._data.equations import Names
from .._data.messages import listing


def taken(values: Array, origins: Sequence[int | None], axis: int = -1, fill: float = math.nan) -> Array:
    """Take entries along an axis, and a constant for each origin that is None."""
    size = values.shape[axis]
    if list(origins) == list(range(size)):
        return values
    xp, filled = namespace(values), [size if origin is None else origin for origin in origins]
    missing = xp.full_like(take(values, indices([0], values), axis), fill)
    return take(xp.concat([values, missing], axis=axis), indices(filled, values), axis)


class Columns(NamedTuple):
    names: tuple[str, ...]
    """Those that are shown."""
    origins: tuple[int | None, ...]
    """Where each of them is among the estimated coefficients; None for a column that the fitter dropped."""
    estimated_names: tuple[str, ...]
    """Those of all estimated coefficients, whether shown or not."""

    @classmethod
    def of_fit(cls, names: Sequence[str], estimated: Sequence[int]) -> "Columns":
        """Show all columns. The estimated ones are at the given positions."""
        origin_of = {position: origin for origin, position in enumerate(estimated)}
        return cls(tuple(names), tuple(map(origin_of.get, range(len(names)))), tuple(names[j] for j in estimated))

    @property
    def with_estimates(self) -> list[int]:
        """The positions of the shown columns that the fitter did not drop."""
        return [position for position, origin in enumerate(self.origins) if origin is not None]

    def shown(self, values: Array, axis: int = -1) -> Array:
        """From values for the estimated coefficients to values for the shown ones."""
        return taken(values, self.origins, axis)

    def on_estimated(self, contrasts: Array) -> Array:
        """From contrasts of the shown coefficients to the same contrasts of all estimated ones."""
        position_of = {origin: position for position, origin in enumerate(self.origins)}
        return taken(contrasts, [position_of.get(origin) for origin in range(len(self.estimated_names))], -1, 0.0)

    def contrast_for_each(self) -> Any:
        """Return the contrasts, on the host, that pick each shown and estimated coefficient."""
        return np.eye(len(self.estimated_names))[[origin for origin in self.origins if origin is not None]]

    def only(self, positions: Sequence[int]) -> "Columns":
        names, origins = tuple(self.names[j] for j in positions), tuple(self.origins[j] for j in positions)
        return self._replace(names=names, origins=origins)

    def positions_of(self, wanted: Any) -> list[int]:
        """Return where the names are that contain some text, or else those of a list of names and terms."""
        if isinstance(wanted, str) and (found := [j for j, name in enumerate(self.names) if wanted in name]):
            return found
        if not isinstance(wanted, Iterable):
            raise TypeError(f"names must be text or a list of names and terms; got {wanted!r}")
        known, found = Names(self.names), []
        for name in map(str, [wanted] if isinstance(wanted, str) else wanted):
            if (own := known.whole(name)) is None:
                how = "no name contains" if isinstance(wanted, str) else "no coefficient or term is called"
                raise ValueError(f"{how} {name!r}: the coefficients are {listing(self.names, most=30)}")
            found += own
        if not found:
            raise ValueError("names is empty: pass at least one name or term")
        return list(dict.fromkeys(found))
