"""The suite that tells whether robustcov is right on an array library and device."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from ._backends import Unavailable

if TYPE_CHECKING:
    from ._runner import Check, Outcome, checks

__all__ = ["Check", "Outcome", "Unavailable", "checks"]


def __getattr__(name: str) -> Any:
    """Import the checks at their first use, so that the command's help needs no extra."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if importlib.util.find_spec("hypothesis") is None:
        raise ImportError('the conformance suite needs Hypothesis: install robustcov with the extra "conformance"')
    return getattr(importlib.import_module("._runner", __name__), name)
