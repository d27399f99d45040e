"""Grunfeld's investment data: one regression, and what its standard errors depend on."""

import statsmodels.datasets

import robustcov as rc

data = statsmodels.datasets.grunfeld.load_pandas().data
X = data.assign(const=1)[["const", "value", "capital"]]
coef, residuals = rc.least_squares(X, data.invest)

covariances = {
    "classical": rc.vcov_hc(X, residuals, kind="const"),
    "HC3": rc.vcov_hc(X, residuals),
    "clustered by firm": rc.vcov_cluster(X, residuals, data.firm),
    "by firm and year": rc.vcov_cluster(X, residuals, (data.firm, data.year)),
    "panel-corrected": rc.vcov_pcse(X, residuals, data.firm, data.year),
    "Driscoll-Kraay": rc.vcov_driscoll_kraay(X, residuals, data.year),
}
print(f"{'Standard errors':20}" + "".join(f"{name:>10}" for name in X.columns))
for name, vcov in covariances.items():
    print(f"{name:20}" + "".join(f"{value:10.4f}" for value in rc.standard_errors(vcov)))

print("\nEleven firms are few clusters, so test with CR2 and Satterthwaite's degrees of freedom:")
print(rc.cluster_test(X, residuals, coef, data.firm).summary(X.columns))
