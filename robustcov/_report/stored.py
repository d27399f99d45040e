"""The attributes of an `Inference` that version 0.2 pickled, in today's form."""

import math
from typing import Any

from ..models._model import positions_among
from .analysis import REGRESSION_FIELDS


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Version 0.2 has a `_recipe`: degrees of freedom, or the names and arguments of the functions that test."""
    if "_recipe" not in state:
        return state
    state = dict(state)
    recipe = state.pop("_recipe")
    state["_columns"] = positions_among(state.pop("_estimated"), state["names"])
    state |= {"_level": recipe["level"], "_df": math.inf if recipe["df"] is None else recipe["df"], "_arrays": None}
    if recipe["test"] is None:
        vcov = "ewc" if recipe["is_hotelling"] else "hc"  # the only one whose t tests differ from the others'
        return state | {"_choice": (vcov, "normal" if recipe["df"] is None else "t", {})}
    function, arguments = recipe["test"]
    if function == "hac_test":
        vcov, arguments = "hac", recipe["joint"][1]  # they include those of the simulation
    else:
        vcov = "cluster" if "groups" in arguments else "hc"
    options = {name: value for name, value in arguments.items() if name not in (*REGRESSION_FIELDS, "method")}
    if function == "wild_bootstrap_test":
        options["kind"] = "CR1S" if vcov == "cluster" else "HC1"
    arrays = {name: value for name, value in arguments.items() if name in REGRESSION_FIELDS}
    return state | {"_choice": (vcov, recipe["method"], options), "_arrays": arrays}
