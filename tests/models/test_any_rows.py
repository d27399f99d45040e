"""Every adapter, on data as people hold them, with labels in every form: the clean result or a message.

The clean result is that of the same model on the complete rows, in their first order, numbered from 0, with plain
names. The other files hold it to each library's own errors.
"""

import importlib
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import USED

CLEAN = USED.sort_values(["firm", "year"]).reset_index(drop=True).assign(status=lambda d: 1 * (d.f > 1))
INDEXES = {
    "numbered": lambda d, rng: d.reset_index(drop=True),
    "shuffled": lambda d, rng: d,
    "sorted": lambda d, rng: d.sort_values("z"),
    "text": lambda d, rng: d.set_axis([f"r{i}" for i in d.index]),
    "repeated": lambda d, rng: d.set_axis(rng.integers(len(d) // 3, size=len(d))),
    "two frames": lambda d, rng: pd.concat([d[:200].reset_index(drop=True), d[200:].reset_index(drop=True)]),
    "two levels": lambda d, rng: d.set_axis(pd.MultiIndex.from_arrays([d.firm, d.year], names=["i", "t"])),
}
NAMES = [["const", "x", "z"], [0, 1, 2], ["a", "a", "b"], ["", "x = 1", ("z", 2)]]


def library(name):
    """Earlier versions themselves misread some of these data."""
    pytest.importorskip(name.split(".")[0], minversion={"pyfixest": "0.60", "linearmodels": "7.1"}.get(name))
    return importlib.import_module(name)


def regressors(d, names):
    return d[["x", "z"]].assign(const=1.0)[["const", "x", "z"]].set_axis(names, axis=1)


def as_panel(d):
    return d.set_axis(pd.MultiIndex.from_arrays([d.firm, d.year], names=["i", "t"]))


def panel(kind, formula):
    def fit(d, names):
        return getattr(library("linearmodels"), kind).from_formula(formula, as_panel(d), weights=as_panel(d).w).fit()

    return fit


def instrumented(kind):
    def fit(d, names):
        return getattr(library("linearmodels"), kind).from_formula("y ~ 1 + x + [price ~ z + f]", d, weights=d.w).fit()

    return fit


def instrumented_arrays(d, names):
    arrays = d.y, regressors(d, names).iloc[:, :2], d.price, d.z
    return library("linearmodels").IV2SLS(*[a.to_numpy() for a in arrays]).fit()


def absorbing(d, names):
    return library("linearmodels").AbsorbingLS(d.y, d[["x", "z"]], absorb=d[["kind"]].astype("category")).fit()


def scikit(d, names):
    X = (
        regressors(d, names).iloc[:, 1:]
        if len({type(name) for name in names}) == len(set(names)) - 2
        else d[["x", "z"]]
    )
    fit = library("sklearn.linear_model").PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    return fit.fit(X, d["count"], sample_weight=d.w), {"X": X, "y": d["count"], "weights": d.w}


def pipeline(d, names):
    columns = library("sklearn.compose").make_column_transformer(("passthrough", ["x", "z"]))
    fit = library("sklearn.pipeline").make_pipeline(columns, library("sklearn.linear_model").LinearRegression())
    return fit.fit(d, d.y), {"X": d, "y": d.y}


def own(d, names):
    X = regressors(d, names)
    return rc.least_squares(X, d.y, weights=d.w), {"X": X}


class Adapter(NamedTuple):
    fit: object
    drops_rows: bool = True
    takes_zero_weights: bool = False
    knows_columns: bool = False


def formula(fit, drops_rows=True, takes_zero_weights=False):
    return Adapter(lambda d, names: fit(d), drops_rows, takes_zero_weights, knows_columns=True)


POISSON, EXCHANGEABLE = sm.families.Poisson(), sm.cov_struct.Exchangeable
ADAPTERS = {
    "WLS formula": formula(lambda d: smf.wls("y ~ x + C(kind)", d, weights=d.w).fit(), takes_zero_weights=True),
    "transformed formula": formula(lambda d: smf.ols("np.exp(y / 9) ~ I(x - 1) + C(kind)", d).fit()),
    "Polars formula": formula(lambda d: smf.ols("y ~ x", pl.from_pandas(d)).fit()),
    "dict formula": formula(lambda d: smf.ols("y ~ x", {name: d[name].to_numpy() for name in d}).fit()),
    "OLS frame": Adapter(lambda d, names: sm.OLS(d.y, regressors(d, names), missing="drop").fit()),
    "OLS arrays": Adapter(lambda d, names: sm.OLS(d.y.to_numpy(), regressors(d, names).to_numpy(), "drop").fit()),
    "two outcomes": Adapter(lambda d, names: sm.OLS(d[["y", "price"]], regressors(d, names), missing="drop").fit()),
    "GLM": formula(lambda d: smf.glm("count ~ x", d, family=POISSON, var_weights=d.w).fit(tol=1e-13), True, True),
    "Logit": Adapter(lambda d, names: sm.Logit(d.yes, regressors(d, names), missing="drop").fit(disp=0)),
    "MNLogit": formula(lambda d: smf.mnlogit("level ~ x", d).fit(disp=0)),
    "RLM": formula(lambda d: smf.rlm("y ~ x", d).fit(tol=1e-13)),
    "PHReg": formula(lambda d: smf.phreg("share ~ x + z", d, status="status").fit(), drops_rows=False),
    "GEE": formula(lambda d: smf.gee("y ~ x", "firm", d, cov_struct=EXCHANGEABLE()).fit(ctol=1e-10)),
    "MixedLM": formula(lambda d: smf.mixedlm("y ~ x", d, groups="firm").fit(gtol=1e-9), drops_rows=False),
    "ConditionalLogit": formula(
        lambda d: ConditionalLogit.from_formula("yes ~ 0 + x", d, groups="firm").fit(method="newton"), drops_rows=False
    ),
    "stack": formula(lambda d: [smf.ols("y ~ x", d).fit(), smf.logit("yes ~ z + x", d).fit(disp=0)]),
    "feols": formula(lambda d: library("pyfixest").feols("y ~ x | year | price ~ z", d, weights="w")),
    "fepois": formula(lambda d: library("pyfixest").fepois("count ~ x | kind", d, iwls_tol=1e-13)),
    "feglm": formula(lambda d: library("pyfixest").feglm("yes ~ x | kind", d, family="logit", iwls_tol=1e-13)),
    "split": formula(lambda d: library("pyfixest").feols("y + price ~ x", d, fsplit="kind")),
    "split list": formula(lambda d: library("pyfixest").feols("y ~ x", d, split="kind").to_list()),
    "PanelOLS": Adapter(panel("PanelOLS", "y ~ x + EntityEffects")),
    "RandomEffects": Adapter(panel("RandomEffects", "y ~ 1 + x")),
    "BetweenOLS": Adapter(panel("BetweenOLS", "y ~ 1 + x")),
    "FirstDifferenceOLS": Adapter(panel("FirstDifferenceOLS", "y ~ x")),
    "IV2SLS": Adapter(instrumented("IV2SLS")),
    "IV2SLS arrays": Adapter(instrumented_arrays),
    "IVLIML": Adapter(instrumented("IVLIML")),
    "IVGMM": Adapter(instrumented("IVGMM")),
    "first stage": Adapter(lambda d, names: instrumented("IV2SLS")(d, names).first_stage),
    "AbsorbingLS": Adapter(absorbing),
    "scikit-learn": Adapter(scikit, drops_rows=False, takes_zero_weights=True),
    "pipeline": Adapter(pipeline, drops_rows=False, knows_columns=True),
    "least_squares": Adapter(own, drops_rows=False, takes_zero_weights=True),
}


UNDETECTABLE = {
    # The fit has no index, and no column of the series' name.
    **dict.fromkeys(["OLS arrays", "IV2SLS arrays"], ("shuffled", "categorical", "other order of levels")),
    **dict.fromkeys(
        ["Polars formula", "dict formula", "feols", "fepois", "feglm", "split"], ("other order of levels",)
    ),
    # The fit does not know how many rows its data had.
    "first stage": ("renumbered",),
}
"""The wrong orders that the manual promises no message for."""


def fitted(adapter, data, names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = adapter.fit(data, names)
    return found if type(found) is tuple else (found, {})


def vcov_or_none(fit, options, groups):
    """None stands for a message: a refusal, or a warning, which the tests turn into an error."""
    try:
        return rc.infer(fit, "cluster", groups=groups, kind="CR1", **options).vcov
    except (ValueError, rc.RobustCovWarning):
        return None


def forms(data, is_kept, rng):
    """Yield labels that all mean the column `state`. Only a series numbered like the data can say so when moved."""
    series = data.state
    yield from {"name": "state", "series": series, "frame": data[["state"]], "array": series.to_numpy()}.items()
    yield from {"kept series": series[is_kept], "kept array": series.to_numpy()[is_kept], "list": list(series)}.items()
    yield from {"renamed": series.rename("other"), "Polars": pl.Series("state", series.to_numpy())}.items()
    yield "renumbered", series.reset_index(drop=True)
    if series.index.is_unique:
        yield "shuffled", series.sample(frac=1, random_state=rng)
        yield "categorical", series.sample(frac=1, random_state=rng).astype("category")
    if series.index.nlevels == 2:
        yield "other order of levels", series.swaplevel().sort_index().rename("other")


@pytest.mark.xdist_group("pyfixest")
@pytest.mark.parametrize("name", ADAPTERS)
def test_the_clean_result_or_a_message(name):
    adapter, rng = ADAPTERS[name], np.random.default_rng(list(ADAPTERS).index(name))
    if name == "Polars formula":
        pytest.importorskip("statsmodels", minversion="0.15")
    is_missing = (rng.random(len(CLEAN)) < 0.05) & adapter.drops_rows
    has_no_weight = ((CLEAN.state == "s3") | (rng.random(len(CLEAN)) < 0.05)) & adapter.takes_zero_weights
    fit, options = fitted(adapter, CLEAN[~is_missing & ~has_no_weight].reset_index(drop=True), NAMES[0])
    states = CLEAN.state[~is_missing & ~has_no_weight].to_numpy()
    clean = rc.infer(fit, "cluster", groups="state" if adapter.knows_columns else states, kind="CR1", **options).vcov
    held = CLEAN.assign(x=CLEAN.x.mask(is_missing), w=CLEAN.w.mask(has_no_weight, 0))
    for i, (index, arranged) in enumerate(INDEXES.items()):
        # linearmodels takes differences between the periods in the order in which they first appear
        data = arranged(held.sample(frac=1, random_state=rng), rng)
        data = data.sort_values("year", kind="stable") if name == "FirstDifferenceOLS" else data
        if name == "AbsorbingLS" and not data.index.is_unique:
            continue  # linearmodels cannot fit it
        fit, options = fitted(adapter, data, NAMES[i % len(NAMES)])
        labelled = as_panel(data) if isinstance(getattr(fit, "entity_info", None), pd.Series) else data
        answered = set()
        for form, groups in forms(labelled, data.x.notna().to_numpy(), rng):
            if form in UNDETECTABLE.get(name, ()):
                continue
            if (found := vcov_or_none(fit, options, groups)) is not None:
                answered.add(form)
                assert np.allclose(found, clean, rtol=1e-4, atol=1e-6 * np.abs(clean).max()), (index, form)
        assert "name" in answered or not adapter.knows_columns, index
        assert {"array", "kept array"} & answered or name == "split list", index


def test_a_series_is_aligned_in_silence_where_its_index_or_values_show_how():
    data = CLEAN.sample(frac=1, random_state=0)
    fit = smf.ols("y ~ x", data).fit()
    expected = fit.get_robustcov_results("cluster", groups=data.firm // 2).cov_params()
    for groups in (CLEAN.state, data.state.rename("other"), data.state.sort_values().rename("other")):
        assert_close(rc.infer(fit, "CR1S", groups=groups).vcov, expected)
    with pytest.warns(rc.RobustCovWarning, match="only numbers it from 0"):
        assert_close(rc.infer(fit, "CR1S", groups=CLEAN.state.rename("other")).vcov, expected)
    with pytest.warns(rc.RobustCovWarning, match="is matched by position, since"):
        assert_close(rc.infer(fit, "CR1S", groups=data.state.reset_index(drop=True)).vcov, expected)
