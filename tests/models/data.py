"""A panel with a shuffled text index, a missing value, categories and weights, for the fitting libraries."""

import numpy as np
import pandas as pd


def panel():
    rng, n = np.random.default_rng(0), 360
    firm, year = np.divmod(np.arange(n), 12)
    x, z, u = rng.standard_normal((3, n))
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "state": [f"s{i}" for i in firm // 2], "x": x, "z": z})
    data["kind"], data["w"], data["f"] = rng.choice(list("abc"), n), rng.uniform(0.5, 2, n), rng.integers(1, 5, n)
    data["price"] = z + u + rng.standard_normal(n)
    data["y"] = x - data.price / 2 + np.sin(firm) + (data.kind == "b") + u * (1 + abs(x))
    data["yes"] = (data.y + rng.logistic(size=n) > 0) * 1
    data["count"] = rng.poisson(np.exp(1 + x / 3) * rng.gamma(3, 1 / 3, n)) * (rng.random(n) > 0.25)
    data["level"], data["share"] = np.digitize(data.y, [-1, 1]), rng.beta(2 * np.exp(x / 2), 3)
    data.loc[[5, 40, 41], "x"] = np.nan
    return data.set_axis([f"row{i}" for i in range(n)]).sample(frac=1, random_state=0)


DATA = panel()
USED = DATA.dropna()
