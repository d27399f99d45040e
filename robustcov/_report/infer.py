"""`infer`."""

from typing import Any

from .._data.arguments import Named, coefficients, square
from .._data.call import validate_arrays
from .._data.options import choice, significance
from .._inference import references
from ..models._extract import extract
from ..models._model import listed_names_of, names_of
from ..models._stack import stack
from .compressed import check_takes_frequencies
from .heading import heading
from .on_design import COVARIANCES, on_design
from .on_scores import MEATS, on_scores
from .plans import PLAIN, Outcome
from .request import to_request
from .result import Inference

_METHODS = {
    "hc": (*references.METHODS, "wild"),
    "cluster": (*PLAIN, "satterthwaite", "saddlepoint", "exact", "wild"),
    "bootstrap": (*PLAIN, "pairs", "wild", "fractional"),
    **dict.fromkeys(["hac", "newey_west", "ewc"], (*PLAIN, "ewc", "fixed-b")),
}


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
    family = choice("vcov", vcov.replace("-", "_") if isinstance(vcov, str) else vcov, COVARIANCES | MEATS)
    method = None if method is None else choice("method", method, _METHODS.get(family, PLAIN))
    models = [extract(each, X, y, weights=weights) for each in (fit if type(fit) in (list, tuple) else [fit])]
    request = to_request(stack(*models) if type(fit) in (list, tuple) else models[0], family, options)
    model, names = request.model, names_of(request.model)
    if model.frequencies is not None:
        check_takes_frequencies(family)

    def conclude(outcome: Outcome) -> Inference:
        _, (covariance, coef) = validate_arrays(
            square("vcov", outcome.vcov), coefficients("coef", Named(model.coef, names))
        )
        recipe, title = outcome.recipe._replace(level=level), heading(outcome, request.grouped_by)
        return Inference(coef, covariance, names, listed_names_of(model), recipe, title)

    if model.X is None or family not in COVARIANCES:
        return conclude(on_scores(request, method))
    return on_design(request, method, conclude)
