"""The suite that tells whether robustcov is right on an array library and device."""

try:
    import hypothesis  # noqa: F401
except ImportError:
    raise ImportError(
        'the conformance suite needs Hypothesis: install robustcov with the extra "conformance"'
    ) from None

from ._backends import Unavailable
from ._runner import Check, Outcome, checks

__all__ = ["Check", "Outcome", "Unavailable", "checks"]
