"""The covariances and tests of a model that has X and residuals."""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array
from .._covariance import bootstrap, cluster, conley, ewc, hac, hc, jackknife, panel, pcse, weave
from .._data.arguments import Named
from .._data.messages import muting, warn_now
from .._data.options import choice, whole_number
from .._design.projection import TooManyLevels
from .._design.regression import Specification
from .._inference.long_run import default_bandwidth
from ..models._model import names_of, rows_of
from .compressed import TooManyCopies, without_frequencies
from .counts import Counts
from .plans import PLAIN, Outcome, Plan, accepted, check_options, plain_recipe
from .request import TERMS, Options, Request
from .result import TESTS, Inference, Recipe

COVARIANCES: dict[str, Callable[..., Array]] = {
    "hc": hc.vcov_hc,
    "cluster": cluster.vcov_cluster,
    "jackknife": jackknife.vcov_jackknife,
    "bootstrap": bootstrap.vcov_bootstrap,
    "hac": hac.vcov_hac,
    "newey_west": hac.vcov_newey_west,
    "ewc": ewc.vcov_ewc,
    "weave": weave.vcov_weave,
    "driscoll_kraay": panel.vcov_driscoll_kraay,
    "panel_hac": panel.vcov_panel_hac,
    "pcse": pcse.vcov_pcse,
    "conley": conley.vcov_conley,
}

_KINDS = {"hc": (hc.KINDS, "HC2", "HC1"), "cluster": (cluster.KINDS, "CR2", "CR1S")}
"""All kinds; the default, which has Satterthwaite's test; and the one that needs no leverage."""


def _plan_by_kind(family: str, options: Options, method: str | None) -> Plan:
    kinds, careful, usual = _KINDS[family]
    kind = choice("kind", options.get("kind", usual if method == "wild" else careful), kinds)
    if method == "wild":
        if kind != usual:
            raise ValueError(f'method="wild" has {usual} standard errors: leave out kind')
        return Plan(family, options | {"kind": kind}, method, "wild_bootstrap_test")
    is_default = "kind" not in options and method in (None, *PLAIN)
    fallback = Plan(family, options | {"kind": usual}, method or "t") if is_default else None
    if method is None:
        method = "satterthwaite" if kind == careful and not {"hat", "omega", "absorbed"} & options.keys() else "t"
    return Plan(family, options | {"kind": kind}, method, None if method in PLAIN else f"{family}_test", fallback)


def _plan_fixed_b(family: str, options: Options, counts: Counts) -> Plan:
    options = {"kernel": "bartlett"} | options | {"adjust": False}
    if family == "newey_west" and "lags" in options:
        options["bandwidth"] = whole_number("lags", options.pop("lags")) + 1
    if "bandwidth" not in options:
        options["bandwidth"] = default_bandwidth(counts.only_n())
    return Plan("hac", options, "fixed-b", "hac_test")


def _plan(request: Request, method: str | None, counts: Counts) -> Plan:
    family, options = request.family, request.options
    if family == "cluster" and len(counts.groups(options["groups"])) > 1:
        if method not in (None, *PLAIN):
            raise ValueError(f'method="{method}" is for one way of clustering: with several choose "t" or "normal"')
        return Plan(
            family, options | {"kind": choice("kind", options.get("kind", "CR1S"), cluster.KINDS)}, method or "t"
        )
    if family in _KINDS:
        return _plan_by_kind(family, options, method)
    if family == "bootstrap" and method not in (None, *PLAIN):
        return Plan(family, options | {"method": method}, "t")
    if method == "fixed-b":
        return _plan_fixed_b(family, options, counts)
    if method == "ewc" or (family, method) == ("ewc", None):
        return Plan("ewc", options, "ewc", "hac_test")
    return Plan(family, options, method or "t")


def _joint_test(plan: Plan, data: Options) -> tuple[str, Options] | None:
    """Return the joint version of a test on the design, with its arguments; None if there is none."""
    if plan.test == "hac_test":
        return "hac_wald_test", data | accepted(TESTS["hac_wald_test"], plan.options | {"method": plan.method})
    is_model_based = str(plan.options.get("variance", "model")).lower() == "model"
    if plan.method != "satterthwaite" or plan.options["kind"] not in ("HC2", "CR2") or not is_model_based:
        return None
    each_row = {} if "groups" in plan.options else {"groups": np.arange(rows_of(data["X"]))}
    return "cluster_wald_test", data | each_row | accepted(TESTS["cluster_wald_test"], plan.options)


def _followed(request: Request, plan: Plan, counts: Counts) -> Outcome:
    model, covariance = request.model, COVARIANCES[plan.family]
    if plan.test is None:
        check_options(plan, request.options, [covariance], [])
    elif plan.test == "hac_test":
        lags_became_bandwidth = request.family == "newey_west" and "lags" not in plan.options
        check_options(plan, request.options, [TESTS["hac_wald_test"]], ["lags"] if lags_became_bandwidth else [])
    else:
        check_options(plan, request.options, [TESTS[plan.test]], ["kind", "fix", "multiway"])
    data = {name: value for name in ("X", "residuals", *TERMS) if (value := getattr(model, name)) is not None}
    options = plan.options
    if "frequencies" in data and (plan.test or plan.family not in _KINDS):
        options, data = without_frequencies(options, data)
    named = data | {"X": Named(data["X"], names_of(model))}
    if plan.test is None:
        return Outcome(
            plan, covariance(**named, **options), plain_recipe(plan, counts), counts, request.sample.left_out
        )
    with muting():  # the test gives the same warnings
        vcov = covariance(**named, **accepted(covariance, options))
    test = plan.test, data | accepted(TESTS[plan.test], options | {"method": plan.method})
    recipe = Recipe(test=test, joint=_joint_test(plan._replace(options=options), data), method=plan.method)
    return Outcome(plan, vcov, recipe, counts, request.sample.left_out)


def on_design(request: Request, method: str | None, conclude: Callable[[Outcome], Inference]) -> Inference:
    """Return what `conclude` makes of the outcome, by a plainer plan if a default is past a limit."""
    counts = Counts(request.model.X, Specification(*[getattr(request.model, name) for name in TERMS]))
    plan = _plan(request, method, counts)
    try:
        return conclude(_followed(request, plan, counts))
    except (TooManyLevels, TooManyCopies) as error:
        if plan.fallback is None:
            raise
        warn_now(
            f"the table has {plan.fallback.options['kind']} instead of the default, because {str(error).split(':')[0]}"
        )
        return conclude(_followed(request, plan.fallback, counts))
