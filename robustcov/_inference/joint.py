"""What the joint tests on a design share: well-conditioned restrictions, and the screening of their covariance."""

from collections.abc import Callable

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import eigh, inverse, row_dot, triangular_factor
from .._backend.ops import all_finite, column, diagonal, join
from .._covariance.trust import Units
from .._design.design import Design
from .hypothesis import Hypotheses
from .screening import untestable
from .wald import wald_statistic


def orthonormal(design: Design, tested: Hypotheses) -> tuple[Array, Array]:
    """Return the (q, q) matrix that turns the restrictions into ones with orthonormal directions, and those.

    They test the same hypothesis, and keep X's conditioning out of what follows.
    """
    xp, (directions, lengths) = design.call.xp, design.directions(tested.matrix)
    mixing = inverse(triangular_factor(directions.mT)).mT
    is_regular = xp.max(xp.abs(mixing), axis=(-2, -1)) < tolerances.redundant_restrictions(design.call.eps)
    design.diagnostics.reject(
        ~is_regular & all_finite(directions),
        "the covariance is singular in the tested directions, because restrictions has redundant rows: drop them",
    )
    return mixing / lengths[..., None, :], mixing @ directions


def screened_statistic(
    design: Design,
    residuals: Array,
    units: Units,
    tested: Hypotheses,
    mixing: Array,
    found: tuple[Array, Array],
    found_for: Callable[[Array], tuple[Array, Array]],
) -> Array:
    """Return the Wald statistic, and reject the members that have none.

    `found` is the covariance of the mixed restrictions, and a mask that is true where one may be blind.
    `found_for` gives both for other residuals.
    """
    call, xp, (covariance, is_suspect), q = design.call, design.call.xp, found, tested.matrix.shape[-2]
    if call.diagnostics.can_read:
        # Beside each restriction, screen the combination of them that has the least variance.
        least = eigh(covariance)[1][..., :1].mT
        screened = tested._replace(
            matrix=join([tested.matrix, least @ mixing @ tested.matrix], axis=-2),
            name_of=lambda index: tested.name_of(index) if index < q else "a combination",
        )
        unmixed = join([inverse(mixing), least], axis=-2)

        def std_errors(mixed: Array) -> Array:
            return xp.sqrt(xp.abs(row_dot(unmixed @ mixed, unmixed)))

        is_zero = untestable(
            design,
            residuals,
            units,
            screened,
            std_errors(covariance),
            lambda e: std_errors(found_for(e)[0]),
            is_suspect,
        )
        if is_zero is not None:
            call.diagnostics.reject(
                xp.any(is_zero, axis=-1),
                "the covariance is singular in the tested directions, because the fit is perfect or a variance is "
                "zero by construction: testing them one by one shows which, and note that G clusters support at "
                "most G − 1 restrictions",
            )
    size = xp.sqrt(xp.max(diagonal(covariance), axis=-1, keepdims=True))
    return wald_statistic(call, (mixing @ column(tested.distance))[..., 0], covariance, size)
