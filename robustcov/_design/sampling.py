"""CR2 and the law of a cluster variance when errors have equal variance on the unscaled data, whatever the weights.

With Z = X·R⁻¹ and U = WZ, the residuals' covariance is (I − ZU')(I − ZU')' = I − VV' + YY', where V is an
orthonormal basis of U, and Y = Z·V'U − V. So a cluster's block is I less a signed product of 2k columns.
"""

from typing import NamedTuple

from .._backend.arrays import Array, constant, eye, take
from .._backend.groups import Groups
from .._backend.kernels import detach, gram, inverse_root, reduce_windows, squared_norms
from .._backend.ops import column, divide_or_zero, join, maybe_matmul, pad_columns, take_rows
from .._backend.rows import Scores
from .design import Basis, Design
from .leverage import Adjusted, Request, adjust, adjust_basis, pairwise_dot
from .weighting import root_of_weights


class _Signed(NamedTuple):
    """[V, Y], from an orthonormal basis Q = √w·Z of the fit."""

    basis: Basis
    root: Array
    """√w, a column."""
    to_v: Array = None
    """With U'U = T'T it is T⁻¹. While it is None, the rows are those of U."""
    to_y: Array = None
    """T'."""

    @property
    def values(self) -> Array:
        return self.basis.values

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.basis.shape[:-1], self.basis.shape[-1] * (1 if self.to_v is None else 2))

    def block(self, rows: slice, /) -> Array:
        return self._form(self.basis.block(rows), self.root[..., rows, :])

    def take(self, index: Array, mask: Array = None) -> Array:
        return self._form(self.basis.take(index, mask), take_rows(self.root, index))

    def _form(self, q: Array, root: Array) -> Array:
        v = maybe_matmul(q, self.to_v) * root
        return v if self.to_v is None else join([v, divide_or_zero(maybe_matmul(q, self.to_y), root) - v], axis=-1)


class _Unscaled:
    """A design's regression as the identity working model sees it."""

    def __init__(self, design: Design, whitened: Array, groups: Groups) -> None:
        weights = design.per_copy(design.weights)
        root = root_of_weights(column(weights / design.call.xp.max(detach(weights), axis=-1, keepdims=True)))
        rows = _Signed(design.basis_for_sampling(groups), root)
        crossed = reduce_windows(rows, gram, 0)
        if not isinstance(rows.basis, Scores):  # dummies that depend on others leave directions without rows
            crossed = crossed + eye(rows.shape[-1], root) - detach(reduce_windows(rows.basis, gram, 0))
        to_v = inverse_root(crossed)
        self._design, self._whitened, self._groups, self.width = design, whitened, groups, rows.shape[-1]
        self._rows = rows._replace(to_v=to_v, to_y=crossed @ to_v)

    def coordinates(self, directions: Array) -> Array:
        """Return those in [V, Y] of U·t, for directions t."""
        return pad_columns(pad_columns(directions, self.width) @ self._rows.to_y, 2 * self.width)

    def with_power(self, request: Request) -> Adjusted:
        """Apply a power of each cluster's block of the residuals' covariance."""
        rows, m = self._rows, self.width
        directions = None if request.directions is None else self.coordinates(request.directions)
        request = request._replace(directions=directions, signs=constant([1.0] * m + [-1.0] * m, rows.root))
        found = adjust_basis(
            self._design, rows, divide_or_zero(self._whitened, rows.root[..., 0]), self._groups, request
        )
        return found._replace(scores=found.scores[..., :m] @ rows.to_y.mT)

    def leaving_out(self, request: Request) -> Adjusted:
        """CR3 is the same under any working model. Its a_g is U_g·c, where c = (I − P_g)⁻¹t = t + P_g·c."""
        xp, t = self._design.call.xp, pad_columns(request.directions, self.width)
        found = adjust_basis(
            self._design, self._rows.basis, self._whitened, self._groups, request._replace(directions=t)
        )
        each = self.with_power(Request(0, eye(self.width, t), pairwise_dot))
        same_order = take(xp.argsort(each.clusters), xp.argsort(xp.argsort(found.clusters)))
        c = t[..., None, :, :] + found.loadings
        norms = request.inner(c @ take(each.norms, same_order, axis=-3), c)
        return found._replace(loadings=c @ take(each.loadings, same_order, axis=-3), norms=norms)


def adjust_unscaled(design: Design, whitened: Array, groups: Groups, request: Request) -> Adjusted:
    """Like `adjust`, under the identity working model. It changes the scores of CR2, and the law of every kind."""
    if design.weights is None or (request.power != -0.5 and request.directions is None):
        return adjust(design, whitened, groups, request)
    model, k = _Unscaled(design, whitened, groups), design.call.k
    if request.directions is None:
        found = model.with_power(request)
        return found._replace(scores=found.scores[..., :k])
    # The law is that of directions whose estimates have the variance one.
    request = request._replace(
        directions=request.directions / column(squared_norms(model.coordinates(request.directions)) ** 0.5)
    )
    found = model.leaving_out(request) if request.power == -1 else model.with_power(request)
    return found._replace(
        scores=found.scores[..., :k],
        gaps=found.gaps if request.power else 0 * found.gaps,  # without a power, any cluster may be singular
        loadings=found.loadings[..., : model.width],
        additions=found.loadings[..., model.width :],
    )
