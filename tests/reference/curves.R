kaplan_meier <- function(data, formula, times, conf = "log", weights = NULL, cluster = NULL) {
  d <- dataset(data)
  extra <- c(if (!is.null(weights)) list(weights = d[[weights]], robust = TRUE),
             if (!is.null(cluster)) list(cluster = d[[cluster]], robust = TRUE))
  fit <- do.call(survfit, c(list(as.formula(formula), d, conf.type = conf), extra))
  at <- summary(fit, times = times)
  if (!is.null(cluster)) formula <- sprintf("%s + cluster(%s)", formula, cluster)
  list(kind = "km", data = data, formula = formula, options = list(weights = weights), conf = conf, times = times,
       table = at[c("surv", "std.err", "lower", "upper", "cumhaz", "std.chaz")],
       quartile = do.call(cbind, quantile(fit, 0.25)),
       rmst = if (!length(extra)) unname(summary(fit, rmean = max(times))$table[, c("rmean", "se(rmean)")]))
}

logrank <- function(data, formula) {
  tests <- lapply(0:1, function(rho) survdiff(as.formula(formula), dataset(data), rho = rho))
  list(kind = "logrank", data = data, formula = formula, chisq = sapply(tests, `[[`, "chisq"),
       expected = rowSums(as.matrix(tests[[1]]$exp)))
}

list(
  kaplan_meier("lung", "Surv(time, status) ~ sex", c(60, 180, 500)),
  kaplan_meier("veteran", "Surv(time, status) ~ celltype", c(30, 100), "log-log"),
  kaplan_meier("heart", "Surv(start, stop, event) ~ surgery", c(200, 500), "plain"),
  kaplan_meier("veteran", "Surv(time, status) ~ trt", c(10, 100, 300), weights = "w"),
  kaplan_meier("retinopathy", "Surv(futime, status) ~ type", c(10, 30, 50), cluster = "id"),
  logrank("veteran", "Surv(time, status) ~ celltype"),
  logrank("lung", "Surv(time, status) ~ ph.ecog + strata(sex)")
)
