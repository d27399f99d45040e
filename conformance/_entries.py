"""One entry for each public function of robustcov.

Required arguments, and `weights` and `contrast`, are filled in by name. The expected value comes from
the formula of the same name in `_dense`, and from the cases of that name in `known_answers.json`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from array_api_compat import array_namespace

import robustcov

from . import _samples as samples
from ._problems import Data


def _never(_: Data) -> bool:
    return False


def _always(_: Data) -> bool:
    return True


def _without_leverage(given: Data) -> bool:
    return given.get("kind") not in ("CR2", "CR3")


def _with_fixed_lags(given: Data) -> bool:
    fixed = "lags" in given or "lag_weights" in given or not isinstance(given.get("bandwidth", "andrews"), str)
    return fixed and not given.get("prewhite")


class Entry(NamedTuple):
    name: str
    result: str = "free"
    """How a result that is not a named tuple has the units of X: a key of `_arguments.KINDS`."""
    options: Sequence[Sequence[Data]] = ()
    """Lists of alternatives. An example takes one from each list."""
    sample: Callable[[Data, Data], Data] | None = None
    """Arguments beyond those filled in by name."""
    call: Callable[..., Any] | None = None
    """Makes the call, where the function does not take arrays."""
    definite: bool = False
    """Whether the result is positive semi-definite, unless the options say otherwise."""
    on_dask: Callable[[Data], bool] = _never
    """Whether a call with these arguments must work on Dask arrays. If not, it must refuse them."""
    batches: bool = True
    terms: Sequence[Data] = ({},)
    """Alternatives for fixed effects and instruments, of which the first is the default. They override options."""
    digits: float = 16
    """The method's own accuracy, where it interpolates, integrates, differentiates or starts from another's fit."""

    def works_on_dask(self, given: Data) -> bool:
        return self.on_dask(given) and "fixed_effects" not in given


def one_of(**option: Sequence[Any]) -> list[Data]:
    ((name, values),) = option.items()
    return [{name: value} for value in values]


def _poisson_loss(function: Any, X: Any, y: Any, params: Any) -> Any:
    def loss(b: Any) -> Any:
        eta = (X @ b[..., None])[..., 0]
        return array_namespace(eta).exp(eta) - y * eta

    return function(loss, params)


def _instrumental(function: Any, X: Any, instruments: Any, y: Any, params: Any) -> Any:
    return function(lambda b: instruments * (y[..., None] - X @ b[..., None]), params)


def _statsmodels_fit(function: Any, X: Any, y: Any) -> Any:
    from statsmodels.regression.linear_model import OLS

    return function(OLS(y, X).fit(cov_type="HC1"))


def _model(X: Any, residuals: Any, coef: Any, weights: Any = None) -> Any:
    return robustcov.models.Model(coef=coef, X=X, residuals=residuals, weights=weights)


def _inferred(function: Any, groups: Any, contrast: Any, kind: str, **fit: Any) -> Any:
    return function(_model(**fit), "cluster", groups=groups, kind=kind).test(contrast)


def _extracted(function: Any, X: Any, y: Any) -> Any:
    model = function(robustcov.least_squares(X, y), X)
    return {"coef": model.coef, "residuals": model.residuals}


def _stacked(function: Any, X: Any, residuals: Any, coef: Any) -> Any:
    """The second model has twice the outcome. Return the part of the result that is its own."""
    k, model = X.shape[-1], function(_model(X, residuals, coef), _model(X, 2 * residuals, 2 * coef))
    return {"estfun": model.estfun[..., k:], "bread": model.bread[..., k:, k:]}


def _of_cubes(function: Any, coef: Any, vcov: Any) -> Any:
    """The function is cubic, in the units of the coefficients."""
    estimate, covariance = function(lambda b: b * (b / coef) ** 2, coef, vcov)
    return {"estimate": estimate / coef, "vcov": covariance}


_KERNELS = one_of(kernel=["bartlett", "quadratic-spectral", "parzen", "truncated", "tukey-hanning"])
_ADJUST = one_of(adjust=[False, True])
_PREWHITE = one_of(prewhite=[0, 1, 2])
_HC_KINDS = one_of(kind=["HC3", "HC2", "HC0", "HC1", "HC4", "HC4m", "HC5", "const"])
_HC = [_HC_KINDS, one_of(absorbed=[0, 0, 2])]
_CR = one_of(kind=["CR1S", "CR0", "CR1"])
_CR_ALL = [*one_of(kind=["CR2", "CR3"]), *_CR]
_WAYS: list[Data] = [{}, {"ways": 2}, {"absorbed": 2}, {"ways": 2, "multiway": "min"}]
_HAC: list[list[Data]] = [
    [
        {"kernel": "bartlett", "bandwidth": 3.5},
        {},
        {"kernel": "parzen", "bandwidth": "newey-west", "prewhite": 1},
        {"kernel": "tukey-hanning", "prewhite": 2},
        {"kernel": "truncated", "bandwidth": 2, "time_step": 1},
        {"bandwidth": 2.5, "time_step": 1},
        {"kernel": "parzen", "bandwidth": 4, "time_step": 1, "prewhite": 1},
        {"time_step": 1},
        {"lag_weights": (1, 0.6, 0.1)},
    ],
    _ADJUST,
]
_PANEL_HAC = [_KERNELS, one_of(lags=[None, 3]), one_of(time_step=[None, 1, None]), _ADJUST]
_PAIRWISE = one_of(pairwise=[False, True])
_LUMLEY: list[Data] = [{}, {"method": "smooth"}, {"constant": 1.5}]
_HYPOTHESES: list[Data] = [{}, {"null": 0.3}, {"level": 0.9}]
_METHODS = one_of(method=["satterthwaite", "saddlepoint", "exact", "normal", "t"])
_EDGEWORTH = one_of(method=["kauermann-carroll", "kauermann-carroll-ci", "rothenberg"])
_EMPIRICAL = [method | {"variance": "empirical"} for method in _METHODS[:2] + _EDGEWORTH]
_MULTIPLIERS = one_of(distribution=["rademacher", "mammen", "webb", "normal"])
_RESAMPLED = one_of(ways=[1, 1, 0])
_GLMS: list[Data] = [
    *one_of(family=["binomial", "gaussian", "poisson", "gamma", "inverse-gaussian", "quasipoisson", "quasibinomial"]),
    {"family": "negative-binomial", "theta": 1.5},
    {"family": "binomial", "link": "probit"},
    {"family": "binomial", "link": "cloglog"},
    {"family": "poisson", "link": "sqrt"},
    {"family": "gamma", "link": "identity"},
    {"family": "gaussian", "link": "log"},
]
_DISTRIBUTIONS = [
    *one_of(dist=["weibull", "lognormal", "loglogistic", "gaussian", "logistic"]),
    {"dist": "exponential", "scale": 1},
]

_CROSSED, _NESTED = {"effects": ("unit", "second_way")}, {"effects": ("groups",)}
_MIXED, _TWO_STAGES = {"effects": ("groups", "second_way")}, {"instrumented": True}
_TERMS: list[Data] = [{}, _CROSSED, _CROSSED | _TWO_STAGES]
_CLUSTER_TERMS: list[Data] = [{}, _NESTED, _MIXED, _TWO_STAGES, _MIXED | _TWO_STAGES]
_REFIT_TERMS: list[Data] = [
    *(terms | {"ways": 1} for terms in _CLUSTER_TERMS[1:]),
    _CROSSED | _TWO_STAGES | {"ways": 0},
]
_REPEATED: list[Data] = [{"repeated": True}, _MIXED | _TWO_STAGES | {"repeated": True}]
_SAMPLING = {"working_model": "identity"}
_LONG_RUN: list[Data] = [
    {"terms": 6},
    {"method": "fixed-b"},
    {"method": "fixed-b", "kernel": "parzen", "bandwidth": 20},
    {"method": "fixed-b", "kernel": "quadratic-spectral", "bandwidth": 3.5},
]
_SPACE: list[Data] = [
    {"cutoff": 1500},
    {"cutoff": 900, "kernel": "truncated", "adjust": True},
    {"cutoff": 3000, "panel": True, "lags": 2, "time_step": 1},
    {"cutoff": 45, "distance": "euclidean", "kernel": "parzen"},
    {"cutoff": 3000, "panel": True},
]

ENTRIES = [
    Entry("least_squares", on_dask=_always, terms=[*_TERMS, _TWO_STAGES, *_REPEATED]),
    Entry("estfun", "estfun", on_dask=_always, terms=_TERMS),
    Entry("bread", "vcov", definite=True, on_dask=_always, terms=_TERMS),
    Entry("bread_from_hessian", "bread", on_dask=_always),
    Entry("hat_values", "rows", on_dask=_always, terms=_TERMS),
    Entry("sandwich", "vcov", definite=True, on_dask=_always),
    Entry("standard_errors", "coef", on_dask=_always),
    Entry("factorize"),
    Entry("demean", "estfun", terms=[_CROSSED, _NESTED]),
    Entry("meat", "meat", [_ADJUST], definite=True, on_dask=_always),
    Entry("vcov_opg", "vcov", [_ADJUST], definite=True, on_dask=_always),
    Entry("meat_hc", "meat", _HC, definite=True, on_dask=_always, terms=[*_TERMS, _REPEATED[0]]),
    Entry("vcov_hc", "vcov", _HC, definite=True, on_dask=_always, terms=[*_TERMS, _MIXED, _TWO_STAGES, *_REPEATED]),
    Entry("meat_cluster", "meat", [_CR, _WAYS], samples.clustered, definite=True, on_dask=_always),
    Entry(
        "vcov_cluster",
        "vcov",
        [_CR_ALL, _WAYS, one_of(fix=[False] * 3 + [True])],
        samples.clustered,
        definite=True,
        on_dask=_without_leverage,
        terms=[
            *_CLUSTER_TERMS,
            *_REPEATED,
            *(terms | _SAMPLING | {"kind": "CR2"} for terms in ({}, _NESTED, _REPEATED[0])),
        ],
    ),
    Entry("kernel_weights", "rows", [_KERNELS], on_dask=_always),
    Entry("bandwidth_andrews", "free", [_KERNELS, _PREWHITE], samples.series),
    Entry("bandwidth_newey_west", "free", [_KERNELS[:3], _PREWHITE], samples.series),
    Entry("weights_lumley", "lags", [_LUMLEY], samples.series),
    Entry("meat_hac", "meat", _HAC, samples.series, definite=True, on_dask=_with_fixed_lags),
    Entry("vcov_hac", "vcov", _HAC, samples.series, definite=True, on_dask=_with_fixed_lags, terms=_TERMS),
    Entry(
        "vcov_newey_west",
        "vcov",
        [[{"lags": 3}, {}, {"lags": 2, "time_step": 1}, {"lags": 50}, {"time_step": 1}], _ADJUST],
        samples.series,
        definite=True,
        on_dask=_with_fixed_lags,
        terms=_TERMS,
    ),
    Entry("vcov_weave", "vcov", [_LUMLEY, _ADJUST], samples.series, terms=_TERMS),
    Entry("variance_of_mean", "variance", _HAC, samples.series, on_dask=_with_fixed_lags),
    Entry("meat_ewc", "meat", [one_of(terms=[None, 7, 17])], samples.series, definite=True),
    Entry("vcov_ewc", "vcov", [one_of(terms=[None, 7, 17])], samples.series, definite=True, terms=_TERMS),
    Entry("meat_conley", "meat", [_SPACE], samples.spatial),
    Entry("vcov_conley", "vcov", [_SPACE, one_of(fix=[False, False, True])], samples.spatial, terms=_TERMS),
    Entry("meat_pcse", "meat", [_PAIRWISE], samples.panel, definite=True, terms=_TERMS),
    Entry(
        "vcov_pcse", "vcov", [_PAIRWISE, one_of(fix=[False, False, True])], samples.panel, definite=True, terms=_TERMS
    ),
    Entry("meat_driscoll_kraay", "meat", _PANEL_HAC, samples.periods, definite=True, on_dask=_always),
    Entry("vcov_driscoll_kraay", "vcov", _PANEL_HAC, samples.periods, definite=True, on_dask=_always, terms=_TERMS),
    Entry("meat_panel_hac", "meat", _PANEL_HAC, samples.panel, definite=True),
    Entry("vcov_panel_hac", "vcov", _PANEL_HAC, samples.panel, definite=True, terms=_TERMS),
    Entry(
        "vcov_jackknife",
        "vcov",
        [_RESAMPLED, one_of(center=["estimate", "mean"])],
        samples.clustered,
        definite=True,
        terms=[{}, *_REFIT_TERMS],
    ),
    Entry(
        "vcov_bootstrap",
        "vcov",
        [
            [*one_of(method=["pairs", "fractional"]), *(m | {"method": "wild"} for m in _MULTIPLIERS)],
            _RESAMPLED,
            [{"draws": 30, "rng": 1}],
        ],
        samples.clustered,
        definite=True,
        terms=[
            {},
            _NESTED | _TWO_STAGES | {"method": "pairs", "ways": 1},
            _MIXED | {"method": "wild"},
            *(terms | {"method": "fractional"} for terms in _REFIT_TERMS[1:]),
        ],
    ),
    Entry("coef_test", options=[_HYPOTHESES, one_of(df=[None, 7.5])], on_dask=_always, digits=12),
    Entry("wald_test", options=[_HYPOTHESES[:2], one_of(df=[None, 7.5, 20])], on_dask=_always, digits=12),
    Entry(
        "hc_test",
        options=[_METHODS + _EDGEWORTH + _EMPIRICAL, _HC_KINDS, _HYPOTHESES],
        digits=8,
        terms=[*_TERMS, _MIXED | {"method": "satterthwaite"}],
    ),
    Entry(
        "cluster_test",
        options=[_METHODS, _CR_ALL, _HYPOTHESES],
        digits=8,
        terms=[
            {},
            *(terms | {"kind": "CR2"} for terms in _CLUSTER_TERMS[1:]),
            _MIXED | {"kind": "CR1"},
            _SAMPLING,
            _SAMPLING | {"kind": "CR3"},
            _SAMPLING | _MIXED | {"kind": "CR2"},
        ],
    ),
    Entry("cluster_wald_test", options=[_HYPOTHESES[:2]], digits=12, terms=[*_CLUSTER_TERMS, _SAMPLING]),
    Entry("hac_test", options=[[{}, *_LONG_RUN], _HYPOTHESES], sample=samples.series, digits=8, terms=_TERMS[::2]),
    Entry(
        "hac_wald_test",
        options=[_LONG_RUN, _HYPOTHESES[:2], [{"draws": 199, "rng": 1}]],
        sample=samples.series,
        digits=8,
        terms=_TERMS[::2],
    ),
    Entry(
        "wild_bootstrap_test",
        "free",
        [
            _MULTIPLIERS,
            _RESAMPLED,
            _HYPOTHESES,
            [{"draws": 299, "rng": 1}],
            one_of(studentize=["unrestricted", "restricted"]),
        ],
        samples.clustered,
        digits=10,
        terms=[{}, _NESTED, _MIXED, _CROSSED | {"ways": 0}],
    ),
    Entry("delta_method", sample=samples.named("coef", "vcov"), call=_of_cubes, digits=10),
    Entry("simultaneous_test", options=[_HYPOTHESES, one_of(df=[None, 7.5]), [{"draws": 999, "rng": 1}]], digits=12),
    Entry(
        "infer",
        options=[one_of(kind=["CR2", "CR1S"])],
        sample=samples.named("X", "residuals", "coef", "weights", "groups", "contrast"),
        call=_inferred,
        on_dask=_without_leverage,
        digits=12,
    ),
    Entry("models.extract", sample=samples.named("X", "y"), call=_extracted, on_dask=_always),
    Entry("models.stack", sample=samples.named("X", "residuals", "coef"), call=_stacked, on_dask=_always),
    Entry("models.glm", options=[_GLMS], sample=samples.glm),
    Entry("models.tobit", options=[[{"left": -0.5}, {"left": -1, "right": 1}]], sample=samples.censored, digits=13),
    Entry("models.survreg", options=[_DISTRIBUTIONS], sample=samples.survival, digits=13),
    Entry(
        "models.coxph",
        "free",
        [
            one_of(ties=["efron", "breslow"]),
            one_of(stratified=[False, True, True]),
            one_of(delayed=[False, False, True, True]),
        ],
        samples.hazards,
    ),
    Entry(
        "models.rlm", options=[[*one_of(psi=["huber", "bisquare", "hampel"]), {"psi": "hampel", "tuning": (1, 1.5, 4)}]]
    ),
    Entry("models.nls"),
    Entry("models.from_loss", sample=samples.counts, call=_poisson_loss, digits=8),
    Entry("models.from_estimating_function", sample=samples.instrumented, call=_instrumental, digits=10),
    Entry(
        "models.from_statsmodels",
        sample=lambda data, _: {"X": data["X"], "y": data["y"]},
        call=_statsmodels_fit,
        batches=False,
        digits=11,
    ),
]
