"""The hat matrix of a regression, in the forms that estimators and tests need. None of them is n x n."""

from collections.abc import Callable, Sequence
from typing import Protocol

from .._backend.arrays import Array
from .._backend.groups import Groups
from .._backend.kernels import gram
from .._backend.rows import Rows
from .qr import QR


class Basis(Rows, Protocol):
    """Columns B with BB' a hat matrix, formed row by row. Those of Q come first."""

    def take(self, index: Array, mask: Array = None) -> Array: ...


class HatMatrix:
    """QQ'. With fixed effects, `HatMatrixWithEffects` adds their part."""

    def __init__(self, qr: QR) -> None:
        self.qr, self.call = qr, qr.call

    def absorbed_rank(self, clusters: Sequence[Groups] = ()) -> Array:
        """Count the parameters beyond X's, without effects that are nested in one of some partitions."""
        return 0

    def of_effects(self) -> Array:
        """Return the part of each hat value that is not X's; None if there is none."""
        return None

    def values(self) -> Array:
        """Return the hat values. With frequencies, each is that of one of the equal rows."""
        own, effects = self.qr.hat_without_effects(), self.of_effects()
        return self.qr.weighting.divide_by_frequency(own if effects is None else own + effects)

    def basis_within(self, groups: Groups | None) -> Basis:
        """Return a basis of the hat matrix, without the effects that are nested in the groups."""
        return self.qr.rows()

    def basis_for_sampling_weights(self, groups: Groups) -> Basis:
        """Like `basis_within`, but a part is left out only if it projects alike with and without the weights."""
        return self.qr.rows()

    def less_nested_effects(self, columns: Array, groups: Groups | None) -> Array:
        """Project out of columns √w·v, (..., n, m), the part of the hat matrix that `basis_within` leaves out."""
        return columns

    def residuals(self, columns: Array) -> Array:
        """Return (I − H) times columns √w·v, (..., n, m)."""
        q = self.qr.q()
        return columns - q @ gram(q, columns)

    def may_rest_on_unit_leverage(self, partitions: Callable[[], Sequence[Groups] | None]) -> list[Array]:
        """Mark the coefficients that could rest on rows or groups fitted exactly, although the meat is regular.

        Without effects none can, so there is no mask.
        """
        return []
