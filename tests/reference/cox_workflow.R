about <- function(kind, data, formula, ties, weights = NULL)
  list(kind = kind, data = data, formula = formula, options = list(ties = ties, weights = weights))
squares <- function(x) unname(colSums(as.matrix(x)^2))

checks <- function(data, formula, ties = "efron", weights = NULL) {
  fit <- fit_cox(data, formula, ties, weights, model = TRUE)
  kinds <- c(martingale = "martingale", deviance = "deviance", score = "score", dfbeta = "dfbeta",
             dfbetas = "dfbetas", schoenfeld = "schoenfeld", scaled_schoenfeld = "scaledsch")
  if (!is.null(weights)) kinds <- kinds[1:6] # R scales by the number of deaths, whatever their weights
  transforms <- c(km = "km", rank = "rank", log = "log", identity = "identity")
  c(about("checks", data, formula, ties, weights),
    list(squares = lapply(kinds, function(kind) squares(residuals(fit, kind))),
         dfbeta = unname(residuals(fit, "dfbeta")[3, ]),
         zph = lapply(transforms, function(g) unname(cox.zph(fit, g)$table[, 1]))))
}

curves <- function(data, formula, times, ties = "efron") {
  fit <- fit_cox(data, formula, ties, model = TRUE)
  row <- dataset(data)[4, ]
  curve <- survfit(fit, row)
  at <- summary(curve, times = times)
  base <- basehaz(fit, centered = FALSE)
  c(about("curves", data, formula, ties),
    list(times = times, survival = at$surv, se = at$std.err, lower = at$lower, upper = at$upper,
         median = c(quantile(curve, 0.5)$quantile), expected = unname(predict(fit, row, type = "expected")),
         baseline = if (is.null(base$strata)) max(base$hazard) else sum(tapply(base$hazard, base$strata, max))))
}

estimates <- function(kind, data, formula, ties, ...) {
  fit <- fit_cox(data, formula, ties, ...)
  c(about(kind, data, formula, ties), list(params = unname(coef(fit)), bse = sqrt(diag(fit$var)), llf = fit$loglik[2]))
}

# Along a path whose covariates change, survfit's error is not the delta method's. So that is applied here, by
# differentiating survfit's own curve.
path <- function() {
  formula <- "Surv(start, stop, event) ~ age + transplant"
  fit <- fit_cox("heart", formula, model = TRUE)
  rows <- subset(heart, id == 7)
  times <- c(20, 60, 400)
  cumhaz <- function(beta) {
    at <- coxph(Surv(start, stop, event) ~ age + transplant, heart, init = beta, iter.max = 0)
    summary(survfit(at, rows, id = id), times = times)$cumhaz
  }
  slope <- apply(diag(1e-5, 2), 2, function(step) (cumhaz(coef(fit) + step) - cumhaz(coef(fit) - step)) / 2e-5)
  steps <- coxph.detail(fit)
  risk <- predict(fit, rows, type = "risk")[1 + (steps$time > rows$stop[1])]
  known <- sapply(times, function(t) sum((steps$varhaz * risk^2)[steps$time <= t]))
  survival <- exp(-cumhaz(coef(fit)))
  c(about("path", "heart", formula, "efron"),
    list(survival = survival, se = survival * sqrt(known + rowSums(slope %*% fit$var * slope))))
}

list(
  checks("lung", "Surv(time, status) ~ age + factor(sex) + ns(wt.loss, 2)"),
  checks("veteran", "Surv(time, status) ~ karno + age + strata(celltype)", "breslow"),
  checks("heart", "Surv(start, stop, event) ~ age + year + transplant"),
  checks("veteran", "Surv(time, status) ~ karno + trt", "efron", "w"),
  curves("lung", "Surv(time, status) ~ age + factor(sex)", c(5, 100, 500)),
  curves("veteran", "Surv(time, status) ~ karno + strata(celltype)", c(8, 100, 300), "breslow"),
  curves("heart", "Surv(start, stop, event) ~ age + surgery", c(5, 50, 500)),
  estimates("exact", "veteran", "Surv(ceiling(time / 10), status) ~ karno + age + strata(trt)", "exact"),
  estimates("exact", "heart", "Surv(start, stop, event) ~ age + transplant", "exact"),
  estimates("tt", "veteran", "Surv(time, status) ~ karno + tt(karno) + strata(trt)", "efron",
            tt = function(x, t, ...) cbind(x * log(t), x * (t > 100))),
  path()
)
