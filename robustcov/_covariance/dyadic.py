"""The covariance for rows that are pairs, and may be correlated wherever they share a member."""

import dataclasses

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, cast, namespace
from .._backend.kernels import cross, entry_point, gram, gram_of_joint_sums, joint_count, read_any, reduce_group_sums
from .._backend.ops import column
from .._backend.rows import Scores
from .._data.labels import Labels
from .._data.members import members_of_pairs
from .._design.design import Design, Needs
from .._design.given_scores import given_scores
from .._design.regression import Specification, regression
from .estimate import Estimate
from .estimator import ByRow, Estimator, covariance_of, meat_of
from .understated import warn_of_uncorrected_effects

_FEWEST_MEMBERS = 4
"""Among three, any two pairs share a member, so all rows form one cluster."""


@dataclasses.dataclass(frozen=True)
class Dyadic(Estimator):
    first: ByRow
    second: ByRow
    fix: bool = False

    @property
    def needs(self) -> Needs:
        return Needs(all_rows=False, only_present_rows=False)

    def bind(self, design: Design) -> Estimate:
        call, like = design.call, design.call.like
        first, second = members_of_pairs(call, self.first, self.second)
        (a, b), where = (first.codes, second.codes), namespace(first.codes).where
        pairs = cross(like, [first._replace(codes=where(a < b, a, b)), first._replace(codes=where(a < b, b, a))])
        members_differ = None if read_any([a == b]) is False else column(cast(a != b, like, call.dtype))
        members = joint_count(like, first, second, design.weighting.weights)
        message = f"first and second have fewer than {_FEWEST_MEMBERS} members together, and need many"
        call.diagnostics.reject(members < _FEWEST_MEMBERS, message)
        warn_of_uncorrected_effects(design, "absorb fewer", lambda: [first, second])

        def meat(scores: Scores) -> Array:
            """The members' sums count two rows twice if they have both members in common."""
            of_different_members = scores.scaled(members_differ)
            counted_twice = reduce_group_sums(of_different_members, pairs, gram, None, pairs.size)[0]
            return gram_of_joint_sums((scores, first), (of_different_members, second)) - counted_twice

        return Estimate(
            design,
            meat,
            title="Dyadic",
            df=members - 1,
            counts={"members": [members]},
            remedy="pass fix=True to vcov_dyadic or infer, to set negative eigenvalues to zero",
            fix=self.fix,
        )


@entry_point
def vcov_dyadic(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    first: Labels,
    second: Labels,
    *,
    fix: bool = False,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the covariance for rows that are pairs, such as the trade between two countries.

    Any two rows that share a member may be correlated, in whichever role they have it (Fafchamps and Gubert 2007;
    Aronow, Samii and Assenova 2015). There is no small-sample factor. Test against t(members − 1).

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    first : labels, (n,)
        One member of each row's pair.
    second : labels, (n,)
        The other, from the same set of labels. A pair may repeat, in either order. Two Factors must have one coding:
        factorize both columns as one, and split the codes.
    fix : bool
        Set the covariance's negative eigenvalues to zero. That repair depends on the units of the columns.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_dyadic([1] * 4, [3, 1, -1, -3], list("abcd"), list("bcde")).round(3)
    array([[1.875]])
    """
    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    return covariance_of(Dyadic(first, second, fix), fit)


@entry_point
def meat_dyadic(estfun: ArrayT | HostData, first: Labels, second: Labels) -> ArrayT:
    """Return the meat of `vcov_dyadic` for any M-estimator.

    Parameters
    ----------
    estfun : array, (..., n, k)
        The estimating functions, a row for each observation.
    first : labels, (n,)
        One member of each row's pair.
    second : labels, (n,)
        The other, from the same set of labels. A pair may repeat, in either order. Two Factors must have one coding:
        factorize both columns as one, and split the codes.

    Returns
    -------
    array, (..., k, k)
        The meat, for `sandwich`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_dyadic([3, 1, -1, -3], list("abcd"), list("bcde")).round(3)
    array([[7.5]])
    """
    return meat_of(Dyadic(first, second), given_scores(estfun))
