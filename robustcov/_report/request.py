"""The arguments of `infer`, as a model and options that have its rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._backend.kernels import read
from .._data.convert import to_array
from ..models._model import Extracted, Model, sample_of
from ..models._sample import Sample

Options = dict[str, Any]

TERMS = ("weights", "fixed_effects", "instruments", "frequencies")
_BY_ROW = ("groups", "time", "coords", "hat", "omega", *TERMS)


class Request(NamedTuple):
    model: Model
    family: str
    """The name of the covariance."""
    options: Options
    sample: Sample
    grouped_by: list[Any]
    """The names of the columns of `groups`, if they have any."""

    def part(self, rows: Any) -> "Request":
        """Keep the options of some of the model's rows."""
        return self._replace(
            options=_aligned(Sample.of(len(self.sample.kept), rows), self.options), sample=self.sample.part(rows)
        )


def _aligned(sample: Sample, options: Options) -> Options:
    return {name: sample.aligned(name, value) if name in _BY_ROW else value for name, value in options.items()}


def _with_terms(model: Model, terms: Options) -> Model:
    """Add the options that describe the fit itself. An adapter has read them all, but for the meaning of weights."""
    for name in terms:
        if getattr(model, name) is not None or (isinstance(model, Extracted) and name != "frequencies"):
            raise TypeError(f"{name} belongs to the fit, which has its own: leave it out, or refit with it")
    if terms and isinstance(model, Extracted):
        counts, given = read(to_array("frequencies", terms["frequencies"])), model.prior_weights
        if given is None or counts.shape != given.shape or not np.allclose(given * counts.sum(), counts * given.sum()):
            raise ValueError("frequencies must be the weights that the model was fitted with: refit with them")
        terms = terms | ({} if model.weights is None else {"weights": model.weights / np.maximum(counts, 1)})
    return dataclasses.replace(model, **terms) if terms else model


def to_request(model: Model, family: str, given: Options) -> Request:
    sample, groups = sample_of(model), given.get("groups")
    names = groups if sample.are_names(groups) else getattr(groups, "name", None)
    options = _aligned(sample, {name: value for name, value in given.items() if value is not None})
    model = _with_terms(model, {name: options.pop(name) for name in TERMS if name in options})
    if family in ("hc", "cluster") and groups is None and isinstance(model, Extracted) and model.groups is not None:
        # The independent units of such a fit are its own groups.
        family, options = "cluster", {"groups": model.groups} | ({"kind": "CR0"} if family == "hc" else {}) | options
    if family == "cluster" and "groups" not in options:
        raise TypeError('vcov="cluster" needs groups')
    grouped_by = [names] if isinstance(names, str) else list(names) if isinstance(names, (list, tuple)) else []
    return Request(model, family, options, sample, grouped_by)
