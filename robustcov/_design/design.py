"""A design: the weighted columns that a fit projects on, as an orthonormal basis Q with √w·X = QR."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from .._backend.arrays import Array, eye, namespace
from .._backend.groups import Groups
from .._backend.kernels import detach, gram, map_rows, reduce_rows, squared_norms
from .._backend.ops import column, divide_or_zero, maybe_matmul, maybe_multiply, per_matrix, transpose
from .._backend.products import predict, project, scaled_gram
from .._backend.rows import Rows, Scores
from .._data.call import Call
from .._data.messages import located
from .factorisation import NO_EXTRA_COLUMNS, ExtraColumns, factorise
from .weighting import Weighting, residual_df, root_of_weights


class Basis(Rows, Protocol):
    """Columns B with BB' a hat matrix, formed row by row. Those of Q come first."""

    def take(self, index: Array, mask: Array = None) -> Array: ...


class Blocks(NamedTuple):
    """A part of the hat matrix that has the block √(pᵢpⱼ) for each group."""

    groups: Groups
    shares: Array
    """p, (..., n)."""


class Absorbed(Protocol):
    """Columns of the regression that were projected out of X, and whose coefficients nobody asks for."""

    @property
    def rank(self) -> Array: ...

    def rank_beside(self, ways: Sequence[Groups]) -> Array: ...

    def hat(self) -> Array: ...

    def are_nested(self, groups: Groups | None) -> bool: ...

    def basis_within(self, own: Scores, groups: Groups | None) -> Basis: ...

    def basis_for_sampling(self, own: Scores, groups: Groups, weights: Array) -> Basis: ...

    def basis_beside_blocks(self, own: Scores) -> tuple[Basis, Blocks]: ...

    def may_be_blind(self, design: "Design", ways: Sequence[Groups] | None, directions: Array) -> Array: ...


class FirstStage(NamedTuple):
    design: "Design"
    """That of the instruments."""
    structural: Array
    """X itself, which the residuals come from."""


class Regressors(NamedTuple):
    """Columns that were computed from the caller's."""

    values: Array
    name: str = "X"
    noise: Array = None
    """For each column, the norm at or below which it is the rounding errors of that computation."""
    cause: str = ""
    """What it means if columns, "{}", have no more than that of their own."""
    first_stage: FirstStage | None = None


def _basis_rows(x: Array, root: Array, preconditioner: Array, rotation: Array) -> Array:
    return maybe_multiply(maybe_matmul(maybe_matmul(x, preconditioner), rotation), root)


def _hat_values(x: Array, root: Array, preconditioner: Array, rotation: Array) -> Array:
    return squared_norms(_basis_rows(x, root, preconditioner, rotation))[..., None]


FactorsOfHat: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def _gram_by_leverage(
    factors_of: FactorsOfHat, x: Array, root: Array, absorbed: Array, copies: Array, scale: Array, *small: Array
) -> tuple[Array, Array]:
    preconditioner, rotation, basis, constant = small
    hat = _hat_values(x, root, preconditioner, rotation)
    hat = hat if absorbed is None else hat + absorbed
    factors, gaps = factors_of((hat if copies is None else divide_or_zero(hat, copies))[..., 0], constant)
    return scaled_gram(x, scale * column(factors), basis), namespace(x).min(detach(gaps), axis=-1, keepdims=True)


def _add_and_least(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], namespace(a[1]).minimum(a[1], b[1])


def _fitted_values(x: Array, preconditioner: Array, solution: Array) -> Array:
    return predict(maybe_matmul(x, preconditioner), solution)


def _moments(x: Array, v: Array, weights: Array, preconditioner: Array) -> Array:
    x, v = maybe_matmul(x, preconditioner), maybe_multiply(v, weights)
    return project(x, v) if v.shape[-1] == 1 else gram(x, v)


class Design:
    """The columns of a tall matrix, which `name` stands for in messages. Estimators see only what is public here.

    `for_leverage` asks for a Q that is orthonormal to rounding, as 1 − h and residuals need. The `extra`,
    such as y or the residuals, are multiplied with X in the same pass.
    """

    def __init__(
        self,
        call: Call,
        X: Array,
        weights: Array = None,
        *,
        name: str = "X",
        frequencies: Array = None,
        extra: ExtraColumns = NO_EXTRA_COLUMNS,
        for_leverage: bool = False,
        absorbed: Absorbed | None = None,
        first_stage: FirstStage | None = None,
    ) -> None:
        self.call, self.diagnostics, self.weights, self.frequencies = call, call.diagnostics, weights, frequencies
        self.root_weights = root_of_weights(column(weights))
        """A column, or None."""
        self.n = Weighting(weights, frequencies).rows(call)
        self._absorbed, self.first_stage = absorbed, first_stage
        self.df = self.df_beside(0)
        self._X, self._factors = X, factorise(call, name, X, self.root_weights, extra, for_leverage=for_leverage)
        self._structural = X if first_stage is None else first_stage.structural
        self.to_coef = maybe_matmul(self._factors.preconditioner, self._factors.rotation)
        """R⁻¹, which takes coordinates in Q to coefficients."""

    @classmethod
    def of(
        cls,
        call: Call,
        X: Regressors,
        weighting: Weighting,
        extra: ExtraColumns = NO_EXTRA_COLUMNS,
        *,
        absorbed: Absorbed | None,
        for_leverage: bool,
    ) -> "Design":
        """Factorise computed columns, and reject those that are rounding errors, alone or beside the others."""
        design = cls(
            call,
            X.values,
            weighting.weights,
            name=X.name,
            frequencies=weighting.frequencies,
            extra=extra,
            for_leverage=for_leverage,
            absorbed=absorbed,
            first_stage=X.first_stage,
        )
        if X.noise is not None:
            is_empty = call.xp.sqrt(design.column_squares) <= X.noise
            is_lost = is_empty | (squared_norms(column(X.noise) * detach(design.to_coef)) >= 1)
            call.diagnostics.reject_first(
                call.xp.any(is_lost, axis=-1), lambda: X.cause.format(located(is_lost, "column", call.column_name))
            )
        return design

    # Counts

    @property
    def parameters(self) -> Array:
        """The rank of the hat matrix."""
        return self.call.k + (0 if self._absorbed is None else self._absorbed.rank)

    def df_beside(self, absorbed: int, clusters: Sequence[Groups] = ()) -> Array:
        """Return n less the parameters, and less more that were projected out beforehand.

        Effects that are nested in one of the partitions into `clusters` do not count.
        """
        if self._absorbed is None:
            return residual_df(self.call, self.n, absorbed)
        rank = self._absorbed.rank_beside(clusters) if clusters else self._absorbed.rank
        return residual_df(self.call, self.n, absorbed + rank)

    # What rode along

    @property
    def projection(self) -> Array:
        """Q'√w times the response, (..., k, 1)."""
        return self._factors.projection

    @property
    def response_squares(self) -> Array:
        """The weighted sum of the response's squares."""
        return self._factors.total_squares

    @property
    def column_squares(self) -> Array:
        """The diagonal of X'WX."""
        return self._factors.column_squares

    @property
    def scaled_gram(self) -> Array:
        """The Gram matrix, in the coordinates of Q, of the rows times the extra' scale; None if there was none."""
        return self._factors.scaled_gram

    # Contrasts

    def directions(self, contrasts: Array) -> tuple[Array, Array]:
        """Return unit vectors t, (..., q, k), and lengths, (..., q), with X(X'X)⁻¹c = length · Qt for each contrast."""
        xp, directions = self.call.xp, contrasts @ self.to_coef
        largest = xp.max(xp.abs(detach(directions)), axis=-1, keepdims=True)  # the squares could overflow
        lengths = xp.sqrt(squared_norms(directions / largest)) * largest[..., 0]
        return directions / column(lengths), lengths

    def condition(self, contrasts: Array) -> Array:
        """Return the factor, (..., q), by which each contrast's X(X'X)⁻¹c amplifies the rounding errors of X."""
        xp = self.call.xp
        sizes = column(xp.sqrt(self.column_squares)) * self.to_coef
        return detach(xp.sum(xp.abs(self.directions(contrasts)[0] @ sizes.mT), axis=-1))

    def unscaled_covariance(self) -> Array:
        """Return (X'WX)⁻¹."""
        return gram(transpose(self.to_coef))

    def bread(self) -> Array:
        return per_matrix(self.n) * self.unscaled_covariance()

    # Scores

    def estfun(self, residuals: Array) -> Scores:
        """Return wᵢ·eᵢ·xᵢ."""
        return Scores(self._X, column(maybe_multiply(residuals, self.weights)))

    def scores(self, residuals: Array) -> Scores:
        """Return the estimating functions in the coordinates of Q."""
        return Scores(self._X, column(maybe_multiply(residuals, self.weights)), *self._factors[:2])

    def influence(self, residuals: Array) -> Scores:
        """Return each row's influence on the coefficients, (X'WX)⁻¹·wᵢ·eᵢ·xᵢ."""
        return self.scores(residuals)._replace(transform=transpose(self.to_coef))

    def whiten(self, residuals: Array) -> Array:
        """Return √w·e."""
        return residuals if self.root_weights is None else residuals * self.root_weights[..., 0]

    def per_copy(self, values: Array) -> Array:
        """Share out a value for each row, (..., n), among the equal rows that it stands for."""
        return values if self.frequencies is None else divide_or_zero(values, self.frequencies)

    def copy_scale(self) -> Array:
        """Return the column 1/√f, which leaves f and not f² in a row's square; None without frequencies."""
        if self.frequencies is None:
            return None
        return column(root_of_weights(self.per_copy(self.call.xp.ones_like(self.frequencies))))

    def whitened_residuals_of(self, scores: Scores) -> Array:
        """Return the √w·e from which this design made scores."""
        return (scores.scale if self.root_weights is None else divide_or_zero(scores.scale, self.root_weights))[..., 0]

    # Fits

    def project(self, columns: Array) -> Array:
        """Return Q'√w times some columns, (..., k, m)."""
        moments = reduce_rows([self._X, columns, column(self.weights)], _moments, [self._factors.preconditioner])
        return transpose(maybe_matmul(transpose(moments), self._factors.rotation))

    def fitted(self, coordinates: Array) -> Array:
        """Return X times the coefficients, (..., n, m), that have these coordinates in Q, (..., k, m)."""
        small = [self._factors.preconditioner, maybe_matmul(self._factors.rotation, coordinates)]
        return map_rows([self._structural], _fitted_values, small)

    def predicted(self, coef: Array) -> Array:
        """Return X·coef."""
        return map_rows([self._structural], predict, [column(coef)])[..., 0]

    # Leverage

    def basis_rows(self) -> Scores:
        """Return Q, to be formed block by block."""
        return Scores(self._X, self.root_weights, *self._factors[:2])

    def basis(self) -> Array:
        """Return all of Q."""
        return map_rows([self._X, self.root_weights], _basis_rows, self._factors[:2])

    def structural_basis(self) -> Array:
        """Return √w·X·R⁻¹. Without instruments it is Q."""
        return map_rows([self._structural, self.root_weights], _basis_rows, self._factors[:2])

    def own_hat(self) -> Array:
        """Return the diagonal of QQ'."""
        return map_rows([self._X, self.root_weights], _hat_values, self._factors[:2])[..., 0]

    def hat(self) -> Array:
        """Return the hat values, each of one copy of its row."""
        return self.per_copy(self.own_hat() if self._absorbed is None else self.own_hat() + self._absorbed.hat())

    def gram_by_leverage(self, factors_of: FactorsOfHat, constant: Array) -> Callable[[Scores], tuple[Array, Array]]:
        """Return a function that sums products of scores, each scaled by a function of its hat value and a constant.

        It finds the hat values in the same pass, and also gives the least of the gaps that `factors_of` returns.
        """
        tall = [self._X, self.root_weights, None if self._absorbed is None else column(self._absorbed.hat())]

        def gram_and_gap(scores: Scores) -> tuple[Array, Array]:
            rows = scores.before_rotation()
            total, gap = reduce_rows(
                [*tall, column(self.frequencies), rows.scale],
                functools.partial(_gram_by_leverage, factors_of),
                [*self._factors[:2], rows.basis, constant],
                _add_and_least,
            )
            return scores.rotate_sum(total), gap

        return gram_and_gap

    def basis_within(self, groups: Groups | None) -> Basis:
        """Return a basis of the hat matrix, less any part that lies within single groups."""
        return self.basis_rows() if self._absorbed is None else self._absorbed.basis_within(self.basis_rows(), groups)

    def basis_for_sampling(self, groups: Groups) -> Basis:
        """Like `basis_within`, but a part is left out only if it projects alike with and without the weights."""
        own = self.basis_rows()
        return (
            own
            if self._absorbed is None
            else self._absorbed.basis_for_sampling(own, groups, self.per_copy(self.weights))
        )

    def basis_beside_blocks(self) -> tuple[Basis, Blocks | None]:
        """Return the hat matrix as a narrow basis and blocks of rank one."""
        own = self.basis_rows()
        return (own, None) if self._absorbed is None else self._absorbed.basis_beside_blocks(own)

    def can_drop_groups(self, groups: Groups | None) -> bool:
        """Whether dropping or repeating whole groups leaves the columns as they are."""
        return self._absorbed is None or self._absorbed.are_nested(groups)

    def may_be_blind(self, partitions: Callable[[], Sequence[Groups] | None]) -> Array:
        """Mark the coefficients that could be blind although the meat is regular; None if none could."""
        if self._absorbed is None:
            return None
        directions = self.directions(eye(self.call.k, self.to_coef))[0]
        return self._absorbed.may_be_blind(self, partitions(), detach(directions))
