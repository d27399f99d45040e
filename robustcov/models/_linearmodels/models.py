"""A `Model` from a result of linearmodels."""

from typing import Any

from .._model import Extracted, Model
from .._stack import stacked
from . import instruments, panel

_READERS = panel.READERS | instruments.READERS


def from_results(results: Any) -> Model:
    if type(results).__name__ == "FirstStageResults":
        stages = [from_results(stage) for stage in results.individual.values()]
        return stages[0] if len(stages) == 1 else stacked(stages)
    model: Any = getattr(results, "model", None)
    name = type(model).__name__
    if name not in _READERS or not type(model).__module__.startswith("linearmodels."):
        found = f"a {type(results).__name__}, not a result" if model is None else f"a fit of {name}"
        known = ", ".join(name for name in _READERS if not name.startswith("_"))
        raise TypeError(f"fit is {found}. Of linearmodels it must come from fit() of {known}, or be a first stage")
    fields = _READERS[name](model, results)
    (outcome,) = model.dependent.vars if name in panel.READERS else model.dependent.cols
    return Extracted(**fields, index=fields["sample"].index, outcome=str(outcome))
