"""The parts of a likelihood that another library computes, whose derivatives are checked before they are used."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.derivatives import Differentiator
from .._backend.kernels import sum_rows
from .._covariance.information import REFIT_WITHOUT, invert_information
from .._data.arguments import matrix
from .._data.call import validate_arrays
from .._design.qr import QR
from ._differentiable import from_loss
from ._parts import Parts, finish_likelihood
from ._smoothness import has_kink

_AGREEMENT = 1e-6
"""The part of a column of scores by which they may differ from finite differences, if both are right."""


class Likelihood(NamedTuple):
    """Functions of a NumPy vector of parameters."""

    rows: Callable[[Any], Any]
    """Each row's log-likelihood."""
    scores: Callable[[Any], Any]
    """Their gradients, as the library has them."""

    def parts(self, params: Any, names: Sequence[str], extra: int) -> Parts[Any]:
        """Differentiate the library's scores if they are right, and otherwise the log-likelihood twice.

        The `extra` last parameters have no regressor.
        """
        found, estfun = Differentiator(params, self.rows).jacobian(self.rows), self._own_scores(params)
        agree = np.shape(estfun) == found.shape and np.abs(estfun - found) <= _AGREEMENT * np.abs(found).max(axis=0)
        if not np.all(agree) or has_kink(self.rows, params, found):
            return from_loss(lambda at: -self.rows(at), params)
        call, (estfun,) = validate_arrays(matrix("estfun", estfun))
        call.name_columns(names, "the fit")
        # Inverting the Hessian amplifies its errors least in coordinates where the scores are orthonormal.
        basis = QR(call, estfun, name="the matrix of scores, at the fitted parameters,").to_coef
        call.diagnostics.report()
        derivatives = Differentiator(0 * params, lambda shift: self.rows(params + basis @ shift))
        hessian = derivatives.jacobian(lambda shift: sum_rows(self.scores(params + basis @ shift) @ basis))
        inverse = invert_information(
            call, -(hessian + hessian.T) / 2, "the Hessian", REFIT_WITHOUT, derivatives.precision
        )
        return finish_likelihood(call, Parts(estfun, call.n * basis @ inverse @ basis.T, None, None), extra=extra)

    def _own_scores(self, params: Any) -> Any:
        try:
            return self.scores(params * 1)
        except (AttributeError, NotImplementedError, TypeError):
            return None
