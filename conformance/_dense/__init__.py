"""Every public function as its textbook formula: NumPy, float64, n x n matrices, no batches.

Nothing here imports robustcov. A function has the name and the arguments of the one that it checks.
"""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any

from . import effects_and_instruments, infer, models

_FAMILIES = [
    importlib.import_module(f"{__name__}.{module.name}")
    for module in pkgutil.iter_modules(__path__)
    if module.name not in ("effects_and_instruments", "infer", "models")
]


def formula(name: str) -> Callable[..., Any]:
    """Return the formula for a public name, such as "vcov_hc" or "models.glm"."""
    if name.startswith("models."):
        return getattr(models, name.removeprefix("models."))
    for module in _FAMILIES:
        if hasattr(module, name):
            return getattr(module, name)
    raise LookupError(f"no module of _dense has a formula named {name}")


def expected(name: str, given: dict[str, Any]) -> Any:
    """Return what a public function should give for these arguments."""
    if "frequencies" in given:
        copies = given["frequencies"].astype(int)
        result = expected(name, effects_and_instruments.with_repeated_rows(given, copies))
        return result | {"residuals": result["residuals"][copies.cumsum() - 1]} if name == "least_squares" else result
    if name in ("randomization_test", "anderson_rubin"):  # it only keeps track of the columns' units
        given = {key: value for key, value in given.items() if key != "contrast"}
    if name == "infer":
        return infer.infer(expected, **given)
    if ("fixed_effects" in given or "instruments" in given) and "." not in name:
        return effects_and_instruments.expected(name, formula, given)
    return formula(name)(**given)
