"""Panel-corrected standard errors (Beck and Katz 1995; Bailey and Katz 2011)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import tiling
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, constant, namespace, zeros
from .._backend.kernels import entry_point, gram, group_sizes, read
from .._backend.linalg import without_negative_eigenvalues
from .._backend.ops import blocks, column, combine_pairwise, count, per_matrix, symmetric
from .._backend.rows import Scores
from .._data.labels import Labels, checked_column, counted_groups
from .._data.panel import Panel, to_panel
from .._design.design import Design
from .._design.regression import Regression, Specification, regression
from .sandwich import Meat, checked, covariance, examine_sandwich
from .trust import POOLED

_REMEDY = "pass fix=True to vcov_pcse to set negative eigenvalues to zero"

Products = Callable[[Array, Array], Array]
"""From the residuals (..., N, T) and X (..., N, T, k) to Σ_t X_t'ΣX_t."""


def _side_by_side(x: Array) -> Array:
    """Turn (..., N, T, k) into (..., N, T·k)."""
    return namespace(x).reshape(x, (*x.shape[:-2], x.shape[-2] * x.shape[-1]))


def _stacked(wide: Array, k: int) -> Array:
    """Turn (..., m, T·k), one matrix a period side by side, into (..., m·T, k)."""
    return namespace(wide).reshape(wide, (*wide.shape[:-2], wide.shape[-2] * wide.shape[-1] // k, k))


def _casewise(panel: Panel) -> Products | None:
    """Take Σ from the periods in which every unit is present. None if there are known to be none."""
    call, n_units = panel.call, panel.units.size
    is_complete = constant(group_sizes(panel.periods) == n_units, call.like)
    usable = count(is_complete > 0, call.like)
    call.diagnostics.reject(
        usable == 0, "no period has every unit, so the casewise estimate does not exist: pass pairwise=True"
    )
    found = read(usable)
    if found == 0:
        return None
    if found is not None and found < call.n / n_units / 2:
        call.diagnostics.warn(
            f"only {found:.0f} periods have every unit, under half of the {call.n / n_units:.3g} rows a unit has "
            "on average: consider pairwise=True"
        )

    def products(e: Array, x: Array) -> Array:
        e, wide, k = e * is_complete, _side_by_side(x), x.shape[-1]
        if n_units > panel.periods.size:
            return gram(_stacked(gram(e, wide), k)) / usable
        return gram(_stacked(wide, k), _stacked(gram(e.mT) @ wide, k)) / usable

    return products


def _pairwise(panel: Panel) -> Products:
    """Take each entry of Σ from the periods that its two units share, in tiles."""
    xp, n_units, present = panel.call.xp, panel.units.size, panel.presence()

    def products(e: Array, x: Array) -> Array:
        wide, k, fewest = _side_by_side(x), x.shape[-1], []

        def of_tile(tile: slice) -> Array:
            # Σ is symmetric: take the tile's own square at half weight, and what lies to its right.
            rest, size = slice(tile.start, n_units), tile.stop - tile.start
            overlap = present[tile, :] @ present[rest, :].mT
            fewest.append(xp.min(overlap))
            sigma = e[..., tile, :] @ e[..., rest, :].mT / overlap
            mixed = 2 * (sigma @ wide[..., rest, :]) - sigma[..., :size] @ wide[..., tile, :]
            return gram(_stacked(wide[..., tile, :], k), _stacked(mixed, k))

        tiles = blocks(n_units, tiling.items_per_tile(n_units * math.prod(e.shape[:-2]), 2))
        total = combine_pairwise(of_tile(tile) for tile in tiles)
        panel.call.diagnostics.reject(xp.min(xp.stack(fewest)) == 0, lambda: _name_units_without_overlap(panel))
        return total

    return products


def _name_units_without_overlap(panel: Panel) -> str:
    present = read(panel.presence())
    for tile in blocks(len(present), tiling.items_per_tile(len(present))):
        for first, second in np.argwhere(present[tile] @ present.T == 0)[:1]:
            return (
                f"the units {panel.unit_name(tile.start + first)} and {panel.unit_name(second)} share no period, "
                "so the pairwise estimate does not exist: drop one of them, or call vcov_driscoll_kraay"
            )
    raise AssertionError("every pair of units overlaps")


def _pcse(design: Design, groups: Any, time: Any, pairwise: bool) -> Meat:
    """Return the sum Σ_t X_t'ΣX_t."""
    call = design.call
    panel = to_panel(call, groups, counted_groups(call, "time", checked_column(call, "time", time)))
    if panel.periods.size < 2:
        raise ValueError("time has only one period, and panel-corrected standard errors need many")
    products = _pairwise(panel) if pairwise and not panel.is_balanced else _casewise(panel)

    def meat(scores: Scores) -> Array:
        if products is None:
            return zeros((call.k, call.k), call.like) + math.nan
        e = panel.grid(Scores(column(design.whitened_residuals_of(scores))))[..., 0]
        x = panel.grid(scores.before_rotation()._replace(scale=design.root_weights))
        return scores.rotate_sum(symmetric(products(e, x)))

    return meat


@entry_point
def vcov_pcse(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels,
    time: Labels,
    *,
    pairwise: bool = False,
    weights: ArrayLike | None = None,
    fix: bool = False,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the covariance for a panel whose errors are correlated across units, but not over time.

    The meat is Σ_t X_t'ΣX_t / n, with Σ the units' contemporaneous covariance (Beck and Katz 1995).

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    groups : labels, (n,)
        Each row's unit. The panel may be unbalanced, and in any order.
    time : labels, (n,)
        Each row's period.
    pairwise : bool
        Estimate each entry of Σ from all periods that its two units share, instead of from the periods
        that have every unit. On an unbalanced panel this takes time in the square of the units.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    fix : bool
        Set negative eigenvalues, which a pairwise estimate can have, to zero.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_pcse([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[0.722]])
    """

    def estimate(part: Regression) -> Array:
        design = part.design()
        meat = _pcse(design, groups, time, pairwise)
        return covariance(design, part.residuals, meat, POOLED, None if fix else _REMEDY)

    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    result = fit.diagnostics.conclude(fit.on_present_rows(estimate))
    return without_negative_eigenvalues(result) if fix else result


@entry_point
def meat_pcse(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels,
    time: Labels,
    *,
    pairwise: bool = False,
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the meat of `vcov_pcse`.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    groups : labels, (n,)
        Each row's unit. The panel may be unbalanced, and in any order.
    time : labels, (n,)
        Each row's period.
    pairwise : bool
        Estimate each entry of Σ from all periods that its two units share, instead of from the periods
        that have every unit. On an unbalanced panel this takes time in the square of the units.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., k, k)
        The meat, for `sandwich`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_pcse([1] * 6, [1, 2, -3, 2, -1, -1], list("aaabbb"), [1, 2, 3, 1, 2, 3]).round(3)
    array([[4.333]])
    """

    def estimate(part: Regression) -> Array:
        design = part.design()
        meat = _pcse(design, groups, time, pairwise)
        examine_sandwich(design, part.residuals, meat, POOLED)
        return meat(design.estfun(part.residuals)) / per_matrix(design.n)

    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    return fit.diagnostics.conclude(checked(fit.diagnostics, fit.on_present_rows(estimate), _REMEDY))
