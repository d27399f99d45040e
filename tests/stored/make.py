"""Pickle results of the installed release, with what they give: python -m tests.stored.make

Run it once for a release, and never again for that version: the files are the evidence of what it wrote.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import robustcov as rc
from tests.stored.answers import answers_of_inference, answers_of_model


def data():
    rng, n = np.random.default_rng(0), 40
    firm, year = np.divmod(np.arange(n), 5)
    x, z, v, u = rng.standard_normal((4, n))
    frame = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "v": v, "price": v + u / 2})
    frame["y"] = x / 2 - frame.price / 2 + np.sin(firm) + u * (1 + abs(x))
    frame["yes"], frame["w"] = (frame.y + rng.logistic(size=n) > 0) * 1, rng.uniform(0.5, 2, n)
    frame["copies"], frame["state"] = rng.integers(1, 4, n), [f"s{i}" for i in rng.permutation(firm)]
    return frame


def results():
    """Return the results of `infer`, and the models with the column to cluster each by."""
    import linearmodels as lm
    import pyfixest as pf
    import statsmodels.formula.api as smf
    from sklearn.linear_model import LinearRegression, LogisticRegression

    whole = data()
    holes = whole.assign(x=whole.x.mask(whole.index.isin([5, 20]))).set_axis([f"row{i}" for i in whole.index])
    ols, series = smf.ols("y ~ x + z", holes).fit(), smf.ols("y ~ x + z", whole).fit()
    wls = smf.wls("y ~ x + z", whole, weights=whole.w).fit()
    logit, gee = smf.logit("yes ~ x + z", whole).fit(disp=0), smf.gee("y ~ x + z", "firm", whole).fit()
    collinear = smf.ols("y ~ x + v + twice + z", whole.assign(twice=2 * whole.v)).fit()
    effects = pf.feols("y ~ x + z | firm", holes.reset_index(drop=True))
    two_stages = pf.feols("y ~ x + z | price ~ v", whole)
    counted = pf.feols("y ~ x + z", whole, weights="copies", weights_type="fweights")
    panel = lm.PanelOLS.from_formula("y ~ x + z + EntityEffects", whole.set_index(["firm", "year"])).fit()
    X = whole[["x", "z", "firm"]]
    linear = {"fit": LinearRegression().fit(X, whole.y), "X": X, "y": whole.y}
    logistic = {"fit": LogisticRegression(C=np.inf, tol=1e-10).fit(X, whole.yes), "X": X, "y": whole.yes}
    seeded = {"draws": 199, "rng": 1}
    inferences = {
        "OLS, HC2 and Satterthwaite": rc.infer(ols),
        "OLS, CR2 and Satterthwaite": rc.infer(ols, "cluster", groups="state", level=0.9),
        "OLS, empirical saddlepoint": rc.infer(ols, method="saddlepoint", variance="empirical"),
        "OLS, wild rows": rc.infer(ols, method="wild", **seeded),
        "OLS, wild clusters": rc.infer(ols, "cluster", groups="state", method="wild", distribution="webb", **seeded),
        "OLS, ewc": rc.infer(series, "ewc", terms=7),
        "OLS, fixed-b": rc.infer(series, "hac", method="fixed-b", bandwidth=8, **seeded),
        "OLS, t": rc.infer(ols, kind="HC3"),
        "OLS, normal": rc.infer(ols, method="normal"),
        "WLS, identity": rc.infer(wls, "cluster", groups="firm", working_model="identity"),
        "collinear OLS": rc.infer(collinear, "cluster", groups="state"),
        "logit": rc.infer(logit, "cluster", groups="firm"),
        "GEE": rc.infer(gee),
        "scores, ewc": rc.infer(rc.models.stack(series, logit), "ewc", terms=9),
        "pyfixest, fixed effects": rc.infer(effects, "cluster", groups="firm"),
        "pyfixest, instruments": rc.infer(two_stages),
        "pyfixest, frequencies": rc.infer(counted),
        "pyfixest, frequencies in clusters": rc.infer(counted, "cluster", groups="state"),
        "linearmodels": rc.infer(panel, "driscoll_kraay", time="year", lags=1),
        "scikit-learn": rc.infer(**linear),
    }
    extract = rc.models.extract
    models = {
        "OLS": (extract(ols), "state"),
        "collinear OLS": (extract(collinear), "state"),
        "logit": (extract(logit), "firm"),
        "GEE": (extract(gee), "state"),
        "stack": (rc.models.stack(smf.ols("y ~ x + z", whole.iloc[:-4]).fit(), logit), "state"),
        "pyfixest, fixed effects": (extract(effects), "state"),
        "pyfixest, instruments": (extract(two_stages), "firm"),
        "pyfixest, frequencies": (extract(counted), "state"),
        "linearmodels": (extract(panel), "firm"),
        "scikit-learn": (extract(logistic["fit"], logistic["X"], logistic["y"]), "firm"),
    }
    return inferences, models


def main():
    inferences, models = results()
    # Each object is a pickle of its own, so that one that fails to load does not hide the others.
    pickles = {f"infer: {name}": pickle.dumps(result, 4) for name, result in inferences.items()}
    pickles |= {f"model: {name}": pickle.dumps(model, 4) for name, (model, _) in models.items()}
    answers = {f"infer: {name}": answers_of_inference(result) for name, result in inferences.items()}
    answers |= {f"model: {name}": answers_of_model(*pair) for name, pair in models.items()}
    version = ".".join(rc.__version__.split(".")[:2])
    with open(Path(__file__).with_name(f"fits-{version}.pickle"), "xb") as file:
        pickle.dump(pickles, file, 4)
    answers = json.loads(json.dumps(answers), parse_float=lambda text: float(f"{float(text):.10g}"))
    lines = [f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items()]
    Path(__file__).with_name(f"fits-{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
