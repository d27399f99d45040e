"""Running a choice of estimator and test on a model's arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from .._backend.arrays import Array, is_array
from .._backend.kernels import entry_point
from .._backend.ops import column
from .._covariance.estimator import Estimates, FitData
from .._data.arguments import coefficients, matrix, optional_vector, per_member, square
from .._data.call import validate_arrays
from .._design.given_scores import GivenScores
from .._design.regression import Regression, Specification, regression_with_coef
from .._inference.hypothesis import contrasts, hypotheses
from .._inference.results import CoefTable, WaldResult
from .._inference.testing import each_test, joint_test, outcome_of, to_table, to_wald_result
from .._inference.wald import GivenCovariance
from .choice import Choice
from .first_stage import first_stage_strength
from .heading import ModelNotes, describe

T = TypeVar("T")

REGRESSION_FIELDS = ("X", "residuals", *Specification._fields)


def fit_data(coef: Any, names: Sequence[str], arrays: dict[str, Any]) -> FitData:
    """Check a model's arrays, which are those of `REGRESSION_FIELDS`, or else have estfun and bread."""
    data: FitData
    if "X" in arrays:
        specification = Specification(*map(arrays.get, Specification._fields))
        data = regression_with_coef(arrays["X"], arrays["residuals"], coef, specification)
    else:
        call, (estfun, bread, beta, weights, frequencies) = validate_arrays(
            matrix("estfun", arrays["estfun"]),
            square("bread", arrays["bread"]),
            coefficients("coef", coef),
            optional_vector("weights", arrays.get("weights")),
            optional_vector("frequencies", arrays.get("frequencies")),
        )
        if (counts := frequencies if weights is None else weights) is not None:
            estfun = call.xp.where(column(counts != 0), estfun, 0.0)
        data = GivenScores(call, estfun, bread / call.n, beta, weights, frequencies)
    data.call.name_columns(names, "names")
    return data


class Analysis(NamedTuple):
    coef: Array
    vcov: Array
    df: Array
    """The degrees of freedom of the estimate's t tests."""
    table: CoefTable[Any]
    n: Array
    clusters: tuple[Array, ...]
    """How many there are in each way."""


def _clusters(chosen: Choice, estimates: Estimates) -> tuple[Array, ...]:
    counted = "sampling units" if chosen.vcov == "survey" and "groups" in chosen.options else "G"

    def in_way(way: int) -> Array:
        return estimates.gather(lambda each: each.counts[counted][way], 0)

    return tuple(map(in_way, range(len(estimates.each[0].counts.get(counted, ())))))


@entry_point
def analyse(
    chosen: Choice, alpha: float, names: Sequence[str], notes: ModelNotes, *, coef: Any, **arrays: Any
) -> Analysis:
    """Validate, factorise and estimate once, and test each coefficient."""
    chosen.check_options()
    estimator, test, data = chosen.estimator(), chosen.test(), fit_data(coef, names, arrays)
    tested, diagnostics = contrasts(data.call, data.coef, None, 0), data.call.diagnostics
    estimates = Estimates(estimator, data, test.needs(estimator))
    outcome, of_subsets = outcome_of(estimates, test, tested, alpha)
    pairs = zip(estimates.each, of_subsets, strict=True)
    vcov = estimates.subsets.join([estimate.covariance(own.std_error == 0) for estimate, own in pairs], 2)
    strength = first_stage_strength(chosen, estimates)
    table = to_table(data.call, tested, outcome)
    table = table._annotated(**describe(chosen, estimates, data, notes, strength, alpha)._asdict())
    chosen.warn_of_unused_options(estimator)
    df, n = estimates.gather(lambda each: each.df, 0), estimates.gather(lambda each: each.design.weighting.n, 0)
    return Analysis(data.coef, diagnostics.as_result(vcov, 2), df, table, n, _clusters(chosen, estimates))


def _given_covariance(coef: Array, names: Sequence[str], vcov: Array, df: Array) -> tuple[GivenCovariance, Array]:
    call, (covariance, beta) = validate_arrays(square("vcov", vcov), coefficients("coef", coef))
    call.name_columns(names, "names")
    return GivenCovariance(call, covariance, call.add(per_member("df", df)) if is_array(df) else df), beta


@entry_point
def each_test_again(
    chosen: Choice, names: Sequence[str], contrast: Array, null: Any, alpha: float, *, coef: Any, **arrays: Any
) -> CoefTable[Any]:
    """Test further contrasts. A test that does not use the design gets the arrays `vcov` and `df` instead."""
    if (test := chosen.test()).uses_design:
        data = fit_data(coef, names, arrays)
        return each_test(data, chosen.estimator(), test, contrasts(data.call, data.coef, contrast, null), alpha)
    estimate, beta = _given_covariance(coef, names, **arrays)
    tested = contrasts(estimate.call, beta, contrast, null)
    return to_table(estimate.call, tested, test.each(estimate, tested, alpha))


@entry_point
def joint_test_again(
    chosen: Choice, names: Sequence[str], restrictions: Array, null: Any, alpha: float, *, coef: Any, **arrays: Any
) -> WaldResult[Any]:
    if not (test := chosen.test()).uses_design:
        estimate, beta = _given_covariance(coef, names, **arrays)
        tested = hypotheses(estimate.call, beta, "restrictions", restrictions, null)
        return to_wald_result(estimate.call, test.joint(estimate, tested, alpha))
    if (estimator := test.joint_estimator(chosen.estimator())) is None:
        raise ValueError(
            f'method="{chosen.method}" has no joint test for this covariance: call infer with its default kind '
            'and method, or with method="t"'
        )
    data = fit_data(coef, names, arrays)
    return joint_test(
        data, estimator, test, hypotheses(data.call, data.coef, "restrictions", restrictions, null), alpha
    )


@entry_point
def on_regression(function: Callable[[Regression], T], names: Sequence[str], *, coef: Any, **arrays: Any) -> T:
    data = fit_data(coef, names, arrays)
    assert isinstance(data, Regression)
    return function(data)
