"""Grunfeld's investment data: one regression, and what its standard errors depend on."""

import statsmodels.datasets
import statsmodels.formula.api as smf

import robustcov as rc

fit = smf.ols("invest ~ value + capital", statsmodels.datasets.grunfeld.load_pandas().data).fit()

results = {
    "classical": rc.infer(fit, kind="const"),
    "HC3": rc.infer(fit, kind="HC3"),
    "clustered by firm": rc.infer(fit, "cluster", groups="firm"),
    "by firm and year": rc.infer(fit, "cluster", groups=["firm", "year"]),
    "panel-corrected": rc.infer(fit, "pcse", groups="firm", time="year"),
    "Driscoll-Kraay": rc.infer(fit, "driscoll_kraay", time="year"),
}
print(f"{'Standard errors':20}" + "".join(f"{name:>10}" for name in fit.params.index))
for name, result in results.items():
    print(f"{name:20}" + "".join(f"{value:10.4f}" for value in result.table.std_error))
print(f"\n{results['clustered by firm']}")
