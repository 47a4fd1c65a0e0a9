# Stand-ins for imputations: the gaps in meal.cal filled from each of some other rows. Needs the package mitml.
pooled <- function(m) {
  formula <- "Surv(time, status) ~ age + meal.cal + factor(sex)"
  known <- na.omit(lung$meal.cal)
  gaps <- which(is.na(lung$meal.cal))
  fits <- lapply(seq_len(m), function(k) {
    d <- lung
    d$meal.cal[gaps] <- known[seq_along(gaps) + 20 * k]
    coxph(as.formula(formula), d, control = precise)
  })
  Q <- sapply(fits, coef)
  U <- simplify2array(lapply(fits, vcov))
  each <- mitml::testEstimates(qhat = Q, uhat = U, df.com = 162)$estimates
  joint <- mitml::testConstraints(qhat = Q, uhat = U, constraints = c("age", "meal.cal"), method = "D1", df.com = 162)$test
  list(formula = formula, m = m, each = unname(each[, c(1, 2, 4, 5, 7)]), joint = joint[c(1, 3, 4)])
}
list(pooled(6))
