"""Libraries that may not be installed."""

import importlib
import sys
from typing import Any


def instance_of(x: object, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing the library."""
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))


def extra(module: str, purpose: str) -> Any:
    """Import a module of the extra `report`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module.split(".")[0]}: install it, or the extra "robustcov[report]"'
        ) from error
