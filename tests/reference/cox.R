case <- function(data, formula, ties = "efron", weights = NULL) {
  fit <- fit_cox(data, formula, ties, weights)
  list(data = data, formula = formula, options = list(ties = ties, weights = weights),
       params = unname(coef(fit)), bse = sqrt(diag(fit$var)), loglik = fit$loglik, score = fit$score,
       wald = c(fit$wald.test), nobs = fit$n, bic = BIC(fit),
       concordance = unname(fit$concordance[c("concordance", "std")]))
}
both_ties <- function(...) list(case(..., ties = "efron"), case(..., ties = "breslow"))
lung_case <- function(terms) case("lung", paste("Surv(time, status) ~", terms))

c(
  both_ties("lung", "Surv(time, status) ~ age + factor(sex) + ph.ecog + cluster(inst)"),
  both_ties("heart", "Surv(start, stop, event) ~ age * transplant + year + cluster(id)", weights = "w"),
  both_ties("veteran", "Surv(time, status) ~ karno + trt + strata(celltype)", weights = "w"),
  both_ties("cgd", "Surv(tstart, tstop, status) ~ treat + log(age) + strata(hos.cat) + cluster(id)"),
  list(
    case("veteran", "Surv(event = status, time = time) ~ karno:strata(trt) + age + strata(trt)"),
    case("veteran", "Surv(time) ~ karno * strata(celltype)"),
    case("veteran", "survival::Surv(time, status == 1) ~ (karno + age + trt)^2 + survival::strata(prior)"),
    case("veteran", "Surv(time, status) ~ . - w - diagtime"),
    case("veteran", "Surv(time, status) ~ celltype / karno - 1"),
    case("heart", "Surv(stop - start, event) ~ age + offset(year / 10) + offset(surgery)")
  ),
  lapply(c(
    "ns(age, df = 4) + wt.loss", "splines::ns(age, knots = c(55, 65), Boundary.knots = c(45, 75))",
    "bs(wt.loss, df = 5) + meal.cal", "poly(age, 3) + scale(ph.karno) + wt.loss", "poly(age, 2, raw = TRUE)",
    "cut(age, c(0, 55, 65, Inf)) + cut(wt.loss, 3)", "cut(age, quantile(age, 0:4 / 4), include.lowest = TRUE)",
    "relevel(factor(ph.ecog), ref = 2) + relevel(as.factor(sex), '2')",
    "factor(ph.ecog, levels = 3:0, labels = c('bed', 'bed', 'ill', 'well'))",
    "I(age > 60 & sex == 1 | ph.ecog >= 2) + I(!(age %in% c(60, 70)))",
    "I((age > 60) + (sex == '2')) + (wt.loss > 5) + I(age %/% 10) + I(-age^2 / 100)",
    "ifelse(is.na(wt.loss), 0, wt.loss) + is.na(meal.cal) + pmin(age, 70)",
    "I(meal.cal / sd(meal.cal, na.rm = TRUE)) + log(age, 2) + sqrt(ph.karno)",
    "interaction(sex, age > 65) + as.numeric(factor(ph.karno))"
  ), lung_case)
)
