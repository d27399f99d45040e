"""`infer`."""

from typing import Any

from .._data.messages import PastLimit, warn_now
from .._data.options import choice, significance
from ..models._extract import extract
from ..models._model import listed_names_of, names_of, row_count
from ..models._stack import stack
from .analysis import REGRESSION_FIELDS, SCORE_FIELDS, analyse
from .choice import Choice, checked_method, choose, choose_without_X
from .estimators import ESTIMATORS
from .request import Request, to_request
from .result import Inference


def infer(
    fit: Any,
    vcov: str = "hc",
    *,
    method: str | None = None,
    level: float = 0.95,
    X: Any = None,
    y: Any = None,
    weights: Any = None,
    **options: Any,
) -> Inference:
    """Return the named table of a fitted model, with a robust covariance and a test that suits it.

    With X and residuals, "hc" is HC2 and "cluster" is CR2, each with Satterthwaite's degrees of freedom. With
    only estimating functions they are HC0 against the normal distribution, and CR1 against t(G − 1).

    Parameters
    ----------
    fit : object
        Anything that `models.extract` knows, or a list of such, which `models.stack` joins.
    vcov : str
        The name of a ``vcov_*`` function without that prefix, such as "cluster", "newey_west" or "conley".
    method : str, optional
        Another test: "t", "normal", a method of `hc_test`, `cluster_test` or `hac_test`, or "wild" for
        `wild_bootstrap_test`. For "bootstrap" it may be the method of `vcov_bootstrap`.
    level : float
        The coverage of the intervals.
    X : array or frame, (n, k), optional
        The regressors, for a fit that keeps no data, as in `models.extract`.
    y : array, (n,), optional
        Its outcome.
    weights : array, (n,), optional
        Its weights.
    **options
        The other arguments of the covariance and of the test, such as `groups`, `lags` or `kind`. Labels
        may be names of columns in the fit's data. A pandas object is aligned by its index with the rows that
        the fit kept, and an array may have those rows or all that the fitter was given.

    Returns
    -------
    Inference

    Examples
    --------
    >>> import robustcov as rc, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> fit = smf.ols("invest ~ value", sm.datasets.grunfeld.load_pandas().data).fit()
    >>> print(rc.infer(fit, "cluster", groups="firm").test("value = 0.1").p_value.round(2))
    [0.13]
    """
    significance(level)
    vcov = choice("vcov", vcov.replace("-", "_") if isinstance(vcov, str) else vcov, ESTIMATORS)
    method = checked_method(vcov, method)
    vcov = "cluster" if (vcov, method) == ("hc", "wild") and options.get("groups") is not None else vcov
    models = [extract(each, X, y, weights=weights) for each in (fit if type(fit) in (list, tuple) else [fit])]
    request = to_request(stack(*models) if type(fit) in (list, tuple) else models[0], vcov, options)
    model, estimator = request.model, ESTIMATORS[request.vcov].estimator
    if model.frequencies is not None and not estimator.takes_frequencies:
        others = ", ".join(name for name, family in ESTIMATORS.items() if family.estimator.takes_frequencies)
        raise ValueError(
            f'vcov="{vcov}" needs each row\'s own labels, and the fit has frequencies: choose one of {others}'
        )
    if model.X is None or not estimator.takes_regression:
        if model.estfun is None:
            raise ValueError(f'vcov="{vcov}" needs the scores of a likelihood, and this model has no estfun')
        return _run(request, choose_without_X(request.vcov, method, request.options), SCORE_FIELDS, level)

    chosen, *plainer = choose(request.vcov, method, request.options, row_count(model))
    try:
        return _run(request, chosen, REGRESSION_FIELDS, level)
    except PastLimit as error:
        if not plainer:
            raise
        warn_now(f"the table has {plainer[0].options['kind']} instead of the default, because {error.cause}")
        return _run(request, plainer[0], REGRESSION_FIELDS, level)


def _run(request: Request, chosen: Choice, fields: tuple[str, ...], level: float) -> Inference:
    model, names = request.model, names_of(request.model)
    arrays = {name: value for name in fields if (value := getattr(model, name)) is not None}
    analysis = analyse(chosen, significance(level), names, request.notes, coef=model.coef, **arrays)
    return Inference(analysis, chosen, arrays, names, listed_names_of(model), level)
