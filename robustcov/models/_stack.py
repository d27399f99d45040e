"""Several models as one, so that their coefficients have a joint covariance."""

import functools
import itertools
import sys
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, constant, indices, zeros
from .._backend.kernels import read
from .._backend.ops import column, join, pad_rows, take_rows
from .._data.arguments import Argument, matrix
from .._data.call import validate_arrays
from .._data.columns import Factor, split
from .._data.labels import one_way
from .._design.regression import Specification, to_regression
from ._alignment import in_order_of_levels
from ._model import Extracted, Model, OwnCovariance, estimated_columns, listed_names_of, names_of, row_count, sample_of
from ._sample import Sample, Subsample, same_labels, take_labels
from ._scored import Scored, scored


def _places(samples: list[Sample]) -> tuple[list[Any], Sample]:
    """Return where each model's rows lie among those that any has, and the sample of those."""
    if any(sample.subsample for sample in samples):
        return _places_of_subsamples(samples)
    totals, given = {sample.total for sample in samples}, [sample.index for sample in samples]
    has_indexes = all(index is not None for index in given)
    if has_indexes:
        given = [in_order_of_levels("one of the models", index, given[0]) for index in given]
        samples = [sample._replace(index=index) for sample, index in zip(samples, given, strict=True)]
    by_position = len(totals) == 1 and (not has_indexes or _agree(samples, given))
    if by_position:
        kept = functools.reduce(np.union1d, [sample.kept for sample in samples])
        places = [np.searchsorted(kept, sample.kept) for sample in samples]
        first = np.unique(np.concatenate(places), return_index=True)[1]
        return places, Sample(totals.pop(), kept, index=given[0].append(given[1:])[first] if has_indexes else None)
    if not has_indexes:
        raise ValueError(
            f"the models come from {' and '.join(str(sample.total) for sample in samples)} rows, and not all have an "
            "index by which to match them: fit them on pandas objects or on the same data, or give each Model an "
            "index. pyfixest keeps none, so there use split="
        )
    if not all(index.is_unique for index in given):
        raise ValueError(
            "the models have different rows, and an index with repeats cannot match them: reset it, and refit"
        )
    return _places_by_index(samples)


def _places_of_subsamples(samples: list[Sample]) -> tuple[list[Any], Sample]:
    """Subsamples by different values of one column share no row, so they are put one after another."""
    subsamples = [sample.subsample or Subsample("", None) for sample in samples]
    totals = {subsample: sample.total for subsample, sample in zip(subsamples, samples, strict=True)}
    is_split = len({column for column, _ in totals}) == 1 and (
        len(totals) == 1 or all(v is not None for _, v in totals)
    )
    if not is_split or any(totals[key] != sample.total for key, sample in zip(subsamples, samples, strict=True)):
        raise ValueError(
            "the models' samples may overlap, and pyfixest keeps no index by which to match their rows: pass the "
            "result of one call with fsplit= as it is, and not as a list"
        )
    starts = dict(zip(totals, itertools.accumulate(totals.values(), initial=0), strict=False))
    total, pairs = sum(totals.values()), zip(subsamples, samples, strict=True)
    places, sample = _places([Sample(total, starts[key] + own.kept) for key, own in pairs])
    return places, sample._replace(has_order=len(totals) == 1)


def _places_by_index(samples: list[Sample]) -> tuple[list[Any], Sample]:
    """Keep the order that the data had, as far as the models show it."""
    indexes = [sample.index for sample in samples]
    index = indexes[0].append(indexes[1:]).unique()
    whole = [sample for sample in samples if len(sample.index) == len(index)]
    if whole and all(other.index.equals(whole[0].index) for other in whole):
        sample = max(whole, key=lambda sample: sample.total)
        sample = Sample(sample.total, sample.kept, index=sample.index, has_order=sample.has_order)
    else:
        is_sorted = all(own.is_monotonic_increasing for own in indexes)
        try:
            index = index.sort_values()
        except TypeError:  # labels of several types
            index, is_sorted = index[np.argsort(index.map(repr))], False
        sample = Sample.of(len(index))._replace(index=index, has_order=is_sorted)
    return [sample.index.get_indexer(own) for own in indexes], sample


def _agree(samples: list[Sample], indexes: list[Any]) -> bool:
    """Whether each position has the same label in all indexes, and no label has two positions that it had not."""
    together, kept = indexes[0].append(indexes[1:]), np.concatenate([sample.kept for sample in samples])
    _, first, same = np.unique(kept, return_index=True, return_inverse=True)
    is_unique = all(index.is_unique for index in indexes)
    return bool(together.equals(together[first[same]]) and (together[first].is_unique or not is_unique))


def _shared_columns(samples: list[Sample], places: list[Any], rows: int) -> dict[Any, Any]:
    """Return the columns that the models' data agree on, for all rows. Refuse data that mostly differ."""
    columns, compared, differing = {}, 0, 0
    for name in dict.fromkeys(name for sample in samples for name in sample.column_names()):
        found = [
            (column, own)
            for sample, own in zip(samples, places, strict=True)
            if (column := sample.find(name)) is not None
        ]
        if "pandas" not in sys.modules or any(np.ndim(column) != 1 for column, _ in found):
            continue
        pandas, at = sys.modules["pandas"], np.concatenate([own for _, own in found])
        values = pandas.concat([pandas.Series(getattr(c, "array", np.asarray(c))) for c, _ in found], ignore_index=True)
        _, first, same = np.unique(at, return_index=True, return_inverse=True)
        agrees = len(first) == len(at) or values.equals(values.iloc[first[same]].reset_index(drop=True))
        compared, differing = compared + (len(first) < len(at)), differing + (not agrees)
        if agrees and len(first) == rows:
            columns[name] = values.iloc[first]
    if 2 * differing > compared:
        raise ValueError(
            "the models' data differ in rows that have the same index or position, so they are not the same "
            "observations: fit all models on subsets of one frame, and do not reset its index"
        )
    return columns


def _common(name: str, values: list[Any], places: list[Any], rows: int) -> Any:
    """Return a value for each row, from those that some models have for their own rows; None if none has any."""
    known = [(np.asarray(value), own) for value, own in zip(values, places, strict=True) if value is not None]
    if not known:
        return None
    if all(value.ndim == 1 for value, _ in known):
        together, at = map(np.concatenate, zip(*known, strict=True))
        _, first, same = np.unique(at, return_index=True, return_inverse=True)
        if len(first) == rows and same_labels(together, together[first[same]]):
            return together[first]
    raise ValueError(f"the models have different {name}, so their rows are not the same observations")


def _own_covariance(models: list[Model], parts: list[Scored], places: list[Any], rows: int) -> OwnCovariance | None:
    """Return what any of the fits was given, with its clusters if the fits agree on one for every row."""
    given = [getattr(model, "own_covariance", None) for model in models]
    if (first := next(filter(None, given), None)) is None:
        return None
    ways = [
        [take_labels(way, part.rows) for way in split(own.clusters)] if own and own.clusters is not None else []
        for own, part in zip(given, parts, strict=True)
    ]
    try:
        clusters = tuple(_common("clusters", list(way), places, rows) for way in zip(*ways, strict=True))
    except ValueError:
        clusters = ()
    return first._replace(clusters=clusters or None)


def _joined(parts: list[Scored], places: list[Any], rows: int) -> dict[str, Array]:
    call, _ = validate_arrays(
        *[Argument(f"model {i}", part.estfun[..., :1, :1], "") for i, part in enumerate(parts, 1)]
    )
    widths, estfuns, breads, coefs = [part.estfun.shape[-1] for part in parts], [], [], []
    for i, (part, own) in enumerate(zip(parts, places, strict=True)):
        estfun, inverse, coef = (call.xp.astype(a, call.dtype) for a in (part.estfun, part.inverse, part.coef))
        origin = np.full(rows, len(own))
        origin[own] = np.arange(len(own))
        estfuns.append(take_rows(pad_rows(estfun, len(own) + 1), indices(origin, estfun)))
        before, after = (zeros((widths[i], sum(others)), estfun) for others in (widths[:i], widths[i + 1 :]))
        breads.append(join([before, rows * inverse, after], axis=-1))
        coefs.append(column(coef))
    return {"coef": join(coefs, axis=-2)[..., 0], "estfun": join(estfuns, axis=-1), "bread": join(breads, axis=-2)}


class AbsorbedEffects(NamedTuple):
    """The fixed effects of one model of a stack."""

    columns: slice
    """Where its coefficients are."""
    places: Any
    """Where its rows are."""
    factors: tuple[Any, ...]
    """The labels of those rows."""


def _absorbed(models: list[Model], parts: list[Scored], places: list[Any]) -> tuple[AbsorbedEffects, ...]:
    found, start = [], 0
    for model, part, own in zip(models, parts, places, strict=True):
        if model.fixed_effects is not None:
            factors = tuple(take_labels(way, part.rows) for way in split(model.fixed_effects, row_count(model)))
            found.append(AbsorbedEffects(slice(start, start + part.estfun.shape[-1]), own, factors))
        for columns, rows, factors in getattr(model, "absorbed", ()):  # it is a stack itself
            found.append(AbsorbedEffects(slice(start + columns.start, start + columns.stop), own[rows], factors))
        start += part.estfun.shape[-1]
    return tuple(found)


def with_correction_for_effects(model: Any, clusters: Any) -> Array:
    """Return the estfun of a stack, with each model's own times √((n − k)/(n − K)).

    Residuals are too small by that much, for the effects that are not nested in the clusters. The stack's small-sample
    factor cannot know of them, since they differ from model to model.
    """
    ways = [] if clusters is None else split(clusters, row_count(model))
    if any(len(way.codes if isinstance(way, Factor) else way) != row_count(model) for way in ways):
        return model.estfun  # the estimator will refuse them
    factors = np.ones(model.estfun.shape[-1])
    for columns, places, effects in model.absorbed:
        counts = None if model.frequencies is None else model.frequencies[places]
        fit = to_regression(Specification(fixed_effects=effects, frequencies=counts), matrix("X", np.ones(len(places))))
        assert fit.levels is not None
        groups = [one_way(fit.call, take_labels(way, places)) for way in ways]
        rank = fit.levels.rank_outside(groups, fit.levels.rank(fit.levels.factors))
        df = (len(places) if counts is None else counts.sum()) - (columns.stop - columns.start)
        factors[columns] = 1 if rank == 1 else np.sqrt(df / (df - rank))  # the constant alone is never corrected for
    return model.estfun if (factors == 1).all() else model.estfun * constant(factors, model.estfun)


def stacked(found: list[Model]) -> Extracted:
    parts = [scored(model) for model in found]
    samples = [sample_of(model).subset(part.rows) for model, part in zip(found, parts, strict=True)]
    places, sample = _places(samples)
    n, groups = len(sample.kept), [getattr(model, "groups", None) for model in found]
    groups = [None if own is None else take_labels(own, part.rows) for own, part in zip(groups, parts, strict=True)]
    counts = [np.ones(len(part.rows)) if part.frequencies is None else read(part.frequencies) for part in parts]
    has_frequencies = any(part.frequencies is not None for part in parts)
    starts = itertools.accumulate([len(listed_names_of(model)) for model in found], initial=0)
    changed = next((own.changed_frame for own in samples if own.changed_frame is not None), None)
    return Extracted(
        **_joined(parts, places, n),
        frequencies=_common("frequencies", counts, places, n) if has_frequencies else None,
        groups=_common("groups", groups, places, n),
        group_names=next(filter(None, (getattr(model, "group_names", ()) for model in found)), ()),
        names=[f"m{i}.{name}" for i, model in enumerate(found, 1) for name in names_of(model)],
        listed_names=[f"m{i}.{name}" for i, model in enumerate(found, 1) for name in listed_names_of(model)],
        estimated=[start + j for start, model in zip(starts, found, strict=False) for j in estimated_columns(model)],
        absorbed=_absorbed(found, parts, places),
        prefers_scores=True,
        is_panel=any(getattr(model, "is_panel", False) for model in found),
        own_covariance=_own_covariance(found, parts, places, n),
        index=sample.index,
        sample=sample._replace(tables=(_shared_columns(samples, places, n),), changed_frame=changed),
    )
