"""When a variance cannot be trusted: it is zero by construction, or rests on rows that are fitted exactly.

Every covariance and every test comes here, but only on suspicion, so ordinary data pay nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.groups import Groups
from .._backend.kernels import detach, read_any, squared_norms, sum_rows
from .._backend.ops import at_least, at_most, column, diagonal
from .._backend.products import long_sum, score_gram
from .._data.call import Call
from .._data.diagnostics import Diagnostics
from .._data.messages import located
from .._design.design import Design
from .._design.effects import concentration
from .._design.leverage import blind_shares
from .._design.projection import TooManyLevels

BLIND_SHARE = 0.1
"""The part of a contrast's variance that may lie where no residual shows the errors."""

_SAMPLED_ROWS = 2048

_MISFIT_GAIN = 1e4
"""More than any meat multiplies the square of what a fit left unexplained."""


class Units(NamedTuple):
    """What an estimator learns the errors from: each row, or each group of some partitions."""

    noun: str | None
    """None if it pools the residuals, so that none of them is needed in particular."""
    instead: str
    """What to use for a contrast that it cannot see."""
    ways: Callable[[], Sequence[Groups]] | None = None
    hat: Array = None
    """The rows' hat values, if not those of the design."""

    def partitions(self) -> Sequence[Groups] | None:
        return None if self.ways is None else self.ways()


POOLED = Units(None, "")
INDEPENDENT_ROWS = Units("row", 'take such a variance from vcov_hc with kind="const", which pools the rows')


def clusters_of(ways: Sequence[Groups]) -> Units:
    instead = (
        "cluster at a finer level or use a permutation test; the coefficients of dummies for the clusters "
        "can be ignored, or the dummies replaced by fixed_effects"
    )
    return Units("cluster", instead, lambda: ways)


def rows_or_clusters(groups: Groups | None) -> Units:
    return INDEPENDENT_ROWS if groups is None else clusters_of([groups])


class Subject(NamedTuple):
    """The contrasts whose variances are examined."""

    matrix: Array
    noun: str
    name_of: Callable[[int], str]
    outcome: str
    """What becomes of one that has no variance."""


def coefficients_of(design: Design) -> Subject:
    return Subject(eye(design.call.k, design.to_coef), "coefficient", design.call.column_name, "it is returned as zero")


def warn_of_absorbed(diagnostics: Diagnostics, kind: str, more: str) -> None:
    diagnostics.warn(
        f"absorbed does not enter the leverage that {kind} rests on, so the variances can be far too small: "
        f"pass the raw X with fixed_effects{more}"
    )


def examine(
    design: Design,
    residuals: Array,
    units: Units,
    subject: Subject,
    variances: Array,
    variances_of: Callable[[Array], Array],
) -> Array:
    """Warn of the variances, (..., q), that cannot be trusted, and return the mask of those that are zero.

    `variances_of` estimates them again, from other residuals.
    """
    is_zero = zero_by_construction(design, residuals, subject, variances, variances_of)
    warn_of_zeros(design, units, subject, is_zero, design.response_squares == 0)
    warn_of_blind_directions(design, units, subject, is_zero)
    return is_zero


def _error_variance(design: Design, residuals: Array) -> Array:
    """Return the classical σ², without the rows of tiny weight and huge residual that a GLM has in its tails."""
    whitened, weights = design.whiten(residuals), design.weights
    if weights is not None:
        whitened = whitened * design.call.xp.sqrt(at_most(detach(weights / column(long_sum(weights) / design.n)), 1.0))
    return long_sum(detach(whitened) ** 2) / design.df


def zero_by_construction(
    design: Design, residuals: Array, subject: Subject, variances: Array, variances_of: Callable[[Array], Array]
) -> Array:
    """Mark the variances that are at the rounding level of their classical ones, and warn of those near it.

    What a fit leaves of X'We, by rounding or by a tolerance, leaves such a variance well above that level.
    So the candidates are estimated again without it.
    """
    call, xp, lengths = design.call, design.call.xp, detach(design.directions(subject.matrix)[1])
    sigma = column(xp.sqrt(_error_variance(design, residuals)))
    floor, factor = tolerances.zero_standard_error(call.eps)
    level = at_least(factor * design.condition(subject.matrix), floor)
    doubtful = at_least(tolerances.NEARLY_ZERO * level, tolerances.SUSPICIOUSLY_SMALL) * sigma
    misfit = column(xp.sqrt(_MISFIT_GAIN * squared_norms(detach(design.projection)[..., 0])))
    is_small = xp.sqrt(xp.abs(detach(variances))) / lengths <= doubtful + misfit
    if not read_any([is_small]):
        return is_small
    with call.diagnostics.muted():
        refined = xp.sqrt(xp.abs(detach(variances_of(residuals - design.fitted(design.projection)[..., 0])))) / lengths
    is_zero = is_small & (refined <= level * sigma)
    call.diagnostics.warn_at(
        is_small & ~is_zero & (refined <= doubtful),
        subject.noun,
        "the variance of {} is so far below the classical one that it has lost digits, or is zero by "
        "construction: pass float64, and residuals and demeaned columns that are accurate to rounding",
        subject.name_of,
    )
    return is_zero


def warn_of_zeros(design: Design, units: Units, subject: Subject, is_zero: Array, is_perfect: Array) -> None:
    diagnostics = design.diagnostics
    diagnostics.warn_at(
        is_zero & column(is_perfect),
        subject.noun,
        f"the fit is perfect, so the residuals hold no information on the variance of {{}}, and {subject.outcome}: "
        "check that y varies, and is not a function of X",
        subject.name_of,
    )
    diagnostics.warn_at(
        is_zero & ~column(is_perfect),
        subject.noun,
        f"the residuals hold no information on the variance of {{}}, and {subject.outcome}: it is zero by "
        f"construction, because the fit makes its scores vanish in every {units.noun or 'row'}, as when a coefficient "
        f"belongs to one {units.noun or 'row'}, or to rows whose y does not vary"
        + (f". Instead, {units.instead}" if units.instead else ""),
        subject.name_of,
    )


def _blind_shares(design: Design, units: Units, directions: Array) -> tuple[Array, str]:
    """Return each direction's blind share, and the words for what it rests on."""
    xp = namespace(directions)
    if (ways := units.partitions()) is not None:
        shares = xp.stack([blind_shares(design, way, directions) for way in ways])
        return xp.max(shares, axis=0), f"a {units.noun} that is fitted exactly, such as the only treated {units.noun}"
    is_fitted = 1 - (design.hat() if units.hat is None else units.hat) <= tolerances.unit_leverage(design.call.eps)
    if not read_any([is_fitted]):
        return xp.zeros_like(directions[..., 0]), ""
    blind = score_gram(
        design.basis_rows().scaled(column(xp.astype(is_fitted, directions.dtype)))._replace(transform=directions.mT)
    )
    rows = located(is_fitted, "row", lambda row: str(design.call.given_row(row)))
    return diagonal(blind), f"a row that is fitted exactly (the hat value is 1 in {rows})"


def warn_of_blind_directions(design: Design, units: Units, subject: Subject, is_zero: Array) -> None:
    """Warn of the contrasts, other than those that are zero, which rest on directions that no residual shows."""
    if units.noun is None:
        return
    directions = detach(design.directions(subject.matrix)[0])
    try:
        shares, cause = _blind_shares(design, units, directions)
    except TooManyLevels:  # then a contrast that one unit holds most of is taken to be blind
        shares, cause = concentration(design, units.partitions(), directions), f"a single {units.noun}"
        shares = namespace(shares).where(shares > 1 / 2, shares, 0.0)
    shares, (least, most) = detach(shares), tolerances.dropped_share(design.call.eps)
    design.diagnostics.warn_at(
        (shares > BLIND_SHARE) & ~is_zero,
        subject.noun,
        f"the variance of {{}} rests on {cause}. No residual shows the errors there, so it is understated, "
        f"and its test rejects too often: {units.instead}",
        subject.name_of,
    )
    design.diagnostics.warn_at(
        (shares > least) & (shares < most) & ~is_zero,
        subject.noun,
        f"the variance of {{}} may have lost digits: the leverage of a {units.noun} is 1 to rounding, and its "
        "residuals are lost. Look for an outlier in X, or pass float64",
        subject.name_of,
    )


def without_vanished_sums(call: Call, estfun: Array, total: Array, noun: str) -> Array:
    """Return a sum of products of sums of `estfun` by group, with zeros where those sums are rounding errors.

    There is no design here, so the scale is that of each column's own scores, from a sample of the rows.
    """
    if not call.diagnostics.can_read:
        return total
    xp, sample = call.xp, detach(estfun[..., :: call.n // _SAMPLED_ROWS | 1, :])
    level = max(tolerances.NEARLY_ZERO * tolerances.zero_standard_error(call.eps)[0], tolerances.SUSPICIOUSLY_SMALL)
    is_zero = xp.abs(diagonal(detach(total))) < sum_rows((level * sample) ** 2) * (call.n / sample.shape[-2])
    call.diagnostics.warn_at(
        is_zero,
        "column",
        f"the sums of {{}} of estfun vanish in every {noun}, so the meat is zero there by construction, as when a "
        f"parameter belongs to one {noun}. It holds no information on the variances that rest on it",
        call.column_name,
    )
    return zeroed(total, is_zero)


def zeroed(matrix: Array, is_zero: Array) -> Array:
    """Set some rows and columns to zero. NaN stays."""
    return namespace(matrix).where(column(is_zero) | is_zero[..., None, :], 0 * matrix + 0.0, matrix)
