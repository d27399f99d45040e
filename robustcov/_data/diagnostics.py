"""What is wrong with a call: which batch members have no answer and why, and what the caller should know.

Values are not checked up front. NaN, infinity and the root of a negative weight all reach the small
result, and only a bad result starts a search of the inputs. Masks are collected, and read together.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backend.arrays import Array, zeros
from .._backend.kernels import any_not_finite, read, read_any
from .._backend.ops import all_finite
from .arguments import Argument
from .messages import first_true, located, members, warn_now

Reason = str | Callable[[], str]


def _text(reason: Reason) -> str:
    return reason if isinstance(reason, str) else reason()


def _per_member(mask: Array, core_ndim: int) -> Array:
    return mask[(..., *[None] * core_ndim)]


class Diagnostics:
    """A public function ends with `finish`, or with `report` and then `as_result` for each of its results."""

    def __init__(self, like: Array, xp: Any, *, can_read: bool) -> None:
        self.batch: tuple[int, ...] = ()
        self.inputs: list[tuple[Argument, Array]] = []
        """The arguments in which to search for the cause of a bad result."""
        self.can_read = can_read
        """False where values are known to be out of reach, so that checks which only warn can be left out."""
        self._like, self._xp = like, xp
        self._rejections: list[tuple[Array, Reason]] = []
        self._must_be_finite: list[tuple[Array, int]] = []
        self._pending_warnings: list[tuple[Array, int, Callable[[Array], str]]] = []
        self._warnings: list[str] = []
        self._unread: list[Array] = []
        self._failed: Array = None
        self._own_members: Any = None

    def for_members(self, chosen: Any) -> "Diagnostics":
        """Return the diagnostics of the members that a host mask picks, as one flat batch. Warnings are shared."""
        part = Diagnostics(self._like, self._xp, can_read=self.can_read)
        part.batch, part.inputs, part._warnings = (int(chosen.sum()),), self.inputs, self._warnings
        part._own_members = chosen
        return part

    # Collecting

    def reject(self, bad: Array | bool, reason: Reason) -> None:
        """Mark the batch members that have no answer. A plain bool is settled at once."""
        if type(bad) is not bool:
            self._rejections.append((bad, reason))
            self._unread.append(bad)
        elif bad:
            raise ValueError(_text(reason))

    def reject_first(self, bad: Array, reason: Reason) -> None:
        """Like `reject`, for a cause that explains the rejections so far better than they do."""
        self._rejections.insert(0, (bad, reason))
        self._unread.append(bad)

    def require_rows(self, name: str, ok: Array, rule: str) -> None:
        """Reject the members in which a row of an argument breaks a rule."""
        self.reject(~self._xp.all(ok, axis=-1), lambda: f"{name} {rule}, and row {first_true(~ok)} is not")

    def require_finite(self, result: Array, core_ndim: int) -> None:
        """Reject the members in which a result with that many trailing axes is not finite."""
        self._must_be_finite.append((result, core_ndim))
        self._unread.append(any_not_finite(result) if self.can_read else None)

    def warn(self, message: str) -> None:
        """Warn when the call ends, unless it ends in an error."""
        self._warnings.append(message)

    def warn_if(self, mask: Array, core_ndim: int, describe: Callable[[Array], str]) -> None:
        """Warn if a mask is true in a member that has an answer.

        `describe` gets the mask without the other members. It may check further, and return no text.
        """
        if self.can_read:
            self._pending_warnings += [(mask, core_ndim, describe)]
            self._unread += [mask]

    def warn_at(self, mask: Array, noun: str, template: str, name_of: Callable[[int], str] = str) -> None:
        """Like `warn_if`, with "{}" in a template standing for the places along the last axis, as "rows 3, 7"."""
        self.warn_if(mask, 1, lambda found: template.replace("{}", self.places(found, noun, name_of)))

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        """Forget whatever is collected inside, for a computation that only serves a check."""
        collected: list[list[Any]] = [self._rejections, self._must_be_finite, self._pending_warnings, self._warnings]
        lengths, unread = [len(items) for items in collected], list(self._unread)
        yield
        for items, length in zip(collected, lengths, strict=True):
            del items[length:]
        self._unread = unread

    # Wording

    def in_members(self, mask: Any) -> str:
        """Name the members at which a host mask is true, as " in batch member 3", by the caller's numbers."""
        if self._own_members is not None:
            given = np.zeros_like(self._own_members)
            given[self._own_members] = mask
            mask = given
        return f" in {members(mask)}" if mask.ndim else ""

    def places(self, mask: Array, noun: str, name_of: Callable[[int], str] = str) -> str:
        """Name the true places along the last axis of a mask, and the batch members that have them."""
        where = self.in_members(read(self._xp.any(mask, axis=-1)))
        return located(mask, noun, name_of) + where.replace(" in ", " of ", 1)

    # Reading

    def is_clear(self, *suspicions: Array) -> bool:
        """Whether these masks, and all collected so far, are known to be false. It takes one read."""
        masks = [*self._unread, *suspicions]
        if masks and (not self.can_read or read_any(masks) is not False):
            return False
        self._unread = []
        return True

    def failures(self) -> Array:
        """Return the mask of members that have no answer; None if none could."""
        masks = [~all_finite(*probe) for probe in self._must_be_finite] + [bad for bad, _ in self._rejections]
        return functools.reduce(operator.or_, masks) if masks else None

    def resolve_pending(self) -> bool | None:
        """Word the pending warnings that apply. Return whether any member failed; None if that cannot be known."""
        xp, failed, pending = self._xp, self.failures(), self._pending_warnings
        masks = [mask if failed is None else mask & ~_per_member(failed, core_ndim) for mask, core_ndim, _ in pending]
        flags = [xp.any(mask) for mask in (masks if failed is None else [*masks, failed])]
        found = read(xp.stack(flags)) if flags and self.can_read else None
        self._failed, self._pending_warnings = failed, []
        if found is None:
            return None
        for holds, mask, (_, _, describe) in zip(found, masks, pending, strict=False):
            if holds and (message := describe(mask)):
                self.warn(message)
        if failed is None or not found[-1]:
            self._failed = None
        return self._failed is not None

    def report(self) -> None:
        """Raise the error, or give the warnings."""
        if not self._unread or self.is_clear():
            # None applies. Their wording refers to the call, which would keep its arrays until Python collects cycles.
            self._rejections, self._pending_warnings = [], []
        elif self.resolve_pending():
            cause, is_shared = self.cause()
            if is_shared or not self.batch:
                raise ValueError(cause)
            self.warn(f"the result is NaN for {members(np.broadcast_to(read(self._failed), self.batch))}: {cause}")
        while self._warnings:
            message = self._warnings[0]
            self._warnings[:] = [other for other in self._warnings if other != message]
            warn_now(message)

    def with_batch_shape(self, result: Array, core_ndim: int) -> Array:
        if tuple(result.shape[: result.ndim - core_ndim]) == self.batch:
            return result
        return result + zeros(self.batch + (1,) * core_ndim, result)

    def as_result(self, result: Array, core_ndim: int) -> Array:
        """Give a result the whole batch shape, and NaN in the members that `report` found to have failed."""
        result = self.with_batch_shape(result, core_ndim) if self.batch else result
        return (
            result if self._failed is None else self._xp.where(_per_member(self._failed, core_ndim), math.nan, result)
        )

    def conclude(self, result: Array, core_ndim: int = 2) -> Array:
        """Report, and complete a result that has been checked."""
        self.report()
        return self.as_result(result, core_ndim)

    def finish(self, result: Array, core_ndim: int = 2) -> Array:
        """Return a result with that many trailing axes, or name the cause of its not being finite."""
        self.require_finite(result, core_ndim)
        return self.conclude(result, core_ndim)

    def cause(self) -> tuple[str, bool]:
        """Return the cause of a failure, and whether all batch members share it."""
        causes: list[tuple[Reason, bool]] = [cause for given in self.inputs for cause in self._bad_values(*given)]
        causes += [(reason, bad.ndim == 0) for bad, reason in self._rejections if read_any([bad])]
        causes.append((f"the result overflows float{self._xp.finfo(self._like.dtype).bits}: rescale the data", False))
        # NaN in one input trips later checks too, so inputs come before rejections.
        reason, is_shared = next((cause for cause in causes if cause[1]), causes[0])
        return _text(reason), is_shared

    def _bad_values(self, argument: Argument, array: Array) -> list[tuple[Reason, bool]]:
        name, axes, nonnegative = argument.name, argument.axes, argument.nonnegative
        problems = [(~self._xp.isfinite(array), "NaN, infinite or missing")] if axes else []
        problems += [(array < 0, "negative")] if nonnegative else []
        noun = "row" if len(axes) == 2 or axes == "n" else "entry"
        advice = ": drop such rows before the fit" if axes[:1] == "n" else ""
        return [
            (
                f"{name} has a {problem} value, first in {noun} {first_true(bad, len(axes))}{advice}",
                array.ndim == len(axes),
            )
            for bad, problem in problems
            if read_any([bad])
        ]
