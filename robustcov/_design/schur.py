"""The normal equations of further fixed effects, once the largest factor is removed by its group means.

With D₁ the dummies of the largest factor, D₂ those of the others and C = D₁'WD₂, their matrix is the Schur
complement S = D₂'WD₂ − C'·diag(1/Σw)·C. Labels and weights on the host make it a sparse matrix there.
Otherwise every product is a pass over the rows.
"""

from collections.abc import Callable
from typing import Protocol

from .._backend.arrays import Array
from .._backend.kernels import has_values, is_on_host, may_carry_gradient
from .dummies import Dummies, GroupMeans, InverseRoot
from .schur_by_passes import SchurByPasses
from .sparse_schur import SparseSchur


class Schur(Protocol):
    def multiply(self, coef: Array) -> Array:
        """Return S·coef."""

    def inverse_root(self) -> InverseRoot: ...

    def iterate(self, rhs: Array, tolerance: Array) -> Array:
        """Solve by conjugate gradients."""

    def row_forms(self) -> tuple[Array, Array]:
        """Return zᵢ'S⁺zᵢ, (..., n), for the rows z of D₂ less their group's mean, and its `leverage_error`."""

    def group_means(self, coef: Array) -> Callable[[Array], Array]:
        """Return the function from some groups of the largest factor to their means of D₂·coef."""


def schur_complement(largest: GroupMeans, others: Dummies) -> Schur:
    weights, factor = largest.weights, largest.factors[0]
    has_plain_weights = weights is None or (
        weights.ndim == 2 and has_values(weights) and is_on_host(weights) and not may_carry_gradient(weights)
    )
    if factor.is_on_host and has_plain_weights:
        return SparseSchur(largest, others)
    return SchurByPasses(largest, others)
