# Writes survival.json and survey.json with R's survival and survey packages. From this folder:
#   python -c "import quantbook as qb; qb.datasets.load_nhanes().to_csv('nhanes.csv')"
#   Rscript designs.R nhanes.csv
suppressMessages({library(survival); library(survey); library(jsonlite)})
source_of <- function(package) paste(R.version.string, package, packageVersion(package))
store <- function(contents, name) write_json(contents, name, digits = 10, auto_unbox = TRUE, na = "null")

deaths <- subset(colon, etype == 2)
deaths$years <- ceiling(deaths$time / 365)
days <- c(180, 365, 730, 1095, 1825, 2555)
by_arm <- function(arm) {
  rows <- subset(deaths, rx == arm)
  curve <- survfit(Surv(time, status) ~ 1, rows)
  at <- summary(curve, times = days)
  restricted <- summary(curve, rmean = 1825)$table
  cox <- function(formula, times) {
    fit <- coxph(formula, rows, robust = TRUE, model = TRUE)
    everyone <- summary(survfit(fit, newdata = deaths, se.fit = FALSE), times = times)$surv
    list(coefficients = unname(coef(fit)), errors = unname(sqrt(diag(vcov(fit)))), cdf = 1 - rowMeans(everyone))
  }
  list(cdf = 1 - at$surv, errors = at$std.err, quantiles = unname(quantile(curve, c(0.1, 0.25, 0.4, 0.5, 0.75))$quantile),
       restricted_mean = restricted[["rmean"]], restricted_mean_error = restricted[["se(rmean)"]],
       cox = cox(Surv(time, status) ~ age + node4, days), cox_in_years = cox(Surv(years, status) ~ age + node4, 1:7))
}
store(list(source = source_of("survival"), days = days, probs = c(0.1, 0.25, 0.4, 0.5, 0.75),
           arms = lapply(c(observation = "Obs", levamisole = "Lev", combined = "Lev+5FU"), by_arm)), "survival.json")

people <- subset(read.csv(commandArgs(TRUE)[1]), age >= 20 & !is.na(hemoglobin) & weight > 0)
at <- c(12, 13, 14, 15, 16)
measures <- reformulate(c("hemoglobin", sprintf("I(1 * (hemoglobin <= %g))", at)))
errors <- function(design) {
  means <- svyby(measures, ~gender, design, svymean, covmat = TRUE)
  gap <- svycontrast(means, c(1, -1, rep(0, 2 * length(at))))  # women less men, in the mean
  each <- lapply(c(female = "female", male = "male"), function(g) {
    list(estimates = unname(unlist(means[g, 2:7])), errors = unname(unlist(SE(means)[g, ])))
  })
  c(each, gap_error = unname(SE(gap)))
}
design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = people)
first_rows <- match(sort(unique(people$cluster)), people$cluster)
replicated <- function(...) {
  replicates <- as.svrepdesign(design, ..., mse = TRUE)
  factors <- as.matrix(weights(replicates, "replication"))[first_rows, ]
  c(errors(replicates), list(factors = unname(round(factors, 6)), scale = replicates$scale * replicates$rscales))
}
set.seed(1)
store(list(source = source_of("survey"), at = at, clusters = people$cluster[first_rows], linearised = errors(design),
           jackknife = replicated(type = "JKn"), balanced = replicated(type = "BRR", large = "merge"),
           fay = replicated(type = "Fay", fay.rho = 0.5, large = "merge"),
           bootstrap = replicated(type = "subbootstrap", replicates = 50)), "survey.json")
