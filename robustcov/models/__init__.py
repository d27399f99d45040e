"""From a fit made elsewhere to its estimating functions and bread, which give it every estimator."""

from ._cox import coxph
from ._differentiable import from_estimating_function, from_loss
from ._extract import extract, stack
from ._glm import glm, nls
from ._location_scale import survreg, tobit
from ._model import Model
from ._parts import Parts
from ._quantile import quantile
from ._rlm import rlm
from ._statsmodels.parts import from_statsmodels

__all__ = [
    "Model",
    "Parts",
    "coxph",
    "extract",
    "from_estimating_function",
    "from_loss",
    "from_statsmodels",
    "glm",
    "nls",
    "quantile",
    "rlm",
    "stack",
    "survreg",
    "tobit",
]
