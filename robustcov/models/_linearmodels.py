"""A `Model` from a result of linearmodels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._design.building_blocks import demean
from ._model import Extracted
from ._sample import Sample


class _Data(NamedTuple):
    """Frames with the rows that the model kept."""

    y: Any
    X: Any
    weights: Any
    effects: list[Any]
    instruments: Any = None


def _panel(model: Any) -> _Data:
    y, effects = model.dependent.dataframe, []
    for level, name in enumerate(("entity_effects", "time_effects")):
        effects += [y.index.codes[level]] if getattr(model, name, False) else []
    if getattr(model, "other_effects", False):
        effects += list(model._other_effect_cats.dataframe.to_numpy().T)
    return _Data(y, model.exog.dataframe, model.weights.values2d, effects)


def _two_stages(model: Any) -> _Data:
    X = model.exog.pandas.set_axis(model.dependent.pandas.index)
    for name, column in zip(model.endog.cols, model.endog.ndarray.T, strict=True):
        X[name] = column
    instruments = np.column_stack([model.exog.ndarray, model.instruments.ndarray]) if model.endog.shape[1] else None
    return _Data(model.dependent.pandas, X, model.weights.ndarray, [], instruments)


def _absorbing(model: Any) -> _Data:
    absorbed = model._absorb_inter
    if absorbed.cont.shape[1] or model._interaction_list:
        raise ValueError(
            "the AbsorbingLS fit absorbs continuous columns or interactions, and only categories are supported: "
            "move them to exog, and refit"
        )
    effects = [column.cat.codes.to_numpy() for _, column in absorbed.cat.items()]
    return _Data(model.dependent.pandas, model.exog.pandas, model.weights.ndarray, effects)


_READERS: dict[str, Callable[[Any], _Data]] = {
    "PanelOLS": _panel,
    "PooledOLS": _panel,
    "IV2SLS": _two_stages,
    "AbsorbingLS": _absorbing,
}


def _sample(model: Any, data: _Data) -> Sample:
    kept = np.flatnonzero(model.not_null if hasattr(model, "not_null") else ~model._drop_locs)
    if getattr(model, "_singleton_index", None) is not None:
        kept = kept[~model._singleton_index]
    absorbed = [model._absorb_inter.cat] if hasattr(model, "_absorb_inter") else []
    return Sample.of(len(model._original_index), kept, *absorbed, data.X)


def from_results(results: Any) -> Extracted:
    model = getattr(results, "model", None)
    name = type(model).__name__
    if name not in _READERS or not type(model).__module__.startswith("linearmodels."):
        found = f"a {type(results).__name__}, not a result" if model is None else f"a fit of {name}"
        raise TypeError(f"fit is {found}. Of linearmodels it must come from fit() of {', '.join(_READERS)}")
    data, params = _READERS[name](model), results.params
    listed = list(data.X.columns if name == "AbsorbingLS" else params.index)
    X, weights = data.X[params.index].to_numpy(float), None if (data.weights == 1).all() else np.ravel(data.weights)
    residuals = data.y.to_numpy(float).ravel() - X @ params.to_numpy()
    kept = np.ones(len(params), bool)
    if data.effects:
        # Its constant is the mean of the effects, which absorb it.
        residuals, kept = demean(residuals, tuple(data.effects), weights=weights), np.ptp(X, axis=0) > 0
    if not kept.any():
        raise ValueError(f"the {name} fit has only effects, and no coefficient")
    return Extracted(
        coef=params.to_numpy()[kept],
        X=X[:, kept],
        residuals=residuals,
        weights=weights,
        fixed_effects=tuple(data.effects) or None,
        instruments=data.instruments,
        names=list(params.index[kept]),
        listed_names=list(map(str, listed)),
        index=data.y.index,
        prior_weights=weights,
        sample=_sample(model, data),
    )
