"""The covariances of a model that has only estimating functions and a bread."""

import contextlib
from collections.abc import Callable
from typing import Any

from .._backend.arrays import Array, namespace
from .._backend.linalg import without_negative_eigenvalues
from .._backend.ops import column, divide_or_zero
from .._covariance import cluster, conley, ewc, hac, hc, panel
from .._covariance.bandwidth import bandwidth_newey_west
from .._covariance.building_blocks import sandwich
from .._data.arguments import Named
from .._data.messages import muting
from .._data.options import choice, whole_number
from .._design.regression import Specification
from ..models._model import names_of
from ..models._scored import Scored, own_scores
from .counts import Counts
from .plans import PLAIN, Outcome, Plan, check_options, plain_recipe
from .request import Options, Request


def _meat_hc(estfun: Any, *, kind: str) -> Array:
    return hc.meat(estfun, adjust=kind == "HC1")


def _meat_newey_west(
    estfun: Any,
    *,
    lags: Any = None,
    prewhite: Any = None,
    adjust: bool = False,
    time: Any = None,
    time_step: Any = None,
) -> Array:
    prewhite = int(lags is None) if prewhite is None else prewhite
    if lags is None and time_step is not None:
        raise ValueError('time_step needs lags for a model without X: pass lags, or choose vcov="hac"')
    if lags is None:
        with muting():  # the meat gives the same ones
            lags = bandwidth_newey_west(estfun, prewhite=prewhite, time=time) // 1
    else:
        lags = whole_number("lags", lags)
    options = {"prewhite": prewhite, "adjust": adjust, "time": time, "time_step": time_step}
    return hac.meat_hac(estfun, kernel="bartlett", bandwidth=lags + 1, **options)


MEATS: dict[str, Callable[..., Array]] = {
    "hc": _meat_hc,
    "cluster": cluster.meat_cluster,
    "hac": hac.meat_hac,
    "newey_west": _meat_newey_west,
    "ewc": ewc.meat_ewc,
    "driscoll_kraay": panel.meat_driscoll_kraay,
    "panel_hac": panel.meat_panel_hac,
    "conley": conley.meat_conley,
    "opg": hc.vcov_opg,
}

_KINDS = {"hc": ("HC0", "HC1"), "cluster": ("CR1", "CR0", "CR1S")}
_WITH_N = ("HC1", "CR1S")


def _plan(family: str, options: Options, method: str | None, model: Scored) -> Plan:
    lack = "needs X and residuals, and this model has only estfun and bread"
    if family not in MEATS:
        raise ValueError(f'vcov="{family}" {lack}, which give {", ".join(MEATS)}')
    if method not in (None, *PLAIN) and (family, method) != ("ewc", "ewc"):
        raise ValueError(f'method="{method}" {lack}: choose "t" or "normal"')
    if family in _KINDS:
        kind = choice("kind", options.get("kind", _KINDS[family][0]), hc.KINDS if family == "hc" else cluster.KINDS)
        if kind not in _KINDS[family]:
            raise ValueError(f'kind="{kind}" {lack}, which give {", ".join(_KINDS[family])}')
        if kind in _WITH_N and model.frequencies is not None:
            raise ValueError(f'with frequencies, kind="{kind}" {lack}: choose "{_KINDS[family][0]}"')
        options = options | {"kind": kind}
    has_df = family in ("cluster", "ewc", "driscoll_kraay")
    return Plan(family, options, method if method in PLAIN else "t" if has_df else "normal")


def _covariance(plan: Plan, model: Scored, names: tuple[str, ...]) -> Array:
    estfun, rows, options = model.estfun, model.estfun.shape[-2], dict(plan.options)
    if model.frequencies is not None and plan.family != "cluster":  # each copy has a square of its own
        estfun = divide_or_zero(estfun, column(namespace(estfun).sqrt(model.frequencies)))
    fix = options.pop("fix", False)
    with muting("the variance is negative") if fix else contextlib.nullcontext():
        found = MEATS[plan.family](Named(estfun, names), **options)
        found = found if plan.family == "opg" else sandwich(Named(model.inverse * rows, names), found, rows)
    return without_negative_eigenvalues(found) if fix else found


def on_scores(request: Request, method: str | None) -> Outcome:
    if request.model.estfun is None:
        raise ValueError(f'vcov="{request.family}" needs the scores of a likelihood, and this model has no estfun')
    scores = own_scores(request.model)
    request = request.part(scores.rows)
    plan = _plan(request.family, request.options, method, scores)
    check_options(plan, request.options, [MEATS[plan.family]], ["fix"] if plan.family in ("cluster", "conley") else [])
    vcov = _covariance(plan, scores, names_of(request.model))
    counts = Counts(scores.estfun, Specification(frequencies=scores.frequencies))
    return Outcome(plan, vcov, plain_recipe(plan, counts), counts, request.sample.left_out)
