case <- function(kind, data, formula, options, r_formula, d = dataset(data)) {
  fit <- coxph(as.formula(r_formula), d, control = precise)
  list(kind = kind, data = data, formula = formula, options = options, params = unname(coef(fit)), bse = sqrt(diag(fit$var)))
}
recurrent <- "Surv(tstart, tstop, status) ~ treat + age + cluster(id)"
marginal <- "Surv(stop, event) ~ rx + size + strata(enum) + cluster(id)"
by_event <- transform(bladder, X = I(cbind(rx * outer(enum, 1:4, "=="), size * outer(enum, 1:4, "=="))))
means <- summary(survfit(Surv(tstart, tstop, status) ~ treat, cgd, id = id, robust = TRUE), times = c(100, 300))

list(
  case("AndersenGill", "cgd", recurrent, NULL, recurrent),
  case("ConditionalPWP", "cgd", recurrent, list(timescale = "total"), paste(recurrent, "+ strata(enum)")),
  case("ConditionalPWP", "cgd", recurrent, list(timescale = "gap"),
       "Surv(tstop - tstart, status) ~ treat + age + cluster(id) + strata(enum)"),
  case("MarginalWLW", "bladder", marginal, NULL, marginal),
  case("MarginalWLW", "bladder", marginal, list(effects = "event_specific"),
       "Surv(stop, event) ~ X + strata(enum) + cluster(id)", by_event),
  list(kind = "mean", data = "cgd", formula = "Surv(tstart, tstop, status) ~ treat + cluster(id)",
       estimate = means$cumhaz, se = means$std.chaz)
)
