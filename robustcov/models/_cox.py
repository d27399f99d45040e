"""Cox's proportional hazards model, by running sums over the rows in order of time."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, arange, indices, is_numpy, namespace, ones
from .._backend.groups import Groups, run_starts
from .._backend.kernels import detach, entry_point, gram, group_sums, inverse, running_sums, sum_rows
from .._backend.ops import column, diagonal, divide_or_zero, join, maybe_multiply, take_rows
from .._backend.rows import Scores
from .._data.arguments import coefficients, matrix, optional_vector, row_weights, vector
from .._data.call import begin
from .._data.convert import is_floating, to_array
from .._data.labels import Labels, one_way
from .._data.options import choice
from .._design.design import Design
from ._parts import Parts, bread_from_basis, finish_likelihood, observed_events

Ties: TypeAlias = Literal["efron", "breslow"]


def _centred(x: Array, weights: Array, strata: Groups | None) -> Array:
    """Subtract each stratum's mean, which the model cannot see. A constant column becomes exactly zero."""
    xp = namespace(x)
    for _ in range(2):
        if strata is None:
            mean = divide_or_zero(gram(weights, x), sum_rows(weights)[..., None, :])
        else:
            means = divide_or_zero(group_sums(Scores(x, weights), strata), group_sums(Scores(weights), strata))
            mean = take_rows(means, indices(strata.codes, x))
        x, before = x - detach(mean), x
    size, original = (xp.max(xp.abs(detach(a)), axis=-2, keepdims=True) for a in (x, before))
    return xp.where(size < original * tolerances.CANCELLED_BY_CENTRING, 0 * x, x)


def _unrounded(given: Any, times: Array) -> Array:
    """Return values in the order of the given times, which the call's floating type may have rounded into ties."""
    xp, exact = namespace(times), to_array("time", given)
    if namespace(exact) is xp and exact.dtype == times.dtype:
        return times
    if is_numpy(exact):
        exact = np.unique(exact, return_inverse=True)[1]
    elif is_floating(exact):
        return times
    return xp.reshape(indices(exact, times), times.shape)


def _sorted_by(keys: list[Array]) -> Array:
    """Return the order (..., n) of the rows by several columns, of which the first counts most."""
    xp, order = namespace(keys[0]), None
    for key in reversed(keys):
        step = xp.argsort((key if order is None else take_rows(key, order))[..., 0], axis=-1, stable=True)
        order = step if order is None else take_rows(column(order), step)[..., 0]
    return order


def _sums_from_end(values: Array, starts: Array) -> Array:
    """Return the sums from each row to the end of its run."""
    xp = namespace(values)
    backwards = values.shape[-2] - 1 - arange(values.shape[-2], values)  # dpnp miscomputes on the views of `flip`
    ends = take_rows(xp.roll(starts, -1, axis=-2), backwards)
    return take_rows(running_sums(take_rows(values, backwards), ends), backwards)


def _score_residuals(
    z: Array, risk: Array, w: Array, dead: Array, strata: Array, ties: Array, efron: bool
) -> tuple[Array, Array, Array]:
    """Return the weighted score residuals, and the two matrices whose difference is the information.

    Rows run from the latest time to the earliest. `strata` and `ties` mark the first row of each stratum and of
    each set of tied events. Rows censored at an event's time come before it, and so are at risk.
    """
    xp, row = namespace(z), column(arange(z.shape[-2], z))
    done, left = running_sums(xp.ones_like(row), ties) - 1, _sums_from_end(xp.ones_like(row), ties) - 1
    first, last = (row - done)[..., 0], (row + left)[..., 0]
    tied = xp.astype(done + left + 1, z.dtype)

    def over_ties(values: Array) -> Array:
        return take_rows(running_sums(values, ties), last)

    # Efron's step j of d takes the fraction j/d of each tied event out of the risk set.
    gone = xp.astype(done, z.dtype) / tied * dead
    moments = join([w * risk, w * risk * z], axis=-1)
    at_risk = take_rows(running_sums(moments, strata), last)
    at_risk = at_risk - gone * over_ties(moments) if efron else at_risk
    total = xp.where(dead > 0, at_risk[..., :1], 1.0)
    mean, step = dead * at_risk[..., 1:] / total, dead * over_ties(w) / tied
    del moments, at_risk

    hazards = join([step / total, step / total * mean], axis=-1)
    exposure = take_rows(_sums_from_end(hazards, strata), first)
    exposure = risk * (exposure - over_ties(gone * hazards) if efron else exposure)
    del hazards
    residuals = dead * (z - over_ties(mean) / tied) - exposure[..., :1] * z + exposure[..., 1:]
    return w * residuals, gram(z * (w * exposure[..., :1]), z), gram(mean * step, mean)


@entry_point
def coxph(
    X: ArrayT | HostData,
    time: ArrayLike,
    event: ArrayLike,
    coef: ArrayLike,
    *,
    ties: Ties = "efron",
    strata: Labels | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Parts[ArrayT]:
    """Return the parts of a Cox model: its score residuals (Lin and Wei 1989) and observed information.

    It takes O(n log n + nk²) time, and memory in proportion to n·k.

    Parameters
    ----------
    X : array, (..., n, k)
        Without a constant.
    time, event : array, (..., n)
        `event` is 1 where the time is observed, and 0 where it is right-censored. All rows enter at once.
    coef : array, (..., k)
    ties : {"efron", "breslow"}
    strata : labels, (n,), optional
        Each stratum has its own baseline hazard.
    weights, offset : array, (..., n), optional

    Returns
    -------
    Parts

    Examples
    --------
    >>> import robustcov as rc
    >>> parts = rc.models.coxph([0, 1, 0, 1], [1, 1, 2, 2], [1, 1, 1, 1], [0])
    >>> (parts.bread / 4).round(3)
    array([[1.]])
    """
    efron = choice("ties", ties, get_args(Ties)) == "efron"
    call, (regressors, times, events, beta, given_weights, shift) = begin(
        matrix("X", X),
        vector("time", time),
        vector("event", event),
        coefficients("coef", coef),
        row_weights(weights),
        optional_vector("offset", offset),
    )
    xp = call.xp
    partition = None if strata is None else one_way(call, strata, "strata")
    w = maybe_multiply(ones((call.n, 1), regressors), column(given_weights))
    dead = xp.astype(column(observed_events(call, events)) & (w > 0), call.dtype)
    call.diagnostics.reject(xp.all(dead == 0, axis=(-2, -1)), "event has no observed event")
    call.diagnostics.require_rows("time", xp.isfinite(times), "must be finite")
    times = column(_unrounded(time, detach(times)))

    x = _centred(regressors, w, partition)
    design = Design(call, x, given_weights, name="X, less its means (the baseline hazard is the constant),")
    eta = x @ column(beta)
    eta = eta if shift is None else eta + _centred(column(shift), w, partition)
    eta = xp.where(w > 0, eta, -math.inf) + 0 * eta
    risk = xp.exp(eta - xp.max(detach(eta), axis=-2, keepdims=True) / 2)

    stratum = column(0 * arange(call.n, x) if partition is None else indices(partition.codes, x))
    order = _sorted_by([-times, dead] if partition is None else [stratum, -times, dead])
    stratum, times, dead, risk, w, z = (take_rows(a, order) for a in (stratum, times, dead, risk, w, x))
    new_stratum = run_starts(stratum)
    new_tie = new_stratum | run_starts(times) | run_starts(dead) | (dead == 0)
    to_coef = detach(design.to_coef)
    scores, moments, means = _score_residuals(z @ to_coef, risk, w, dead, new_stratum, new_tie, efron)
    estfun = take_rows(scores, xp.argsort(order, axis=-1)) @ inverse(to_coef)
    bread = bread_from_basis(call, to_coef, moments - means, xp.max(diagonal(moments), axis=-1))
    return finish_likelihood(call, Parts(estfun, bread, None, None), given_weights)
