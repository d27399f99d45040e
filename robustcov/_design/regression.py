"""The arguments that every function of X shares, and the design that they describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import Array, cast
from .._backend.ops import column, join, maybe_multiply
from .._data.arguments import Argument, coefficients, matrix, row_weights, vector
from .._data.call import Call, validate_arrays
from .._data.diagnostics import Diagnostics
from .._data.presence import on_present_rows
from .design import Design, Regressors
from .effects import Effects
from .factorisation import ExtraColumns
from .instruments import predicted_regressors
from .levels import Levels, to_levels
from .projection import Demeaned, Projection
from .solution import check_effects_are_removed, check_solution
from .weighting import Weighting

_ABSORBED = (
    "the fixed effects absorb {{}} of {name}, alone or with the other columns, as they do a constant or a regressor "
    "that varies only between their levels: drop it from {name}"
)


class Prepared(NamedTuple):
    """The columns that a regression's coefficients belong to."""

    X: Regressors
    effects: Effects | None
    response: Demeaned | None


class Regression(NamedTuple):
    call: Call
    X: Array
    response: Array
    """The residuals, or y for a function that fits; None for one that takes neither."""
    weights: Array
    """Times the frequencies, and zero for singletons. None for all ones."""
    instruments: Array = None
    levels: Levels | None = None
    singletons: Array = None
    """The mask of rows that are absent although their given weight is not zero; None if there are surely none."""
    frequencies: Array = None

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.weights, self.frequencies)

    @property
    def residuals(self) -> Array:
        return self.response

    @property
    def diagnostics(self) -> Diagnostics:
        return self.call.diagnostics

    def prepare(self, y: Array = None) -> Prepared:
        """Project the fixed effects out of X, and out of y if one is given, and X on the instruments."""
        X, Z, effects = Regressors(self.X), Regressors(self.instruments, "instruments"), None
        response = None if y is None else Demeaned(column(y), None)
        if self.levels is not None:
            projection = Projection(self.call, self.levels.factors, self.weights)
            effects = Effects(self.levels, projection, self.weights, self.levels.rank(self.levels.factors))
            own, theirs, response = _demean_together(projection, [self.X, self.instruments, column(y)])
            X, Z = _less_effects("X", own), _less_effects("instruments", theirs)
        if self.instruments is not None:
            X = predicted_regressors(self.call, X, Z, self.weighting, effects)
        return Prepared(X, effects, response)

    def design(self, *, for_leverage: bool = False, scale: Array = None) -> Design:
        """Factorise, and check on the way that any residuals are this fit's. A `scale` rides along with them."""
        checked = self.residuals if self.diagnostics.can_read else None
        X, effects, _ = self.prepare()
        extra = ExtraColumns(column(checked), scale)
        design = Design.of(self.call, X, self.weighting, extra, absorbed=effects, for_leverage=for_leverage)
        if checked is not None:
            check_solution(design)
            if effects is not None:
                check_effects_are_removed(design, effects.projection, checked)
        return design

    def on_present_rows(self, estimate: Callable[["Regression"], Array]) -> Array:
        """Return `estimate`, a matrix for each batch member, of the rows whose weight is not zero."""

        def of_part(part: Call) -> Array:
            if part is self.call:
                return estimate(self)
            arrays = [(self.X, 2), (self.response, 1), (self.weights, 1), (self.instruments, 2)]
            X, e, w, Z = [part.select_rows(part.select_members(a, ndim), -ndim) for a, ndim in arrays]
            return estimate(Regression(part, X, e, w, Z, None if self.levels is None else self.levels.of_part(part)))

        return on_present_rows(self.call, self.weights, of_part)


def _less_effects(name: str, columns: Demeaned | None) -> Regressors:
    values, noise = columns or (None, None)
    return Regressors(values, f"{name}, less the fixed effects,", noise, _ABSORBED.format(name=name))


def _demean_together(projection: Projection, matrices: list[Array]) -> list[Demeaned | None]:
    """Demean those that are not None, in one go if they have the same batch shape."""
    given = [a for a in matrices if a is not None]
    if len(given) == 1 or any(a.shape[:-2] != given[0].shape[:-2] for a in given):
        return [None if a is None else projection.demean(a) for a in matrices]
    (values, noise), results, end = projection.demean(join(given, axis=-1)), [], 0
    for a in matrices:
        start, end = end, end + (0 if a is None else a.shape[-1])
        results.append(None if a is None else Demeaned(values[..., start:end], noise[..., start:end]))
    return results


class Specification(NamedTuple):
    """What a regression has besides X and its response, as the caller gave it."""

    weights: Any = None
    fixed_effects: Any = None
    instruments: Any = None
    frequencies: Any = None


def regression(X: Any, residuals: Any, terms: Specification) -> Regression:
    return regression_with(X, vector("residuals", residuals), terms)[0]


def fitted_regression(X: Any, residuals: Any, coef: Any, terms: Specification) -> tuple[Regression, Array]:
    """Return a regression with its coefficients."""
    fit, (beta,) = regression_with(X, vector("residuals", residuals), terms, coefficients("coef", coef))
    return fit, beta


def regression_with(
    X: Any, response: Argument | None, terms: Specification, *others: Argument
) -> tuple[Regression, list[Array]]:
    """Return a regression, and further data of the same call."""
    call, (X, values, weights, Z, frequencies, *rest) = validate_arrays(
        matrix("X", X),
        response or Argument("", None, "n", optional=True),
        row_weights(terms.weights),
        Argument("instruments", terms.instruments, "nm", optional=True),
        Argument("frequencies", terms.frequencies, "n", optional=True, nonnegative=True),
        *others,
    )
    if frequencies is not None:
        is_count = (frequencies >= 0) & (frequencies == call.xp.round(frequencies))
        call.diagnostics.require_rows("frequencies", is_count, "must be whole numbers (other weights go in weights)")
        weights = maybe_multiply(weights, frequencies)
    if terms.fixed_effects is None:
        return Regression(call, X, values, weights, Z, frequencies=frequencies), rest
    levels, singletons = to_levels(call, terms.fixed_effects, weights, frequencies), None
    if levels.present is not None:
        present = cast(levels.present, call.like, call.dtype)
        singletons = present == 0 if weights is None else (present == 0) & (weights != 0)
        weights = maybe_multiply(weights, present)
    return Regression(call, X, values, weights, Z, levels, singletons, frequencies), rest
