"""The strength of the instruments, for the heading of a table and for its warning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.arrays import Array
from .._backend.kernels import read
from .._covariance.estimate import Estimate
from .._covariance.estimator import Estimates, Estimator
from .._design.design import TwoStage
from .._inference.excluded_instruments import ExcludedInstruments, endogenous_columns
from .._inference.instrument_diagnostics import WEAK_F, FirstStageEstimators, strength
from .._inference.page import formatted
from .choice import Choice

_BY_GROUPS = ("hc", "cluster", "jackknife", "bootstrap")
"""The covariances whose first stage has HC1 or CR1S errors. That of any other has the covariance itself."""


def first_stage_estimators(chosen: Choice) -> FirstStageEstimators:
    if chosen.vcov in _BY_GROUPS:
        return FirstStageEstimators.of_groups(chosen.options.get("groups"))
    return FirstStageEstimators(chosen.estimator(), chosen.estimator())


def groups_for_anderson_rubin(chosen: Choice) -> Any:
    if chosen.vcov not in _BY_GROUPS:
        raise ValueError(
            f'the Anderson-Rubin test is for independent rows or clusters, and this table has vcov="{chosen.vcov}": '
            'call infer with "hc" or "cluster", if that suits the data'
        )
    return chosen.options.get("groups")


def _remedy(chosen: Choice, estimate: Estimate) -> str:
    if chosen.vcov in _BY_GROUPS and len(estimate.counts.get("G", ())) < 2:
        return "The result's anderson_rubin() holds at any strength, given more clusters than excluded instruments"
    return "A test of the excluded instruments in the regression of y − null·x on all of them holds at any strength"


def _strength_of_subset(estimator: Estimator, design: TwoStage, remedy: str) -> tuple[Any, Any] | None:
    if not (columns := endogenous_columns(design)):
        return None
    excluded = ExcludedInstruments(design, columns)
    with design.call.diagnostics.muted():
        try:
            f, effective_f, _ = strength(excluded, estimator.bind(excluded.first.with_residuals(excluded.v[..., 0])))
        except ValueError:  # an automatic bandwidth or a VAR that the first stage's scores do not allow
            return None
    judged_f = design.call.diagnostics.with_batch_shape(effective_f if len(columns) == 1 else f, 0)

    def describe(is_weak: Array) -> str:
        name, least = "effective F" if len(columns) == 1 else "F", read(judged_f)[read(is_weak)].min()
        return (
            f"the instruments are weak{design.call.diagnostics.in_members(read(is_weak))}: the first stage's {name} is "
            f"{least:.3g}, which is under {WEAK_F}, so the estimates are biased and the tests reject too often. "
            + remedy
        )

    design.call.diagnostics.warn_if(judged_f < WEAK_F, 0, describe)
    return read(f), read(effective_f)


def first_stage_strength(chosen: Choice, estimates: Estimates) -> str:
    """Warn of weak instruments, and return their F for the heading; no text if there is none."""
    if not isinstance(estimates.each[0].design, TwoStage) or not estimates.each[0].call.diagnostics.can_read:
        return ""
    estimator = first_stage_estimators(chosen).for_f.with_arrays(estimates.subsets.whole)
    found = [
        pair
        for each in estimates.each
        if (pair := _strength_of_subset(estimator, each.design, _remedy(chosen, each))) is not None
    ]
    f, effective_f = (_as_range(values) for values in zip(*found, strict=True)) if found else ("", "")
    parts = [f and f"first-stage F = {f}", effective_f not in ("", f) and f"effective F = {effective_f}"]
    return ", ".join(part for part in parts if part)


def _as_range(batches: Sequence[Any]) -> str:
    values = np.concatenate(batches, axis=None)
    values = values[np.isfinite(values)]
    ends = (
        [f"{value:,.0f}" if value >= 100 else formatted(value, 3) for value in (values.min(), values.max())]
        if len(values)
        else []
    )
    return " to ".join(dict.fromkeys(ends))
