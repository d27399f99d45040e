"""The arguments of `infer`, as a model and options that have its rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backend.kernels import read
from .._data.convert import to_array
from .._design.regression import Specification
from ..models._alignment import aligned, names_in
from ..models._model import Extracted, Model, sample_of
from .choice import Options, row_options
from .heading import RowNotes


class Request(NamedTuple):
    model: Model
    vcov: str
    options: Options
    notes: RowNotes


def _with_specification(model: Model, given_here: Options) -> Model:
    """Add the options that describe the fit itself. An adapter has read them all, but for the meaning of weights."""
    for name in given_here:
        if getattr(model, name) is not None or (isinstance(model, Extracted) and name != "frequencies"):
            raise TypeError(f"{name} belongs to the fit, which has its own: leave it out, or refit with it")
    if given_here and isinstance(model, Extracted):
        counts, given = read(to_array("frequencies", given_here["frequencies"])), model.prior_weights
        if given is None or counts.shape != given.shape or not np.allclose(given * counts.sum(), counts * given.sum()):
            raise ValueError("frequencies must be the weights that the model was fitted with: refit with them")
        given_here = given_here | ({} if model.weights is None else {"weights": model.weights / np.maximum(counts, 1)})
    return dataclasses.replace(model, **given_here) if given_here else model


def to_request(model: Model, vcov: str, given: Options) -> Request:
    sample, options = sample_of(model), {name: value for name, value in given.items() if value is not None}
    by_row = row_options(vcov)
    clusters = next((options[name] for name in options if by_row.get(name)), None)
    names = names_in(sample, clusters)
    options |= {
        name: aligned(sample, name, options[name]) for name in (*by_row, *Specification._fields) if name in options
    }
    model = _with_specification(model, {name: options.pop(name) for name in Specification._fields if name in options})
    if vcov in ("hc", "cluster") and "groups" not in options and getattr(model, "groups", None) is not None:
        # The independent units of such a fit are its own groups.
        vcov, options = (
            "cluster",
            {"groups": vars(model)["groups"]} | ({"kind": "CR0"} if vcov == "hc" else {}) | options,
        )
    return Request(model, vcov, options, RowNotes(sample.left_out, names))
