"""A `Model` from a fit of pyfixest, which keeps its arrays demeaned and scaled by the roots of the weights."""

from typing import Any

import numpy as np

from ._model import Extracted
from ._sample import Sample

_METHODS = {"Feols": ("feols", "twfe", "saturated"), "Feiv": ("feols",), "Fepois": ("fepois",)}
"""Others, such as did2s, put a different estimator into the same classes."""


def _refuse_unusable(fit: Any) -> None:
    name = type(fit).__name__
    if name == "FixestMulti":
        raise TypeError("fit holds several models of pyfixest: pass one of fit.to_list(), or that list to stack them")
    if getattr(fit, "_method", None) not in _METHODS.get(name, ()):
        raise TypeError(f"fit must come from pyfixest's feols or fepois; got {getattr(fit, '_method', name)} ({name})")
    if not hasattr(fit, "_X"):
        raise ValueError("the pyfixest fit has dropped its data: refit with lean=False")
    if not len(fit._coefnames):
        raise ValueError("the pyfixest fit has only fixed effects, and no coefficient")


def _sample(fit: Any, rows: int) -> Sample:
    """pyfixest resets the index of its data, so only the positions are known."""
    dropped = [*fit._na_index, *fit.na_index]
    kept = np.delete(np.arange(rows + len(set(dropped))), np.array(dropped, int))
    data = getattr(fit, "_data", None)
    if data is not None and not np.array_equal(data.index, kept):
        raise ValueError("the data of the pyfixest fit are not the rows that it used: refit it, with copy_data=True")
    return Sample.of(rows + len(set(dropped)), kept, *([] if data is None else [data]))


def _listed_names(fit: Any) -> list[str]:
    own, dropped = iter(fit._coefnames), iter(fit._collin_vars)
    return [str(next(dropped if is_dropped else own)) for is_dropped in fit._collin_index] or list(map(str, own))


def from_fit(fit: Any) -> Extracted:
    _refuse_unusable(fit)
    weights = np.asarray(fit._weights, float).ravel()  # for fepois, those of its last least-squares step
    root = np.sqrt(weights)
    given = None if fit._weights_df is None else fit._weights_df.to_numpy(float).ravel()
    counts = given if fit._weights_type == "fweights" else None
    return Extracted(
        coef=np.asarray(fit._beta_hat, float).ravel(),
        X=fit._X / root[:, None],
        residuals=np.ravel(fit._u_hat) / root,
        weights=None if (weights == 1).all() else weights if counts is None else weights / counts,
        frequencies=counts,
        fixed_effects=None if fit._fe is None else np.asarray(fit._fe),
        instruments=fit._Z / root[:, None] if fit._is_iv else None,
        names=list(fit._coefnames),
        listed_names=_listed_names(fit),
        prior_weights=given,
        sample=_sample(fit, len(weights)),
    )
