"""A `Model` from a statsmodels result."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._backend.kernels import entry_point
from ..._data.convert import is_pandas
from .._collinear import independent_columns, on_columns
from .._model import Extracted
from .._parts import Parts
from .._sample import Sample
from .likelihoods import gee_parts, has_likelihood, likelihood_parts
from .parts import READERS, class_key, generalised_parts, refuse_unusable

Fields = dict[str, Any]


def _regression(model: Any, params: Any, _: Any) -> Fields:
    fields = {"X": model.exog, "residuals": model.endog - model.exog @ params}
    if type(model).__name__ != "WLS":
        return fields
    return fields | dict.fromkeys(["weights", "prior_weights"], np.broadcast_to(model.weights, len(model.exog)))


def _generalised_least_squares(model: Any, params: Any, _: Any) -> Fields:
    """Under a full covariance the rows are those of the whitened data, as for statsmodels' own robust errors."""
    return {"X": model.whiten(model.exog), "residuals": model.wendog - model.whiten(model.exog) @ params}


def _two_stages(model: Any, params: Any, results: Any) -> Fields:
    instruments = np.asarray(model.instrument, float)
    return _regression(model, params, results) | {"instruments": instruments[:, independent_columns(instruments)]}


def _fields(model: Any, parts: Parts[Any]) -> Fields:
    working = (
        {} if parts.residuals is None else {"X": model.exog, "residuals": parts.residuals, "weights": parts.weights}
    )
    return {"estfun": parts.estfun, "bread": parts.bread} | working


def _generalised(model: Any, params: Any, results: Any) -> Fields:
    counts = np.asarray(model.freq_weights, float)
    fields = _fields(model, generalised_parts(model, params, results, 1, None)) | {"prior_weights": model.var_weights}
    if (counts == 1).all():
        return fields
    if "weights" in fields:
        fields["weights"] = fields["weights"] / np.maximum(counts, 1)
    return fields | {"frequencies": counts}


def _gee(model: Any, params: Any, results: Any) -> Fields:
    return _fields(model, gee_parts(model, params, results)) | {"groups": model.groups}


def _by(reader: Callable[[Any, Any, Any], Parts[Any]]) -> Callable[[Any, Any, Any], Fields]:
    return lambda model, params, results: _fields(model, reader(model, params, results))


_READERS = {key: _by(reader) for key, reader in READERS.items()} | {
    "regression.linear_model.OLS": _regression,
    "regression.linear_model.WLS": _regression,
    "regression.linear_model.GLS": _generalised_least_squares,
    "sandbox.regression.gmm.IV2SLS": _two_stages,
    "genmod.generalized_linear_model.GLM": _generalised,
    "genmod.generalized_estimating_equations.GEE": _gee,
}

_MAY_BE_COLLINEAR = ("OLS", "WLS", "GLS", "GLM", "Logit", "Probit", "Poisson", "RLM")
"""Their coefficients are those of exog's columns, and their fits may use a pseudo-inverse."""


def _names(model: Any, results: Any, count: int) -> list[str]:
    columns = list(model.exog_names or [])
    if type(model).__name__ == "MNLogit":
        return [f"{model._ynames_map[j]}:{name}" for j in range(1, model.J) for name in columns]
    for names in (getattr(results.params, "index", ()), model.data.param_names or (), columns):
        if len(names) == count and not all(isinstance(name, int) for name in names):
            return list(map(str, names))
    return [*columns, *(f"extra{j}" for j in range(count))][:count]


def _sample(model: Any, rows: int) -> tuple[Sample, Any]:
    """Return the rows that the model used, of those that it was given, and their index."""
    data, index = model.data, model.data.row_labels
    missing = np.asarray(getattr(data, "missing_row_idx", []), int)
    total = len(data.endog) + len(missing)
    kept = np.delete(np.arange(total), missing)
    if len(kept) != rows:  # a truncated model drops the counts that are too low, and a time series its first rows
        used = (
            data.endog > model.truncation if hasattr(model, "truncation") else np.arange(len(kept)) >= len(kept) - rows
        )
        kept, index = kept[used], None if index is None else index[used]
    frame: Any = getattr(data, "frame", None)
    if is_pandas(frame) and index is not None and len(frame) > total and frame.index.is_unique:
        total, kept = len(frame), frame.index.get_indexer(index)  # GEE does not record the rows that it dropped
    if is_pandas(frame) and len(frame) == total and (index is None or frame.index[kept].equals(index)):
        return Sample.of(total, kept, frame.iloc[kept] if len(kept) < total else frame.copy(deep=False)), index
    if isinstance(frame, Mapping):
        columns = {name: np.asarray(column)[kept] for name, column in frame.items() if np.shape(column) == (total,)}
        return Sample.of(total, kept, columns), index
    exog = [data.orig_exog] if is_pandas(data.orig_exog) and len(data.orig_exog) == rows else []
    return Sample.of(total, kept, *exog), index


def _rows_with_weight(model: Any) -> Any:
    weights = model.weights if type(model).__name__ == "WLS" else getattr(model, "iweights", 1)
    return np.asarray(model.exog if np.all(weights) else model.exog[weights != 0], float)


@entry_point
def from_results(results: Any) -> Extracted:
    model: Any = getattr(results, "model", None)
    reader = _READERS.get(class_key(model), _by(likelihood_parts) if has_likelihood(model) else None)
    if reader is None:
        found = f"a {type(results).__name__}, not a result" if model is None else f"a fit of {type(model).__name__}"
        known = ", ".join(key.rsplit(".")[-1] for key in _READERS)
        raise TypeError(
            f"fit is {found}. Of statsmodels it must come from fit() of {known}, or of a model with loglikeobs"
        )
    if not hasattr(results, "keep_index"):  # those columns were dropped, not constrained
        refuse_unusable(results)
    params = np.asarray(results.params, float).ravel(order="F")
    names = listed = _names(model, results, len(params))
    if type(model).__name__ in _MAY_BE_COLLINEAR and class_key(model) in _READERS:
        X = _rows_with_weight(model)
        kept = (
            np.isin(range(len(params)), results.keep_index)
            if hasattr(results, "keep_index")
            else independent_columns(X)
        )
        if not kept.all():
            params, names = on_columns(X, params, kept, listed), np.array(listed)[kept].tolist()
            model = copy.copy(model)
            model.exog = model.exog[:, kept]
    fields = reader(model, params, results)
    sample, index = _sample(model, len(fields["estfun" if "estfun" in fields else "X"]))
    return Extracted(coef=params, names=names, listed_names=listed, index=index, sample=sample, **fields)
