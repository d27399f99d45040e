# Writes known_answers.json: small synthetic inputs, and what R's packages answer for them.
#   Rscript known_answers.R known_answers.json draws.json
# draws.json holds the pairs bootstrap's draws, which must come from NumPy's generator.
suppressMessages({
  library(sandwich); library(lmtest); library(survival); library(jsonlite)
})
paths <- commandArgs(trailingOnly = TRUE)
set.seed(20)
n <- 40
d <- data.frame(x1 = round(rnorm(n), 2), x2 = round(rexp(n), 2), unit = rep(1:5, each = 8), period = rep(1:8, 5))
d$g <- sample(rep(1:8, c(12, 8, 6, 5, 4, 3, 1, 1)))
d$w <- round(runif(n, 0.5, 2), 2)
d$y <- round(1 + d$x1 / 2 + d$x2 / 4 + as.numeric(arima.sim(list(ar = 0.5), n)) * (0.6 + d$x2 / 3), 2)
d$z <- round(d$x1 + rnorm(n) / 2, 2)
d$count <- rpois(n, exp(0.5 + d$x1 / 3))
d$yes <- rbinom(n, 1, pnorm(d$x1 / 2))
d$life <- ceiling(4 * rexp(n) * exp(d$x1 / 3))
d$event <- rbinom(n, 1, 0.8)
d$stratum <- rep(1:2, 20)

data <- list()
cases <- list()
labels <- character()
store <- function(value) {
  key <- Position(function(seen) identical(seen, value), data)
  if (is.na(key)) {
    key <- length(data) + 1
    data[[paste0("a", key)]] <<- value
    if (is.integer(value)) labels <<- c(labels, paste0("a", key))
  }
  paste0("a", key)
}
bare <- function(x) {
  values <- if (is.integer(x)) as.integer(x) else as.numeric(as.matrix(x))
  if (length(dim(x)) == 2) matrix(values, nrow(x)) else if (inherits(x, "AsIs")) I(values) else values
}
# `expected` is one value or a list of fields; its R code is recorded as the source.
case <- function(name, arrays, options, expected) {
  source <- gsub("\\s+", " ", paste(deparse(substitute(expected)), collapse = " "))
  if (!is.list(expected)) expected <- list(value = expected)
  cases[[length(cases) + 1]] <<- list(
    `function` = name, arrays = lapply(lapply(arrays, bare), store), options = options,
    expected = lapply(expected, bare), source = source
  )
}
none <- list()

# Building blocks, HC and clusters
m <- lm(y ~ x1 + x2, d)
mw <- lm(y ~ x1 + x2, d, weights = w)
X <- model.matrix(m)
fit <- list(X = X, residuals = resid(m))
weighted <- list(X = X, residuals = resid(mw), weights = d$w)
scores <- list(estfun = estfun(m))
case("least_squares", list(X = X, y = d$y, weights = d$w), none, list(coef = coef(mw), residuals = resid(mw)))
case("estfun", weighted, none, estfun(mw))
case("bread", weighted[-2], none, bread(mw))
case("bread_from_hessian", list(hessian = crossprod(X)), list(n = n), bread(m))
case("hat_values", weighted[-2], none, hatvalues(mw))
case("sandwich", list(bread = bread(m), meat = meat(m)), list(n = n), sandwich(m))
case("standard_errors", list(vcov = vcov(m)), none, coef(summary(m))[, 2])
case("factorize", list(labels = d$g * 7L), none, list(codes = as.integer(factor(d$g * 7L)) - 1L))
case("meat", scores, list(adjust = TRUE), meat(m, adjust = TRUE))
case("vcov_opg", scores, list(adjust = TRUE), vcovOPG(m, adjust = TRUE))
case("meat_hc", weighted, list(kind = "HC4"), meatHC(mw, type = "HC4"))
for (kind in c("const", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")) {
  case("vcov_hc", fit, list(kind = kind), vcovHC(m, type = kind))
}
case("vcov_hc", weighted, none, vcovHC(mw))
g <- list(groups = d$g)
case("meat_cluster", c(scores, g), list(kind = "CR1"), meatCL(m, cluster = d$g, type = "HC0"))
case("vcov_cluster", c(weighted, g), none, vcovCL(mw, cluster = d$g))
case("vcov_cluster", c(fit, list(groups = cbind(d$g, d$period))), none, vcovCL(m, cluster = ~ g + period))
for (kind in c("CR0", "CR1", "CR1S", "CR2", "CR3")) {
  case("vcov_cluster", c(fit, g), list(kind = kind), as.matrix(clubSandwich::vcovCR(m, d$g, type = kind)))
}

# Time series
grid <- c(0, 0.01, 0.3, 0.7, 1, 2.5)
slopes <- c(scores, list(column_weights = c(0, 1, 1)))
for (kernel in c("Truncated", "Bartlett", "Parzen", "Tukey-Hanning", "Quadratic Spectral")) {
  ours <- list(kernel = sub(" ", "-", tolower(kernel)))
  case("kernel_weights", list(x = grid), ours, kweights(grid, kernel))
  case("bandwidth_andrews", slopes, c(ours, prewhite = 1), bwAndrews(m, kernel = kernel))
  case("vcov_hac", fit, ours, kernHAC(m, kernel = kernel, prewhite = 0, tol = 0))
}
case("bandwidth_newey_west", slopes, list(prewhite = 1), bwNeweyWest(m))
case("vcov_hac", fit, list(prewhite = 1), kernHAC(m, tol = 0))
case("vcov_hac", weighted, list(kernel = "parzen", bandwidth = 4), kernHAC(mw, kernel = "Parzen", bw = 4, prewhite = 0))
case("meat_hac", scores, list(lag_weights = c(1, 0.5)), meatHAC(m, weights = c(1, 0.5)))
case("vcov_newey_west", fit, none, NeweyWest(m))
case("vcov_newey_west", fit, list(lags = 3), NeweyWest(m, lag = 3, prewhite = FALSE))
case("weights_lumley", fit[2], list(method = "smooth"), weightsLumley(m, method = "smooth", tol = 0))
case("vcov_weave", fit, none, weave(m))
case("variance_of_mean", list(x = d$y), list(prewhite = 1), lrvar(d$y, tol = 0))
case("variance_of_mean", list(x = d$y), list(bandwidth = 3), lrvar(d$y, bw = 3, prewhite = 0, tol = 0))

# Panels
u <- d[-c(3, 12, 13, 40), ]
mu <- lm(y ~ x1 + x2, u)
panel <- list(groups = d$unit, time = d$period)
holes <- list(X = model.matrix(mu), residuals = resid(mu), groups = u$unit, time = u$period)
case("meat_pcse", c(fit, panel), none, meatPC(m, cluster = d$unit, order.by = d$period))
case("vcov_pcse", c(fit, panel), none, plm::vcovBK(plm::plm(y ~ x1 + x2, d, index = c("unit", "period"), model = "pooling"), cluster = "time"))
for (pairwise in c(FALSE, TRUE)) {
  case("vcov_pcse", holes, list(pairwise = pairwise), vcovPC(mu, cluster = u$unit, order.by = u$period, pairwise = pairwise))
}
case("meat_driscoll_kraay", c(scores, panel[2]), list(lags = 2), meatPL(m, cluster = d$unit, order.by = d$period, lag = 2))
case("vcov_driscoll_kraay", holes[-3], none, vcovPL(mu, cluster = u$unit, order.by = u$period))
pooled <- plm::plm(y ~ x1 + x2, d, index = c("unit", "period"), model = "pooling")
unadjusted <- list(lags = 2, adjust = FALSE)
case("vcov_driscoll_kraay", c(fit, panel[2]), unadjusted, plm::vcovSCC(pooled, maxlag = 2))
case("vcov_panel_hac", c(fit, panel), unadjusted, plm::vcovNW(pooled, maxlag = 2))
case("meat_panel_hac", c(scores, panel), unadjusted, crossprod(X) %*% plm::vcovNW(pooled, maxlag = 2) %*% crossprod(X) / n)

# Resampling, by refits with lm
refit <- function(rows) coef(lm(y ~ x1 + x2, d[rows, ]))
case("vcov_jackknife", c(fit, g), none, 7 / 8 * tcrossprod(sapply(1:8, function(i) refit(d$g != i) - coef(m))))
draws <- fromJSON(paths[2]) + 1
case("vcov_bootstrap", c(fit, g), list(draws = nrow(draws), rng = 0),
     cov(t(apply(draws, 1, function(picks) refit(unlist(lapply(picks, function(i) which(d$g == i))))))))
tested <- c(fit, list(coef = coef(m)))
null_fit <- lm(y ~ x1, d)
t_value <- function(response) coeftest(lm(response ~ x1 + x2, d), vcovCL, cluster = d$g)[3, 3]
signs <- as.matrix(expand.grid(rep(list(c(-1, 1)), 8)))
t_star <- apply(signs, 1, function(v) t_value(fitted(null_fit) + v[d$g] * resid(null_fit)))
case("wild_bootstrap_test", c(tested, g, list(contrast = rbind(c(0, 0, 1)))), none,
     list(p_value = I(mean(abs(t_star) >= abs(t_value(d$y)) - 1e-10))))

# Tests
V <- list(coef = coef(m), vcov = vcovHC(m))
R <- list(restrictions = cbind(0, diag(2)))
case("coef_test", V, list(df = n - 3), list(p_value = coeftest(m, vcovHC)[, 4], ci_lower = coefci(m, vcov. = vcovHC)[, 1]))
case("wald_test", c(V, R), list(df = n - 3), list(p_value = waldtest(m, vcov = vcovHC)[2, 4]))
case("wald_test", c(V, R), none, list(statistic = car::linearHypothesis(m, R[[1]], vcov. = vcovHC, test = "Chisq")$Chisq[2]))
club <- function(cluster, test) clubSandwich::coef_test(m, "CR2", cluster = cluster, test = test)
case("hc_test", tested, none, with(club(1:n, "Satterthwaite"), list(std_error = SE, df = df_Satt, p_value = p_Satt)))
case("hc_test", tested, list(method = "t"), with(estimatr::lm_robust(y ~ x1 + x2, d), list(p_value = p.value, ci_upper = conf.high)))
case("hc_test", tested, list(kind = "const", method = "exact"), list(p_value = coef(summary(m))[, 4], ci_upper = confint(m)[, 2]))
case("cluster_test", c(tested, g), none, with(club(d$g, "Satterthwaite"), list(std_error = SE, df = df_Satt, p_value = p_Satt)))
case("cluster_test", c(tested, g), none, list(ci_upper = clubSandwich::conf_int(m, "CR2", cluster = d$g)$CI_U))
case("cluster_wald_test", c(tested, g, R), none,
     with(clubSandwich::Wald_test(m, R[[1]], "CR2", cluster = d$g), list(statistic = Fstat, df_den = df_denom, p_value = p_val)))

# Models. glm reports the weights of its second-to-last iteration, so it is restarted from its solution.
parts <- function(model) list(estfun = estfun(model), bread = bread(model))
converged <- function(formula, family) {
  glm(formula, family, d, start = coef(glm(formula, family, d, control = list(epsilon = 1e-16, maxit = 200))))
}
probit <- suppressWarnings(converged(yes ~ x1 + x2, binomial("probit")))
counts <- suppressWarnings(converged(count ~ x1 + x2, poisson()))
count <- as.numeric(d$count)
case("models.glm", list(X = X, y = as.numeric(d$yes), coef = coef(probit)), list(family = "binomial", link = "probit"), parts(probit))
case("models.glm", list(X = X, y = count, coef = coef(counts)), list(family = "poisson"), parts(counts))
case("models.from_loss", list(X = X, y = count, params = coef(counts)), none, parts(counts))
tight <- survreg.control(rel.tolerance = 1e-13)
censored <- AER::tobit(y ~ x1 + x2, left = 0.5, data = d, control = tight)
case("models.tobit", list(X = X, y = d$y, coef = coef(censored)), list(scale = censored$scale, left = 0.5), parts(censored))
lives <- list(time = d$life, event = as.numeric(d$event))
for (dist in c("weibull", "lognormal", "loglogistic", "exponential")) {
  aft <- survreg(Surv(life, event) ~ x1 + x2, d, dist = dist, control = tight)
  case("models.survreg", c(list(X = X, coef = coef(aft)), lives), list(scale = aft$scale, dist = dist), parts(aft))
}
for (ties in c("efron", "breslow")) {
  cox <- coxph(Surv(life, event) ~ x1 + x2 + strata(stratum), d, weights = w, ties = ties, robust = TRUE, eps = 1e-11)
  case("models.coxph", c(list(X = X[, -1], coef = coef(cox), weights = d$w, strata = d$stratum), lives), list(ties = ties),
       list(estfun = resid(cox, "score", weighted = TRUE), bread = n * cox$naive.var))
}
huber <- MASS::rlm(y ~ x1 + x2, d, acc = 1e-14, maxit = 500)
case("models.rlm", list(X = X, residuals = resid(huber)), list(scale = huber$s), parts(huber))
curve <- nls(y ~ a * exp(b * x1), d, list(a = 1, b = 0.3))
case("models.nls", list(jacobian = curve$m$gradient(), residuals = resid(curve)), none, list(bread = n * vcov(curve)))
iv <- AER::ivreg(y ~ x1 + x2 | z + x2, data = d)
Z <- cbind(1, d$z, d$x2)
case("models.from_estimating_function", list(X = X, instruments = Z, y = d$y, params = coef(iv)), none,
     list(estfun = Z * resid(iv), bread = bread(iv) %*% t(solve(crossprod(Z), crossprod(Z, X)))))
case("models.from_statsmodels", list(X = X, y = d$y), none, list(bread = n * vcov(m), residuals = resid(m)))

# Fixed effects and instruments
both <- cbind(d$unit, d$period)
dummies <- lm(y ~ x1 + x2 + factor(unit) + factor(period), d)
within <- list(X = X[, -1], residuals = resid(dummies), fixed_effects = both)
case("demean", list(X = X[, -1], fixed_effects = both, weights = d$w), none,
     resid(lm(cbind(x1, x2) ~ factor(unit) + factor(period), d, weights = w)))
case("vcov_hc", within, list(kind = "HC3"), vcovHC(dummies, "HC3")[2:3, 2:3])
case("vcov_cluster", c(within, list(groups = d$unit)), list(kind = "CR2"),
     as.matrix(clubSandwich::vcovCR(dummies, d$unit, "CR2"))[2:3, 2:3])
case("least_squares", list(X = X, y = d$y, instruments = Z), none, list(coef = coef(iv), residuals = resid(iv)))
case("vcov_cluster", list(X = X, residuals = resid(iv), instruments = Z, groups = d$g), none, vcovCL(iv, d$g, type = "HC1"))

# Few clusters and weak instruments, by refits with lm and ivreg
slope <- list(contrast = rbind(c(0, 0, 1)))
wald_value <- function(response) waldtest(lm(response ~ x1 + x2, d), . ~ 1, vcov = function(fit) vcovCL(fit, d$g))[2, 3]
wald_star <- apply(signs, 1, function(v) wald_value(mean(d$y) + v[d$g] * (d$y - mean(d$y))))
case("wild_wald_test", c(tested, g, R), none,
     list(statistic = wald_value(d$y), p_value = mean(wald_star >= wald_value(d$y) - 1e-10)))
case("stepdown_test", c(tested, g, slope), none, list(p_value = I(mean(abs(t_star) >= abs(t_value(d$y)) - 1e-10))))
case("jackknife_test", c(tested, g), none, with(clubSandwich::coef_test(m, "CR3", cluster = d$g), list(std_error = SE, df = df_Satt)))
case("cluster_diagnostics", c(tested, g, slope), none,
     list(leverage = sort(tapply(hatvalues(m), d$g, sum)), leave_one_out = cbind(sort(sapply(1:8, function(i) refit(d$g != i)[3])))))
t_assigned <- function(treated) coeftest(lm(y ~ x1 + I(g %in% treated), d), vcovCL, cluster = d$g)[3, 3]
assigned <- lm(y ~ x1 + I(g %in% 2:4), d)
case("randomization_test", list(X = model.matrix(assigned), residuals = resid(assigned), coef = coef(assigned), groups = d$g,
     contrast = rbind(c(1, 1, 1))), list(treatment = 2),
     list(p_value = I(mean(abs(combn(8, 3, t_assigned)) >= abs(t_assigned(2:4)) - 1e-10))))
Z_last <- cbind(1, d$x2, d$z)
two_stages <- list(X = X[, c(1, 3, 2)], residuals = resid(iv), instruments = Z_last, groups = d$g)
case("instrument_diagnostics", two_stages, none, list(f = coeftest(lm(x1 ~ x2 + z, d), vcovCL, cluster = d$g)[3, 3]^2))
case("anderson_rubin", c(two_stages, list(coef = coef(iv)[c(1, 3, 2)], contrast = rbind(c(1, 1, 1)))), none,
     list(p_value = clubSandwich::coef_test(lm(y ~ x2 + z, d), "CR2", cluster = d$g)$p_Satt[3]))

# Sampling and frequency weights, and delayed entry
identity <- list(working_model = "identity")
sampled <- c(weighted, g, list(coef = coef(mw)))
case("vcov_cluster", c(weighted, g), c(identity, kind = "CR2"), as.matrix(clubSandwich::vcovCR(mw, d$g, type = "CR2")))
for (kind in c("CR1", "CR2", "CR3")) {
  case("cluster_test", sampled, c(identity, kind = kind),
       with(clubSandwich::coef_test(mw, kind, cluster = d$g), list(std_error = SE, df = df_Satt)))
}
case("cluster_wald_test", c(sampled, R), identity,
     with(clubSandwich::Wald_test(mw, R[[1]], "CR2", cluster = d$g), list(statistic = Fstat, df_den = df_denom)))
weighted_dummies <- update(dummies, weights = w)
case("vcov_cluster", list(X = X[, -1], residuals = resid(weighted_dummies), weights = d$w, fixed_effects = both, groups = d$unit),
     c(identity, kind = "CR2"), as.matrix(clubSandwich::vcovCR(weighted_dummies, d$unit, "CR2"))[2:3, 2:3])
copies <- d[rep(1:n, count + 1), ]
repeated <- lm(y ~ x1 + x2, copies)
compressed <- list(X = X, residuals = d$y - predict(repeated, d), frequencies = count + 1)
case("vcov_hc", compressed, list(kind = "HC4"), vcovHC(repeated, "HC4"))
case("vcov_cluster", c(compressed, g), none, vcovCL(repeated, copies$g))
d$entry <- d$life - 1 - count
late <- coxph(Surv(entry, life, event) ~ x1 + x2, d, weights = w, cluster = g, eps = 1e-11)
case("models.coxph", c(list(X = X[, -1], coef = coef(late), weights = d$w, entry = d$entry), lives), none,
     list(estfun = resid(late, "score", weighted = TRUE), bread = n * late$naive.var))

# The cosine and Conley estimators, from their definitions and sandwich's estfun and bread
cosines <- crossprod(sqrt(2 / n) * cos(outer(1:5, 1:n - 0.5) * pi / n) %*% estfun(m)) / 5
ewc <- sandwich(m, meat. = cosines)
case("meat_ewc", scores, list(terms = 5), cosines)
case("vcov_ewc", fit, list(terms = 5), sandwich(m, meat. = cosines))
case("hac_test", tested, list(terms = 5), list(p_value = coeftest(m, ewc, df = 5)[, 4]))
case("hac_test", tested, list(method = "fixed-b"), list(std_error = sqrt(diag(NeweyWest(m, 8, prewhite = FALSE)))))
case("hac_wald_test", c(tested, R), list(terms = 5), list(statistic = waldtest(m, vcov = ewc)[2, 3] * 4 / 5))
places <- list(coords = cbind(d$z, d$w))
plane <- list(cutoff = 0.7, distance = "euclidean")
near <- t(estfun(m)) %*% kweights(as.matrix(dist(places$coords)) / 0.7, "Bartlett") %*% estfun(m) / n
case("meat_conley", c(scores, places), plane, near)
case("vcov_conley", c(fit, places), plane, sandwich(m, meat. = near))
case("vcov_conley", c(fit, list(coords = cbind(d$g * 10, 0))), list(cutoff = 500), vcovCL(m, d$g, type = "HC0", cadjust = FALSE))

# Surveys, dyads, two ways with lags, and quantiles
d$size <- 20 + 5 * d$stratum
plan <- survey::svydesign(~g, strata = ~stratum, weights = ~w, fpc = ~size, nest = TRUE, data = d)
design <- list(groups = d$g, strata = d$stratum, population = d$size)
case("vcov_survey", c(weighted, design), none, vcov(survey::svyglm(y ~ x1 + x2, plan)))
case("meat_survey", c(list(estfun = estfun(mw)), design), none, vcov(survey::svytotal(estfun(mw) / d$w, plan)) / n)
left <- survey::as.svrepdesign(survey::svydesign(~g, weights = ~w, data = d), "JK1", mse = TRUE)
case("vcov_replicates", c(weighted, list(replicates = weights(left, "analysis"))), list(scale = 7 / 8), vcov(survey::withReplicates(left, function(w, data) lm.wfit(X, data$y, w)$coefficients)))
pairs <- list(first = d$g, second = d$unit + 8L)
case("meat_dyadic", c(scores, pairs), none, meatCL(m, ~ g + unit, type = "HC0", cadjust = FALSE))
case("vcov_dyadic", c(fit, pairs), none, vcovCL(m, ~ g + unit, type = "HC0", cadjust = FALSE))
cells <- list(groups = d$unit, time = d$period)
across <- function(aggregate) meatPL(m, d$unit, d$period, lag = 2, adjust = FALSE, aggregate = aggregate)
persistent <- meatCL(m, d$unit, type = "HC0", cadjust = FALSE) + across(TRUE) - across(FALSE)
case("meat_cluster_hac", c(scores, cells), list(lags = 2), meatCL(m, d$unit, type = "HC0", cadjust = FALSE) + across(TRUE) - across(FALSE))
case("vcov_cluster_hac", c(fit, cells), list(lags = 2), sandwich(m, meat. = persistent))
lower <- quantreg::rq(y ~ x1 + x2, 0.4, d)
case("models.quantile", list(X = X, y = d$y, coef = coef(lower)), list(quantile = 0.4), list(bread = n * summary(lower, se = "ker", covariance = TRUE)$Hinv))

# Functions of the coefficients, infer, extract and stack
cubed <- function(name) car::deltaMethod(setNames(coef(m), c("a", "b", "c")), name, V$vcov)$SE
case("delta_method", V, none, list(vcov = cov2cor(V$vcov) * tcrossprod(c(cubed("a^3"), cubed("b^3"), cubed("c^3")) / coef(m)^2)))
case("simultaneous_test", c(V, list(contrast = rbind(c(0, 1, 0), c(0, 0, 1)))), list(df = n - 3, rng = 0), list(statistic = coeftest(m, vcovHC)[2:3, 3]))
each <- c(tested, list(contrast = diag(3)))
case("infer", c(each, g), list(estimator = "vcov_cluster"), with(club(d$g, "Satterthwaite"), list(p_value = p_Satt)))
case("infer", each, list(estimator = "vcov_hc"), with(club(1:n, "Satterthwaite"), list(p_value = p_Satt)))
case("infer", each, list(estimator = "vcov_newey_west", lags = 3), list(p_value = coeftest(m, NeweyWest(m, lag = 3, prewhite = FALSE))[, 4]))
case("infer", c(each, g), list(estimator = "vcov_jackknife"), list(p_value = coeftest(m, 7 / 8 * tcrossprod(sapply(1:8, function(i) refit(d$g != i) - coef(m))), df = 7)[, 4]))
case("models.extract", list(X = X, y = d$y), none, list(coef = coef(m), residuals = resid(m)))
pair <- lm(cbind(y, twice = 2 * y) ~ x1 + x2, d)
case("models.stack", tested, none, list(estfun = estfun(pair)[, 4:6], bread = sandwich:::bread.mlm(pair)[4:6, 4:6]))

used <- c("sandwich", "clubSandwich", "estimatr", "plm", "AER", "lmtest", "car", "survival", "MASS", "survey", "quantreg")
versions <- c(list(R = as.character(getRversion())), sapply(used, function(p) as.character(packageVersion(p)), simplify = FALSE))
json <- function(x) toJSON(x, digits = NA, auto_unbox = TRUE)
writeLines(c(
  paste0('{"versions": ', json(versions), ","), paste0('"labels": ', json(labels), ","), '"data": {',
  paste0('"', names(data), '": ', sapply(data, json), collapse = ",\n"), '},\n"cases": [',
  paste(sapply(cases, json), collapse = ",\n"), "]}"
), paths[1])
