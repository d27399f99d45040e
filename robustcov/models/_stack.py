"""Several models as one, so that their coefficients have a joint covariance."""

import functools
import sys
from typing import Any

import numpy as np

from .._backend.arrays import Array, indices, zeros
from .._backend.kernels import read
from .._backend.ops import column, join, pad_rows, take_rows
from .._data.arguments import Argument
from .._data.call import validate_arrays
from ._extract import extract
from ._model import Extracted, Model, listed_names_of, names_of, sample_of
from ._sample import Sample, same_labels
from ._scored import Scored, scored


def _places(samples: list[Sample]) -> tuple[list[Any], Sample]:
    """Return where each model's rows lie among those that any has, and the sample of those."""
    totals, given = {sample.total for sample in samples}, [sample.index for sample in samples]
    has_indexes = all(index is not None for index in given)
    by_position = len(totals) == 1 and (not has_indexes or _agree(samples, given))
    if by_position:
        kept = functools.reduce(np.union1d, [sample.kept for sample in samples])
        places = [np.searchsorted(kept, sample.kept) for sample in samples]
        first = np.unique(np.concatenate(places), return_index=True)[1]
        return places, Sample(totals.pop(), kept, index=given[0].append(given[1:])[first] if has_indexes else None)
    if not has_indexes:
        raise ValueError(
            f"the models come from {' and '.join(str(sample.total) for sample in samples)} rows, and not all have an "
            "index by which to match them: fit them on pandas objects or on the same data, or give each Model an index"
        )
    if not all(index.is_unique for index in given):
        raise ValueError(
            "the models have different rows, and an index with repeats cannot match them: reset it, and refit"
        )
    index = given[0].append(given[1:]).unique()
    return [index.get_indexer(own) for own in given], Sample.of(len(index))._replace(index=index)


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


def stack(*models: Any) -> Model:
    """Return several models as one, to compare or combine coefficients across them.

    Their estimating functions stand side by side, and are zero outside a model's own rows; the bread is block
    diagonal. Rows are matched by their index, or without one by position.

    Parameters
    ----------
    *models : Model, or a fit that `extract` knows
        The models, fitted on the same observations or on overlapping or separate parts of them.

    Returns
    -------
    Model
        With `estfun` and `bread`. The coefficient x of the second model is named m2.x.

    Examples
    --------
    >>> import robustcov as rc
    >>> first = rc.models.Model(coef=[3], X=[1, 1, 1], residuals=[1, 1, -2], names=["mean"])
    >>> second = rc.models.Model(coef=[5], X=[1, 1, 1], residuals=[2, 0, -2], names=["mean"])
    >>> rc.infer(rc.models.stack(first, second)).test("m2.mean - m1.mean").std_error.round(3)
    array([0.471])
    """
    if not models:
        raise TypeError("stack needs at least one model")
    found = [extract(model) for model in models]
    parts = [scored(model) for model in found]
    samples = [sample_of(model).subset(part.rows) for model, part in zip(found, parts, strict=True)]
    places, sample = _places(samples)
    n, groups = len(sample.kept), [getattr(model, "groups", None) for model in found]
    counts = [np.ones(len(part.rows)) if part.frequencies is None else read(part.frequencies) for part in parts]
    has_frequencies = any(part.frequencies is not None for part in parts)
    return Extracted(
        **_joined(parts, places, n),
        frequencies=_common("frequencies", counts, places, n) if has_frequencies else None,
        groups=_common("groups", groups, places, n),
        names=[f"m{i}.{name}" for i, model in enumerate(found, 1) for name in names_of(model)],
        listed_names=[f"m{i}.{name}" for i, model in enumerate(found, 1) for name in listed_names_of(model)],
        index=sample.index,
        sample=sample._replace(tables=(_shared_columns(samples, places, n),)),
    )
