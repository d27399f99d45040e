"""Warnings, and checks of the arguments that are not arrays."""

import contextlib
import functools
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .backend import Array, compiling, is_array, is_numpy, namespace, read

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
P = ParamSpec("P")
R = TypeVar("R")


class RobustCovWarning(UserWarning):
    """The result stands, but something in the data should make you look at it twice."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    if compiling():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RobustCovWarning, stacklevel=level)


def quiet(function: Callable[P, R]) -> Callable[P, R]:
    """Let NaN travel without NumPy's warnings; `Inputs.finish` names its cause at the end.

    For the length of the call, it also stops JAX from rounding float32 products to fewer bits on accelerators.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if compiling():
            return function(*args, **kwargs)
        jax = sys.modules.get("jax")
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest") if jax else contextlib.nullcontext():
            return function(*args, **kwargs)

    return wrapper


def listing(items: Iterable[object], most: int = 10, total: int | None = None) -> str:
    texts = [str(item) for item in items]
    total = len(texts) if total is None else total
    return ", ".join(texts[:most]) + (f" and {total - most} more" if total > most else "")


def members(mask: Any) -> str:
    """Name the batch members at which a host mask is true."""
    found = [int(i[0]) if len(i) == 1 else tuple(i.tolist()) for i in np.argwhere(mask)]
    return f"batch member{'s' if len(found) > 1 else ''} {listing(found)}"


def located(mask: Array, noun: str) -> str:
    """Name the true places along the last axis of a mask, and the batch members that have them.

    The text is empty if there are none, or if the mask cannot be read.
    """
    xp = namespace(mask)
    if not (mask.any() if is_numpy(mask) else read(xp.any(mask))):
        return ""
    places = xp.nonzero(xp.any(xp.reshape(mask, (-1, mask.shape[-1])), axis=0))[0]
    total = places.shape[0]
    text = f"{noun}{'s' if total > 1 else ''} {listing(read(places[: min(total, 10)]), total=total)}"
    return text if mask.ndim == 1 else f"{text} of {members(read(xp.any(mask, axis=-1)))}"


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return the option that `value` names, in any letter case."""
    if isinstance(value, str):
        for option in options:
            if option.lower() == value.lower():
                return option
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(options)}; got {value!r}")


def number(name: str, value: Any) -> float:
    """Return a real number, given as such or as an array with no axes."""
    if not isinstance(value, (int, float)) and is_array(value) and value.ndim == 0:
        host = read(value)
        value = value if host is None else host.item()
    if not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} must be a number; got {value!r}")
    return float(value)


def whole_number(name: str, value: object, least: int = 0) -> int:
    found = number(name, value)
    if not (found >= least and found % 1 == 0):
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(found)


def positive_number(name: str, value: object) -> float:
    found = number(name, value)
    if not 0 < found < float("inf"):
        raise ValueError(f"{name} must be positive and finite; got {value!r}")
    return found


def significance(level: object) -> float:
    """Return 1 − level for a confidence level."""
    found = number("level", level)
    if not 0 < found < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return 1 - found
