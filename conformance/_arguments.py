"""What the names of arguments and results mean: which have rows, which are labels, and their units."""

from typing import Any, NamedTuple

import numpy as np

from ._problems import Data


class Kind(NamedTuple):
    axes: str
    """The trailing axes: n for rows, k for columns of X, and ? for any other."""
    power: int = 0
    """The power of a column's unit along each k axis."""


KINDS = {
    **dict.fromkeys(["X", "estfun", "jacobian", "instruments"], Kind("nk", 1)),
    **dict.fromkeys(
        ["y", "x", "residuals", "weights", "offset", "event", "time", "entry", "frequencies", "rows"], Kind("n")
    ),
    **dict.fromkeys(["groups", "labels", "strata", "codes", "fixed_effects"], Kind("n")),
    **dict.fromkeys(["coef", "params"], Kind("k", -1)),
    **dict.fromkeys(["vcov", "bread"], Kind("kk", -1)),
    **dict.fromkeys(["meat", "hessian"], Kind("kk", 1)),
    **dict.fromkeys(["contrast", "restrictions"], Kind("?k", 1)),
    "coords": Kind("n?"),
    "lags": Kind("?"),
}


def kind_of(name: str) -> Kind:
    return KINDS.get(name, Kind(""))


def is_label(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind != "f"


def is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def reordered(values: Data, order: Any) -> Data:
    return {name: value[order] if kind_of(name).axes[:1] == "n" else value for name, value in values.items()}


def rescaled(values: Data, units: Any) -> Data:
    """Measure X's columns in other units. A model's extra parameters keep theirs."""

    def convert(value: Any, kind: Kind) -> Any:
        if not kind.power:
            return value
        factor = np.append(units, np.ones(value.shape[-1] - len(units))) ** kind.power
        return value * (np.outer(factor, factor) if kind.axes == "kk" else factor)

    return {name: convert(value, kind_of(name)) for name, value in values.items()}


def distance(got: Data, expected: Data) -> tuple[float, str]:
    """Return the largest error in one batch member's fields, each on its natural scale, and the field's name."""
    worst = (0.0, "")
    for name, wanted in expected.items():
        wanted, found, axes = np.asarray(wanted, dtype=float), np.asarray(got[name], dtype=float), kind_of(name).axes
        if name == "lags" and found.ndim == 1:  # trailing zeros may be left out
            size = max(len(wanted), len(found))
            wanted, found = np.pad(wanted, (0, size - len(wanted))), np.pad(found, (0, size - len(found)))
        if found.shape != wanted.shape:
            return np.inf, f"{name}, of shape {found.shape} for {wanted.shape}"
        if name.startswith("ci_"):  # with under one degree of freedom, an end can overflow float32
            wanted, found = np.clip(wanted, -1e30, 1e30), np.clip(found, -1e30, 1e30)
        scale = np.abs(wanted)
        if axes == "kk":
            scale = np.maximum(np.sqrt(np.outer(scale.diagonal(), scale.diagonal())), scale)
        elif axes[:1] in ("n", "?"):
            scale = scale.max(axis=0)
        elif name in ("estimate", "ci_lower", "ci_upper") and "std_error" in expected:
            scale = scale + expected["std_error"] + np.abs(expected.get("estimate", 0))
        elif name == "statistic":
            scale = scale + 1
        elif name == "p_value":  # a relative error in T grows with −log p; float32 ends at 1e-38
            scale = (scale + 1e-30) * (1 - 2 * np.log(scale + 1e-30))
        with np.errstate(all="ignore"):
            same = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
            errors = np.nan_to_num(np.where(same, 0, np.abs(found - wanted) / scale), nan=np.inf)
        worst = max(worst, (float(np.max(errors)), name))
    return worst
