"""A call's arguments with its failures: which batch members have no answer, and why.

Values are not checked up front. NaN, infinity and the root of a negative weight all reach the small
result, and only a bad result starts a search of the inputs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import backend
from .arguments import Arguments
from .backend import Array, ArrayLike, is_dask, read, surely
from .messages import members, warn

Reason = str | Callable[[], str]


class Inputs(Arguments):
    """What every public function starts with, and ends with by `finish` or `verdict`."""

    def __init__(self, *, dask: bool = False, **given: ArrayLike) -> None:
        super().__init__(dask=dask, **given)
        self.reasons: list[tuple[Array, Reason]] = []
        self.cautions: list[str] = []
        # A part of a call (see `presence`) has some members of the batch, and searches the arrays as given.
        self.chosen: Any = None
        self.searched = self.arrays

    def positive(self, name: str, value: ArrayLike) -> Array:
        """Add a setting with one positive number for each batch member."""
        array = self.setting(name, value)
        self.reject(~((array > 0) & (array < math.inf)), f"{name} must be positive and finite")
        return array

    def reject(self, bad: Array, reason: Reason) -> None:
        """Mark the batch members that have no answer. Nothing is read until `finish`."""
        self.reasons.append((bad, reason))

    def caution(self, message: str) -> None:
        """Warn when the call is finished, unless it ends in an error."""
        self.cautions.append(message)

    def members(self, mask: Any) -> str:
        """Name the members at which a host mask is true, as " in batch member 3", by the caller's numbers."""
        if self.chosen is not None:
            given = np.zeros_like(self.chosen)
            given[self.chosen] = mask
            mask = given
        return f" in {members(mask)}" if mask.ndim else ""

    def require_rows(self, name: str, ok: Array, rule: str) -> None:
        """Reject the members in which a row of an argument breaks a rule."""
        self.reject(~self.xp.all(ok, axis=-1), lambda: f"{name} {rule}, and row {self.first(~ok)} is not")

    def failures(self, *probes: tuple[Array, int]) -> Array:
        """Return the mask of members that were rejected, or have a probe that is not finite.

        A probe is an array and its number of trailing axes.
        """
        xp = self.xp
        masks = [~xp.all(xp.isfinite(a), axis=tuple(range(-ndim, 0))) for a, ndim in probes if ndim]
        masks += [~xp.isfinite(a) for a, ndim in probes if not ndim]
        masks += [bad for bad, _ in self.reasons]
        failed = masks[0]
        for mask in masks[1:]:
            failed = failed | mask
        return failed

    def verdict(self, *probes: tuple[Array, int]) -> Array:
        """Raise or warn about failures. Return their mask, or None if there are surely none."""
        failed = self.failures(*probes)
        fine = surely(~failed)
        host = None if fine else read(failed)
        if host is not None:
            cause, shared = self.diagnose()
            if shared or not self.batch:
                raise ValueError(cause)
            self.caution(f"the result is NaN for {members(np.broadcast_to(host, self.batch))}: {cause}")
        for message in dict.fromkeys(self.cautions):
            warn(message)
        return None if fine else failed

    def blank(self, result: Array, ndim: int, failed: Array) -> Array:
        """Give the result the whole batch shape, and NaN in the failed members."""
        shape = self.batch + tuple(result.shape[result.ndim - ndim :])
        if tuple(result.shape) != shape:
            result = result + backend.zeros(self.batch + (1,) * ndim, result)
        return result if failed is None else self.xp.where(failed[(..., *[None] * ndim)], math.nan, result)

    def finish(self, result: Array, ndim: int = 2) -> Array:
        """Return a result with `ndim` trailing axes, or name the cause of its being bad."""
        return self.blank(result, ndim, self.verdict((result, ndim)))

    def finish_rows(self, result: Array, ndim: int) -> Array:
        """Like `finish`, for a large result. A lazy one stays chunk by chunk, and NaN stays in its rows."""
        if is_dask(result):
            return result
        return self.blank(result, ndim, self.verdict((self.xp.sum(result, axis=tuple(range(-ndim, 0))), 0)))

    def diagnose(self) -> tuple[str, bool]:
        """Return the cause of a failure, and whether all batch members share it."""
        xp = self.xp
        causes: list[tuple[Reason, bool]] = []
        for name, array in self.searched.items():
            axes = self.axes[name]
            problems = [(~xp.isfinite(array), "NaN, infinite or missing")] if axes else []
            if name == "weights":
                problems.append((array < 0, "negative"))
            for bad, problem in problems:
                if read(xp.any(bad)):
                    where = f"{'row' if len(axes) == 2 or axes == 'n' else 'entry'} {self.first(bad, len(axes))}"
                    advice = ": drop such rows before the fit" if axes[0] == "n" else ""
                    causes.append((f"{name} has a {problem} value, first in {where}{advice}", array.ndim == len(axes)))
        causes += [(reason, bad.ndim == 0) for bad, reason in self.reasons if read(xp.any(bad))]
        causes.append((f"the result overflows float{xp.finfo(self.dtype).bits}: rescale the data", False))
        # NaN in one input trips later checks too, so inputs come before reasons.
        reason, shared = next((cause for cause in causes if cause[1]), causes[0])
        return (reason if isinstance(reason, str) else reason()), shared

    def first(self, bad: Array, ndim: int = 1) -> int:
        """Return the first index along the first trailing axis at which a mask is true."""
        xp = self.xp
        others = tuple(axis for axis in range(bad.ndim) if axis != bad.ndim - ndim)
        along = xp.any(bad, axis=others) if others else bad
        return int(read(xp.argmax(xp.astype(along, self.dtype))))
