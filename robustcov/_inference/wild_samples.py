"""The samples of the wild bootstrap under a null, and their statistics (MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, namespace
from .._backend.groups import Groups
from .._backend.kernels import cross, detach, group_count, inverse_root, squared_norms
from .._backend.labellings import signed_crossings
from .._backend.ops import column, combine_pairwise, count, move_axis
from .._covariance.draws import Draws
from .._covariance.estimate import Estimate
from .._covariance.jackknife import JackknifeEstimate
from .._design.clustered_rows import ClusteredRows, sums_within
from .._design.design import LeastSquares
from .inversion import DrawnStatistics, without_rounding
from .wild_scores import inner_products, scores_of_draws


class Clustering(NamedTuple):
    """How a test clusters, and by what it draws. None stands for single rows."""

    ways: list[Any]
    units: Groups | None


class WildSamples:
    """Variant C draws the residuals of the fit under the null. S and B draw those of that fit without their own unit.

    C and S studentise with CR1S, and B with the jackknife. A factor that all terms share is left out.
    """

    def __init__(self, design: LeastSquares, clustering: Clustering, variant: str, directions: Array) -> None:
        """`directions`, (q, ..., k), are those that will be tested."""
        call, hat, (ways, units) = design.call, design.hat_matrix, clustering
        self._variant, self.is_multiway = variant, len(ways) > 1
        nesting: list[Any] = list(ways) if variant == "C" else [*ways, units]
        cells = None if any(groups is None for groups in nesting) else cross(call.like, nesting)
        whitened = design.weighting.whiten(design.residuals)
        rows = ClusteredRows(hat, hat.basis_within(cells), design.qr.rows(), [whitened], [*ways, units])
        self._rows = (
            rows.shortened_along(directions) if variant == "C" and directions.shape[0] == 1 else rows.shortened()
        )
        self._factors = self._factors_of_terms(design, ways) if self.is_multiway else [None]
        *ways, self._units = self._rows.labellings
        self._terms = [groups for _, groups in signed_crossings(call.like, ways)] if self.is_multiway else ways
        self.rows, self.width = self._rows.basis.shape[-2:]
        sizes = [self.rows if groups is None else groups.size for groups in (self._units, *ways)]
        self.n_units, self.elements_per_draw = sizes[0], max(*sizes, self.width)
        """The number of multipliers in a draw, and the memory that it takes for one contrast."""
        if self.is_multiway or ways[0] is not self._units:
            self.elements_per_draw = max(self.elements_per_draw, min(self.rows, self.n_units**2))

    def share_jackknife_with(self, estimate: Estimate) -> None:
        """Spare the one-way jackknife of variant B its own pass over the rows."""
        if isinstance(estimate, JackknifeEstimate) and len(estimate.ways) == 1:
            estimate.use_leave_out(self._rows.leave_out(self._terms[0]))

    def _factors_of_terms(self, design: LeastSquares, ways: Sequence[Groups]) -> list[Array]:
        call, factors = design.call, []
        for sign, groups in signed_crossings(call.like, ways):
            size = call.scalar(group_count(call.like, groups, design.weighting.weights))
            factors.append(sign * ((size - 1) / size if self._variant == "B" else size / (size - 1)))
        return factors

    def _signed_sum(self, products: Iterable[Array], core_ndim: int) -> Array:
        pairs = zip(self._factors, products, strict=True)
        return combine_pairwise(each if f is None else f[(..., *[None] * core_ndim)] * each for f, each in pairs)

    def _score_weights(self, a: Array) -> list[Array]:
        """Return, for each term, the vector whose sums with the residuals are its scores."""
        return [self._rows.left_out_residuals(a, groups) if self._variant == "B" else a for groups in self._terms]

    def _sample_products(self, vectors: Sequence[Array], residuals: Array) -> Array:
        pairs = zip(vectors, self._terms, strict=True)
        return self._signed_sum((inner_products(sums_within(a * residuals, groups)) for a, groups in pairs), 0)

    def _drawn(
        self, a: Array, vectors: Sequence[Array], residuals: Array, restrictions: Array, at_its_null: Array = None
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Return the function from multipliers to the draws' estimates, (L, ..., draws), and their covariances."""
        rows, units = self._rows, self._units
        u = residuals if self._variant == "C" else rows.left_out_residuals(residuals, units, restrictions)
        N = column(sums_within(detach(a * u), units))
        terms = [
            scores_of_draws(rows, groups, units, detach(vector), detach(u), at_its_null)
            for vector, groups in zip(vectors, self._terms, strict=True)
        ]
        return lambda drawn: ((drawn @ N)[..., 0], self._signed_sum((inner_products(term(drawn)) for term in terms), 1))

    def is_tie(self, drawn: Array) -> Array:
        """Mark the draws that treat all units alike. In variant C they give ±T at every null."""
        return namespace(drawn).all(drawn == drawn[:, :1], axis=-1) if self._variant == "C" else None

    def t_statistics(self, directions: Array, *, is_restricted: bool) -> "TStatistics":
        """Return the statistics of unit directions, (q, ..., k), as functions of their distance from the null."""
        xp, a, (e,) = namespace(directions), self._rows.along(directions), self._rows.columns
        vectors = self._score_weights(a[None, ...])
        scale = xp.sqrt(self._sample_products(vectors, e)[0, 0, ...])
        under_null = xp.stack(xp.broadcast_arrays(e / column(scale), a))
        at_its_null = detach(directions) if is_restricted else None
        estimates_of = self._drawn(a[None, ...], vectors, under_null, directions[..., None, :], at_its_null)

        def statistics(drawn: Array) -> DrawnStatistics:
            estimates, covariances = estimates_of(drawn)
            first, second, variance = estimates[0, ...], estimates[1, ...], _quadratic(covariances)
            numerator = first**2, 2 * first * second, second**2
            return DrawnStatistics(numerator, variance, self.is_tie(drawn), variance if self.is_multiway else None)

        sample = _quadratic(self._sample_products(vectors, under_null)) if is_restricted else [xp.ones_like(scale)]
        return TStatistics(scale, sample, statistics)

    def joint_p_value(self, directions: Array, distance: Array, draws: Draws) -> Array:
        """Test orthonormal directions, (q, ..., k), whose estimates lie at a distance, (q, ...), from the null."""
        xp, a, (e,) = namespace(directions), self._rows.along(directions), self._rows.columns
        vectors, under_null = self._score_weights(a), e + xp.sum(a * column(distance), axis=0)
        estimates_of = self._drawn(a, vectors, under_null[None, ...], move_axis(directions, 0, -2))
        sample = column(without_rounding(_wald(distance, self._sample_products(vectors, e)) ** 0.5) ** 2)

        def counts(drawn: Array) -> tuple[Array, Array]:
            wald, is_tie = _wald(*estimates_of(drawn)), self.is_tie(drawn)
            is_extreme = wald >= sample * (1 - tolerances.tied_statistics(epsilon(wald)))
            exists = xp.isfinite(wald)
            if is_tie is not None:
                is_extreme, exists = is_extreme | is_tie, exists | is_tie
            return count(is_extreme, wald), count(exists, wald)

        extreme, total = combine_pairwise(map(counts, draws))
        return extreme / total


class TStatistics(NamedTuple):
    scale: Array
    """The unit of τ, (q, ...); NaN where a multiway variance is negative."""
    sample_variance: Sequence[Array]
    statistics: Callable[[Array], DrawnStatistics]


def _quadratic(products: Array) -> list[Array]:
    return [products[0, 0, ...], 2 * products[0, 1, ...], products[1, 1, ...]]


def _wald(estimates: Array, covariances: Array) -> Array:
    """Return the statistic of estimates (q, ...) and covariances (q, q, ...); NaN unless those are definite."""
    root = inverse_root(detach(move_axis(move_axis(covariances, 0, -1), 0, -1)))
    return squared_norms((move_axis(detach(estimates), 0, -1)[..., None, :] @ root)[..., 0, :])
