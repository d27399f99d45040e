"""The Wald statistic, from any covariance or from an estimate on a design."""

import math

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, namespace
from .._backend.kernels import eigh, inverse, inverse_root, read, row_dot, squared_norms, triangular_factor
from .._backend.ops import all_finite, column, diagonal, divide_or_zero, join
from .._covariance.estimate import Estimate
from .._data.call import Call
from .._design.qr import QR
from .hypothesis import Hypotheses


def wald_statistic(call: Call, distance: Array, covariance: Array, size: Array) -> Array:
    """Return d'V⁻¹d for distances from the null, and reject members whose covariance is singular.

    `size` bounds the standard errors of the restrictions, and so sets the scale of rounding errors.
    """
    scaled = divide_or_zero(covariance, size[..., :, None] * size[..., None, :])
    least = eigh(scaled)[0][..., 0]
    call.diagnostics.reject(
        least <= tolerances.singular_covariance(call.matrix_eps, covariance.shape[-1]),
        "the covariance is singular or not positive definite in the tested directions: drop redundant "
        "restrictions and those whose variance is zero. Of values with a fixed sum, such as the probabilities from a "
        "softmax, leave one out. And G clusters support at most G − 1 restrictions",
    )
    call.diagnostics.warn_if(
        least < tolerances.imprecise_variance(call.matrix_eps),
        0,
        lambda mask: (
            f"the covariance is so nearly singular in the tested directions{call.diagnostics.in_members(read(mask))} "
            "that the statistic has lost digits: centre the regressors, or pass float64"
        ),
    )
    standardised = distance / size
    statistic = row_dot((inverse(scaled) @ column(standardised))[..., 0], standardised)
    call.diagnostics.require_finite(statistic, 0)
    return call.diagnostics.with_batch_shape(statistic, 0)


class Orthonormal:
    """The same hypothesis by restrictions with orthonormal `directions`, which keeps X's conditioning out of it."""

    def __init__(self, qr: QR, tested: Hypotheses) -> None:
        call, (directions, lengths) = qr.call, qr.directions(tested.matrix)
        mixing = inverse(triangular_factor(directions.mT)).mT
        is_regular = call.xp.max(call.xp.abs(mixing), axis=(-2, -1)) < tolerances.redundant_restrictions(call.eps)
        call.diagnostics.reject(
            ~is_regular & all_finite(directions),
            "the covariance is singular in the tested directions, because restrictions has redundant rows: drop them",
        )
        self._tested, self._mixing, self.directions = tested, mixing / lengths[..., None, :], mixing @ directions
        self.distance = (self._mixing @ column(tested.distance))[..., 0]
        """That of their estimates from the null."""

    def wald_statistic_or_nan(self, estimate: Estimate) -> Array:
        """Return the Wald statistic of a multiway covariance.

        If that is not positive definite it is NaN, with a warning.
        """
        call, covariance = estimate.call, estimate.contrast_covariance(self.directions)
        call.diagnostics.require_finite(covariance, 2)
        call.diagnostics.require_finite(self.distance, 1)
        statistic = call.diagnostics.with_batch_shape(self.wald_statistic_of(covariance), 0)
        call.diagnostics.warn_if(
            call.xp.isnan(statistic),
            0,
            lambda mask: (
                "the multiway covariance of the restrictions is not positive "
                f"definite{call.diagnostics.in_members(read(mask))}, so their test is NaN: test fewer, or cluster in "
                "one way"
            ),
        )
        return statistic

    def wald_statistic_of(self, covariance: Array) -> Array:
        """Return NaN where a covariance of the directions is not clearly positive definite."""
        xp, size = namespace(covariance), covariance.shape[-1]
        values = eigh(covariance)[0]
        is_definite = values[..., 0] > tolerances.singular_covariance(epsilon(values), size) * values[..., -1]
        root = inverse_root(covariance)
        return xp.where(is_definite, squared_norms((self.distance[..., None, :] @ root)[..., 0, :]), math.nan)

    def wald_statistic(self, estimate: Estimate, may_rest_on_unit_leverage: Array = None) -> Array:
        """Return the Wald statistic, and reject the members that have none."""
        call, xp, tested = estimate.call, estimate.call.xp, self._tested
        covariance, q = estimate.contrast_covariance(self.directions), tested.matrix.shape[-2]
        if call.diagnostics.can_read:
            # Beside each restriction, check the combination of them that has the least variance.
            least = eigh(covariance)[1][..., :1].mT
            checked = tested._replace(
                matrix=join([tested.matrix, least @ self._mixing @ tested.matrix], axis=-2),
                name_of=lambda index: tested.name_of(index) if index < q else "(a combination of them)",
            )
            unmixed = join([inverse(self._mixing), least], axis=-2)
            is_zero = checked.screen(estimate, row_dot(unmixed @ covariance, unmixed), may_rest_on_unit_leverage)
            call.diagnostics.reject(
                is_zero is not None and xp.any(is_zero, axis=-1),
                "the covariance is singular in the tested directions, because the fit is perfect or a variance is "
                "zero by construction: testing them one by one shows which, and note that G clusters support at "
                "most G − 1 restrictions",
            )
        size = xp.sqrt(xp.max(diagonal(covariance), axis=-1, keepdims=True))
        return wald_statistic(call, self.distance, covariance, size)
