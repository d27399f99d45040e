"""A `Model` from a fit of pyfixest, which keeps its arrays demeaned and scaled by the roots of the weights."""

import dataclasses
from typing import Any

import numpy as np

from .._backend.kernels import entry_point
from .._data.arguments import matrix, vector
from .._data.call import validate_arrays
from .._design.qr import QR
from ._links import mean_of
from ._model import Extracted, Model, OwnCovariance, named_columns
from ._parts import Parts, check_likelihood
from ._quantile import quantile_parts
from ._sample import Sample, Subsample
from ._stack import stacked

_METHODS = {
    "Feols": ("feols", "twfe", "saturated"),
    "Feiv": ("feols",),
    "Fepois": ("fepois",),
    "Felogit": ("feglm-logit",),
    "Feprobit": ("feglm-probit",),
    "Fegaussian": ("feglm-gaussian",),
    "Quantreg": ("quantreg_fn", "quantreg_pfn"),
}
"""Others, such as did2s, put a different estimator into the same classes."""


def _refuse_unusable(fit: Any) -> None:
    name = type(fit).__name__
    if getattr(fit, "_method", None) not in _METHODS.get(name, ()):
        found = f"{getattr(fit, '_method', name)} ({name})"
        raise TypeError(f"fit must come from pyfixest's feols, fepois, feglm or quantreg; got {found}")
    if not hasattr(fit, "_X") and name == "Quantreg" and not fit._lean:
        raise ValueError("pyfixest keeps no regressors for several quantiles of one call: fit each, and pass the list")
    if not hasattr(fit, "_X"):
        raise ValueError("the pyfixest fit has dropped its data: refit with lean=False")
    if not len(fit._coefnames):
        raise ValueError("the pyfixest fit has only fixed effects, and no coefficient")


def _subsample(fit: Any) -> Subsample | None:
    if fit._sample_split_var is None:
        return None
    value = fit._sample_split_value
    is_all = type(value).__name__ == "_AllSampleSentinel" or (isinstance(value, str) and value == "all")
    data = getattr(fit, "_data", None)
    if is_all and data is not None and (data[fit._sample_split_var] == "all").all():
        is_all = False  # it is a level of the column
    return Subsample(fit._sample_split_var, None if is_all else value)


def _sample(fit: Any, rows: int) -> Sample:
    """pyfixest resets the index of its data, so only the positions are known."""
    dropped = [*fit._na_index, *fit.na_index]
    kept = np.delete(np.arange(rows + len(set(dropped))), np.array(dropped, int))
    data = getattr(fit, "_data", None)
    if data is not None and not np.array_equal(data.index, kept):
        raise ValueError("the data of the pyfixest fit are not the rows that it used: refit it, with copy_data=True")
    return Sample(rows + len(set(dropped)), kept, () if data is None else (data,), subsample=_subsample(fit))


def _columns(fit: Any) -> dict[str, Any]:
    own, dropped = iter(fit._coefnames), iter(fit._collin_vars)
    is_dropped = np.array(list(fit._collin_index) or [False] * len(fit._coefnames), bool)
    return named_columns([next(dropped if flag else own) for flag in is_dropped], ~is_dropped)


def _own_covariance(fit: Any) -> OwnCovariance | None:
    if fit._is_clustered:
        clusters = tuple(fit._cluster_df[name].to_numpy() for name in fit._clustervar)
        return OwnCovariance(f"clusters by {' and '.join(fit._clustervar)}", clusters, tuple(fit._clustervar))
    return OwnCovariance(f'the covariance "{fit._vcov_type_detail}"') if fit._vcov_type == "HAC" else None


def _check_for_separation(fit: Any, model: Extracted) -> None:
    """The last least-squares step is a solution whatever the data, so take the scores at the final estimates."""
    score = np.ravel(fit._u_hat_response) * (1 if model.prior_weights is None else model.prior_weights)
    if fit._method == "feglm-probit":
        mean = mean_of("probit", np.ravel(fit._Y_hat_link))
        score = score * (mean.growth + mean.hazard)
    root = np.sqrt(fit._weights.reshape(-1, 1))
    call, (scaled,) = validate_arrays(matrix("X", model.X * root))
    call.name_columns(model.names or (), "the fit")
    bread = call.n * QR(call, scaled).unscaled_covariance()
    check_likelihood(call, Parts(model.X * score[:, None], bread, None, None))
    call.diagnostics.report()


def _is_scaled(fit: Any) -> bool:
    """Early versions of feglm do not scale their arrays. Where they are scaled, X'X is the Hessian."""
    return not fit._method.startswith("feglm") or np.allclose((fit._X**2).sum(axis=0), fit._hessian.diagonal(), atol=0)


def _quantile(fit: Any) -> Extracted:
    coef, columns = np.asarray(fit._beta_hat, float).ravel(), _columns(fit)
    call, (X, y) = validate_arrays(matrix("X", fit._X), vector("y", np.ravel(fit._Y)))
    call.name_columns(columns["names"], "the fit")
    estfun, bread, *_ = quantile_parts(call, X, y, coef, fit._quantile, None, None)
    sample, asked = _sample(fit, len(estfun)), _own_covariance(fit)
    return Extracted(
        coef=coef, estfun=estfun, bread=bread, **columns, sample=sample, own_covariance=asked, outcome=fit._depvar
    )


def _one_model(fit: Any) -> Extracted:
    _refuse_unusable(fit)
    if fit._method.startswith("quantreg"):
        return _quantile(fit)
    weights = np.asarray(fit._weights, float).ravel()  # for a GLM, those of its last least-squares step
    root = np.sqrt(np.where(weights > 0, weights, 1)) if _is_scaled(fit) else np.ones(len(weights))
    given = None if fit._weights_df is None else fit._weights_df.to_numpy(float).ravel()
    counts = given if fit._weights_type == "fweights" else None
    model = Extracted(
        coef=np.asarray(fit._beta_hat, float).ravel(),
        X=fit._X / root[:, None],
        residuals=np.ravel(fit._u_hat) / root,
        weights=None if (weights == 1).all() else weights if counts is None else weights / np.maximum(counts, 1),
        frequencies=counts,
        fixed_effects=None if fit._fe is None else np.asarray(fit._fe),
        instruments=fit._Z / root[:, None] if fit._is_iv else None,
        **_columns(fit),
        prior_weights=given,
        sample=_sample(fit, len(weights)),
        is_panel=fit._fe is not None or getattr(fit, "_panel_id", None) is not None,
        own_covariance=_own_covariance(fit),
        outcome=fit._depvar,
        effect_names=() if fit._fe is None else tuple(name.strip() for name in fit._fixef.split("+")),
    )
    if fit._method in ("fepois", "feglm-logit", "feglm-probit"):
        _check_for_separation(fit, model)
    return model


def _among_all_rows(model: Extracted, data: Any) -> Extracted:
    """Give the model of a subsample the positions that its rows have in the data that were split."""
    if (subsample := model.sample.subsample) is None or data is None:
        return model
    column = data[subsample.column]
    rows = np.flatnonzero(column.notna() if subsample.value is None else (column == subsample.value).fillna(False))
    own = model.sample.find(subsample.column)
    if len(rows) != model.sample.total or not (
        own is None or (column.iloc[rows[model.sample.kept]].array == own).all()
    ):
        return model
    sample = model.sample._replace(total=len(data), kept=rows[model.sample.kept], subsample=None)
    return dataclasses.replace(model, sample=sample)


@entry_point
def from_fit(fit: Any) -> Model:
    if type(fit).__name__ != "FixestMulti":
        return _one_model(fit)
    data = getattr(fit, "_data", None) if fit._copy_data else None  # otherwise the caller may have changed it
    return stacked([_among_all_rows(_one_model(each), data) for each in fit.to_list()])
