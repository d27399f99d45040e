"""Classes of libraries that may not be installed."""

import sys


def instance_of(x: object, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing the library."""
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))
