"""Panel-corrected standard errors (Beck and Katz 1995; Bailey and Katz 2011)."""

import math

import numpy as np

from .._array.backend import Array, ArrayLike, read
from .._array.inputs import Inputs
from .._array.labels import checked_column
from .._array.messages import quiet
from .._array.ops import TILE, blocks, column, count, each, gram, symmetric
from .._array.panel import Panel, to_panel
from .._array.presence import on_present_rows
from .._array.rows import Scores
from .._array.timeline import static_groups
from .._design import Design
from .parts import finish_indefinite


def _stacked(wide: Array, k: int, inputs: Inputs) -> Array:
    """Turn (..., m, T·k), one matrix a period side by side, into (..., m·T, k)."""
    return inputs.xp.reshape(wide, (*wide.shape[:-2], wide.shape[-2] * wide.shape[-1] // k, k))


def _casewise(panel: Panel, x: Array, e: Array, k: int) -> Array:
    """Return Σ_t X_t'ΣX_t, with Σ from the periods in which every unit is present."""
    inputs, (n_units, n_periods) = panel.inputs, e.shape[-2:]
    complete = inputs.xp.all(panel.presence() > 0, axis=0)
    usable = count(complete, e)
    inputs.reject(usable == 0, "no period has every unit, so the casewise estimate does not exist: pass pairwise=True")
    found = read(usable)
    if found is not None and 0 < found < inputs.n / n_units / 2:
        inputs.caution(
            f"only {found:.0f} periods have every unit, under half of the {inputs.n / n_units:.3g} rows a unit has "
            "on average: consider pairwise=True"
        )
    e = e * inputs.xp.astype(complete, e.dtype)
    if n_units > n_periods:
        return gram(_stacked(e.mT @ x, k, inputs)) / usable
    return gram(_stacked(x, k, inputs), _stacked((e @ e.mT) @ x, k, inputs)) / usable


def _pairwise(panel: Panel, x: Array, e: Array, k: int) -> Array:
    """Return Σ_t X_t'ΣX_t, with each entry of Σ from the periods that its two units share, in tiles."""
    inputs, n_units = panel.inputs, e.shape[-2]
    xp, present = inputs.xp, panel.presence()
    total, fewest = 0, []
    for tile in blocks(n_units, 2 * TILE // max(n_units * math.prod(e.shape[:-2]), 1)):
        # Σ is symmetric: take the tile's own square at half weight, and what lies to its right.
        rest, size = slice(tile.start, n_units), tile.stop - tile.start
        overlap = present[tile, :] @ present[rest, :].mT
        fewest.append(xp.min(overlap))
        sigma = e[..., tile, :] @ e[..., rest, :].mT / overlap
        mixed = 2 * (sigma @ x[..., rest, :]) - sigma[..., :size] @ x[..., tile, :]
        total = total + gram(_stacked(x[..., tile, :], k, inputs), _stacked(mixed, k, inputs))
    inputs.reject(xp.min(xp.stack(fewest)) == 0, lambda: _name_strangers(panel))
    return total


def _name_strangers(panel: Panel) -> str:
    present = read(panel.presence())
    for tile in blocks(len(present), TILE // len(present)):
        for first, second in np.argwhere(present[tile] @ present.T == 0)[:1]:
            return (
                f"the units {panel.unit_name(tile.start + first)} and {panel.unit_name(second)} share no period, "
                "so the pairwise estimate does not exist: drop one of them, or call vcov_driscoll_kraay"
            )
    raise AssertionError("every pair of units overlaps")


def _estimate(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike,
    pairwise: bool,
    weights: ArrayLike,
    *,
    fix: bool = False,
    as_meat: bool = False,
) -> Array:
    def estimate(part: Inputs) -> Array:
        design = Design(part)
        panel = to_panel(part, groups, static_groups(part, checked_column(part, "time", time), "time"))
        if panel.periods.size < 2:
            raise ValueError("time has only one period, and panel-corrected standard errors need many")
        e = panel.grid(Scores(column(part["residuals"]), design.root))[..., 0]
        x = panel.grid(Scores(design.X, design.root, None if as_meat else design.coarse))
        x = part.xp.reshape(x, (*x.shape[:-2], x.shape[-2] * part.k))
        balanced = part.n == panel.cells.size
        total = (_pairwise if pairwise and not balanced else _casewise)(panel, x, e, part.k)
        return symmetric(total) / each(design.n) if as_meat else design.covariance(total)

    inputs = Inputs(X=X, residuals=residuals, weights=weights)
    remedy = "pass fix=True to vcov_pcse to set negative eigenvalues to zero"
    return finish_indefinite(inputs, on_present_rows(inputs, estimate), remedy, fix=fix)


@quiet
def vcov_pcse(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike,
    *,
    pairwise: bool = False,
    weights: ArrayLike | None = None,
    fix: bool = False,
) -> Array:
    """Return the covariance for a panel whose errors are correlated across units, but not over time.

    The meat is Σ_t X_t'ΣX_t / n, with Σ the units' contemporaneous covariance (Beck and Katz 1995).

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    groups, time : labels, (n,)
        The unit and period of each row, in any order. The panel may be unbalanced.
    pairwise : bool
        Estimate each entry of Σ from all periods that its two units share, instead of from the periods
        that have every unit. On an unbalanced panel this takes time in the square of the units.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    fix : bool
        Set negative eigenvalues, which a pairwise estimate can have, to zero.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_pcse([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[0.722]])
    """
    return _estimate(X, residuals, groups, time, pairwise, weights, fix=fix)


@quiet
def meat_pcse(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike,
    *,
    pairwise: bool = False,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the meat, (..., k, k), of `vcov_pcse`, whose arguments it takes.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_pcse([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[4.333]])
    """
    return _estimate(X, residuals, groups, time, pairwise, weights, as_meat=True)
