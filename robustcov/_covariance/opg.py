"""The outer-product covariance, which has no bread."""

import dataclasses

from .._backend.arrays import Array, ArrayT, HostData
from .._backend.kernels import entry_point
from .._backend.ops import per_matrix
from .._backend.products import score_gram
from .._design.design import Needs
from .._design.given_scores import GivenScores, given_scores
from .._design.qr import QR
from .._design.weighting import Weighting
from .estimate import Estimate
from .estimator import Estimator, covariance_of


@dataclasses.dataclass(frozen=True)
class OPG(Estimator):
    adjust: bool = False

    takes_regression, takes_frequencies = False, True

    @property
    def needs(self) -> Needs:
        return Needs(all_rows=False, only_present_rows=False)

    def bind(self, design: GivenScores) -> Estimate:
        factor = design.weighting.n / design.df if self.adjust else 1
        return _InverseOfSum(design, factor)


class _InverseOfSum(Estimate):
    def __init__(self, design: GivenScores, factor: Array) -> None:
        super().__init__(design, score_gram, title="Outer-product (OPG)", df=design.df)
        root = design.weighting.inverse_root_of_frequency()
        weighting = Weighting(design.call, None if root is None else root[..., 0] ** 2)
        inverse = QR(design.call, design.scores.values, weighting, name="estfun").unscaled_covariance()
        self._covariance = self._checked(per_matrix(factor) * inverse)


@entry_point
def vcov_opg(estfun: ArrayT | HostData, *, adjust: bool = False) -> ArrayT:
    """Return the outer-product covariance (ψ'ψ)⁻¹, for a correctly specified likelihood with no Hessian.

    Parameters
    ----------
    estfun : array, (..., n, k)
        The scores of the log-likelihood.
    adjust : bool
        Multiply by n / (n − k).

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_opg([[1, 2], [-1, 0], [0, -2], [0, 0]]).round(3)
    array([[ 0.667, -0.167],
           [-0.167,  0.167]])
    """
    return covariance_of(OPG(adjust), given_scores(estfun))
