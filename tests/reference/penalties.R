# Penalised terms, other bases, and the smaller options of an R script. Also needs Hmisc.
listed <- function(x) unname(as.list(as.data.frame(unclass(x)[, ])))
penalised <- function(data, formula, model = "CoxPH") {
  fit <- if (model == "AFT") do.call(survreg, list(as.formula(formula), dataset(data), rel.tolerance = 1e-12)) else fit_cox(data, formula)
  table <- if (model == "CoxPH" && grepl("pspline", formula)) summary(fit)$coefficients
  parts <- if (!is.null(table)) table[grepl("pspline", rownames(table)), , drop = FALSE]
  list(kind = "penalised", data = data, formula = formula, model = model, params = unname(coef(fit)),
       bse = sqrt(diag(fit$var))[seq_along(coef(fit))], llf = fit$loglik[2], df = fit$df, aic = AIC(fit),
       slope = parts[1, 1], slope_se = parts[1, 2], nonlinear = parts[2, 4],
       zph = if (model == "CoxPH") listed(cox.zph(fit)$table))
}
at <- c(0, 20, 47.5, 99, 120)
basis <- function(formula, x) list(kind = "basis", formula = formula, at = at, values = listed(predict(x, at)))
heights_at <- function(formula, x) { # predict() of an nsk basis gives that of ns
  again <- nsk(at, knots = attr(x, "knots"), Boundary.knots = attr(x, "Boundary.knots"))
  list(kind = "basis", formula = formula, at = at, values = listed(again))
}
harrell <- function(formula, x, k) {
  knots <- Hmisc::rcspline.eval(x, nk = k, knots.only = TRUE)
  list(kind = "basis", formula = formula, at = at, values = listed(Hmisc::rcspline.eval(at, knots, inclx = TRUE)))
}
v <- dataset("veteran")
held <- survreg(Surv(time, status) ~ trt + karno, v, dist = "loglogistic", scale = 0.8, rel.tolerance = 1e-12)
cox <- fit_cox("kidney", "Surv(time, status) ~ age + sex + strata(disease) + cluster(id)")
# survfit takes the baseline's variance from the model, so its limits are those of a fit without clusters.
curves <- survfit(fit_cox("kidney", "Surv(time, status) ~ age + sex + strata(disease)"), data.frame(age = 40, sex = 2))
medians <- quantile(curves, 0.5)
matched <- clogit(status ~ age + strata(disease), kidney)
heights <- survfit(Surv(time, status) ~ 1, v, stype = 2, conf.type = "logit")

list(
  penalised("veteran", "Surv(time, status) ~ trt + pspline(karno, theta = 0.8)"),
  penalised("lung", "Surv(time, status) ~ pspline(age, theta = 0.7, nterm = 6, degree = 2) + sex"),
  penalised("lung", "Surv(time, status) ~ age + ridge(sex, ph.ecog, theta = 9)"),
  penalised("veteran", "Surv(time, status) ~ ridge(karno, age, theta = 500, scale = FALSE) + strata(trt)"),
  penalised("veteran", "Surv(time, status) ~ trt + pspline(karno, theta = 0.9)", "AFT"),
  basis("pspline(karno, df = 3)", pspline(v$karno, df = 3)), heights_at("nsk(karno, df = 3)", nsk(v$karno, df = 3)),
  heights_at("nsk(karno, knots = c(15, 50, 80))", nsk(v$karno, knots = c(15, 50, 80))),
  harrell("rcs(karno)", v$karno, 5), harrell("rcs(karno, 3)", v$karno, 3),
  list(kind = "scale", formula = "Surv(time, status) ~ trt + karno", params = unname(coef(held)), bse = sqrt(diag(held$var)), llf = held$loglik[2]),
  list(kind = "options", formula = "Surv(time, status) ~ age + sex + strata(disease) + cluster(id)", robust_score = c(cox$rscore),
       survival = summary(curves, times = 30)$surv, median = c(medians$quantile), lower = c(medians$lower), upper = c(medians$upper),
       martingale = unname(residuals(cox, collapse = kidney$id))[1:8]),
  list(kind = "matched", formula = "Surv(rep(1, 76L), status) ~ age + strata(disease)", params = unname(coef(matched))),
  c(list(kind = "heights", formula = "Surv(time, status) ~ 1"), summary(heights, times = c(30, 300))[c("surv", "std.err", "lower", "upper")])
)
