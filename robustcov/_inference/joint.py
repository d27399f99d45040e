"""The Wald statistic, from any covariance or from an estimate on a design."""

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import eigh, inverse, read, row_dot, triangular_factor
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
        "restrictions and those whose variance is zero, and note that G clusters support at most G − 1 of them",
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
    return call.diagnostics.with_batch_shape(row_dot((inverse(scaled) @ column(standardised))[..., 0], standardised), 0)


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
        return wald_statistic(call, (self._mixing @ column(tested.distance))[..., 0], covariance, size)
