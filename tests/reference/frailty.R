# R's own search for theta stops early, so the likelihood that it reports at each theta is maximised here.
gamma <- function(data, formula, group, ties) {
  at <- function(theta) suppressWarnings(
    fit_cox(data, sprintf("%s + frailty(%s, theta = %.15g, sparse = FALSE)", formula, group, theta), ties))
  loglik <- function(theta) at(theta)$history[[1]]$c.loglik
  best <- optimize(loglik, c(0.01, 4), maximum = TRUE, tol = 1e-8)
  fit <- at(best$maximum)
  beta <- seq_along(coef(fit_cox(data, formula, ties)))
  upper <- uniroot(function(theta) 2 * (best$objective - loglik(theta)) - qchisq(0.95, 1), c(best$maximum, 9), tol = 1e-8)
  list(kind = "gamma", data = data, formula = sprintf("%s + frailty(%s)", formula, group), options = list(ties = ties),
       params = unname(coef(fit)[beta]), bse = sqrt(diag(fit$var))[beta], theta = best$maximum, llf = best$objective,
       upper = upper$root, frailties = unname(exp(coef(fit)[-beta][1:5])))
}

# At a given variance, R's Gaussian frailty maximises the same penalised likelihood.
normal <- function(data, formula, group, theta) {
  fit <- fit_cox(data, sprintf("%s + frailty.gaussian(%s, theta = %g, sparse = FALSE)", formula, group, theta))
  beta <- seq_along(coef(fit_cox(data, formula)))
  b <- coef(fit)[-beta]
  laplace <- fit$loglik[2] - sum(b^2) / (2 * theta) - determinant(theta * solve(fit$var)[-beta, -beta])$modulus / 2
  list(kind = "normal", data = data, formula = sprintf("%s + frailty.gaussian(%s)", formula, group), theta = theta,
       params = unname(coef(fit)[beta]), llf = c(laplace))
}

list(
  gamma("kidney", "Surv(time, status) ~ age + sex", "id", "efron"),
  gamma("cgd", "Surv(tstart, tstop, status) ~ treat + age + strata(sex)", "id", "breslow"),
  normal("kidney", "Surv(time, status) ~ age + sex", "id", 0.5),
  normal("cgd", "Surv(tstart, tstop, status) ~ treat + strata(sex)", "center", 0.2)
)
