"""The arguments of `infer`, as a model, the name of a covariance, and options that have the model's rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._backend.kernels import read
from .._data.columns import split
from .._data.convert import to_array
from .._data.messages import warn_now
from .._design.least_squares import Fit
from .._design.regression import Specification
from ..models._alignment import aligned, names_in
from ..models._extract import extract, from_least_squares, stack
from ..models._model import Extracted, Model, sample_of
from ..models._sample import is_nested
from .choice import Options, row_options
from .estimators import ESTIMATORS, METHODS
from .heading import ModelNotes


class Request(NamedTuple):
    model: Model
    vcov: str
    options: Options
    notes: ModelNotes


def _read_fit(fit: Any, X: Any, y: Any, weights: Any, passed: Options) -> Model:
    """Return the model, with the parts of its specification that were passed to `infer`."""
    if type(fit) in (list, tuple):
        model = stack(*[extract(each, X, y, weights=weights) for each in fit])
    elif isinstance(fit, Fit):  # what is passed again is aligned below, and takes the place of what it remembers
        own = {name: value for name, value in fit._specification.items() if name not in passed}
        model = from_least_squares(Fit(*fit)._remembering(own), X, {} if weights is None else {"weights": weights})
    else:
        model = extract(fit, X, y, weights=weights)
    if not passed:
        return model
    for name in passed:  # an adapter has read them all, but cannot know that weights are frequencies
        if getattr(model, name) is not None or (isinstance(model, Extracted) and name != "frequencies"):
            raise TypeError(f"{name} belongs to the fit, which has its own: leave it out, or refit with it")
    passed = {name: aligned(sample_of(model), name, value) for name, value in passed.items()}
    if isinstance(model, Extracted):
        counts, given = read(to_array("frequencies", passed["frequencies"])), model.prior_weights
        if given is None or counts.shape != given.shape or not np.allclose(given * counts.sum(), counts * given.sum()):
            raise ValueError("frequencies must be the weights that the model was fitted with: refit with them")
        passed |= {"prior_weights": None}
        passed |= {} if model.weights is None else {"weights": model.weights / np.maximum(counts, 1)}
    return dataclasses.replace(model, **passed)


def _with_own_clusters(model: Model, vcov: str | None, method: Any, options: Options) -> tuple[str, Options, Any]:
    """Return the covariance and its options, with the fit's own clusters where they apply, and their names."""
    groups, own = getattr(model, "groups", None), getattr(model, "own_covariance", None)
    if groups is not None and vcov in (None, "hc", "cluster", "jackknife", "bootstrap"):
        kind = str(options.get("kind", "")).upper()
        if vcov == "hc" and kind and not kind.startswith("CR"):
            raise ValueError(
                f"kind={options['kind']!r} takes the rows as independent, and this fit has groups within which they "
                "are not: choose a kind of vcov_cluster, or leave it out"
            )
        if vcov in (None, "hc"):  # a GEE's own covariance is CR0
            takes_scores = model.X is None or getattr(model, "prefers_scores", False)
            is_plain = takes_scores and str(method).lower() not in METHODS
            vcov, options = "cluster", {"kind": "CR0"} | options if is_plain else options
        if own is not None and own.clusters is not None:
            return str(vcov), {"groups": own.clusters} | options, own.names
        return str(vcov), {"groups": groups} | options, getattr(model, "group_names", ())
    if vcov == "cluster" and own is not None and own.clusters is not None:
        return vcov, {"groups": own.clusters} | options, own.names
    if vcov is None and own is not None:
        instead = '"cluster"' if own.clusters is not None else "a covariance for time series or panels"
        warn_now(
            f"the fit was given {own.description}, and this table takes its rows as independent instead: pass "
            f'{instead} as vcov, or "hc" to do so without this warning'
        )
    return vcov or "hc", options, ()


def _warn_of_split_groups(model: Model, vcov: str, options: Options) -> None:
    """Warn where the estimator takes rows as independent, or as one series, although the fit knows better."""
    groups, own = getattr(model, "groups", None), getattr(model, "own_covariance", None)
    has_units = groups is not None or getattr(model, "is_panel", False) or (own and own.clusters is not None)
    if ESTIMATORS[vcov].is_for_one_series and has_units and "time" not in options:
        warn_now(
            f'vcov="{vcov}" takes the rows as one series in their order, and the fit has units or groups: for a panel '
            'choose "panel_hac", "driscoll_kraay" or "cluster". If it is one series, pass its time'
        )
    clusters = options.get("groups") if row_options(vcov).get("groups") else None
    if groups is None or clusters is None or clusters is groups:
        return
    if not any(is_nested(groups, way) for way in split(clusters, len(groups))):
        warn_now(
            "groups splits the fit's own groups, within which its rows are not independent, so the standard errors "
            "do not hold: leave groups out, or pass clusters that contain them"
        )


def to_request(fit: Any, X: Any, y: Any, weights: Any, vcov: str | None, method: Any, options: Options) -> Request:
    passed = {name: value for name, value in options.items() if name in Specification._fields}
    model, options = _read_fit(fit, X, y, weights, passed), {k: v for k, v in options.items() if k not in passed}
    sample, by_row = sample_of(model), row_options(vcov or "hc")
    clusters = [names_in(sample, options[name]) for name in by_row if by_row[name] and name in options]
    options = {name: aligned(sample, name, value) if name in by_row else value for name, value in options.items()}
    if not clusters:
        vcov, options, names = _with_own_clusters(model, vcov, method, options)
    else:
        vcov, names = vcov or "cluster", [name for own in clusters for name in own] if all(clusters) else []
    _warn_of_split_groups(model, vcov, options)
    weights = model.prior_weights if isinstance(model, Extracted) else model.weights
    is_weighted = weights is not None and not (isinstance(model, Extracted) and np.all((weights == 1) | (weights == 0)))
    return Request(model, vcov, options, ModelNotes(sample.left_out, names, is_weighted))
