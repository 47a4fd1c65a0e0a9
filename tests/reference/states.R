# Competing risks in the mgus2 data, and simulated subjects who fall ill, recover and die. Also needs cmprsk.
suppressMessages(library(cmprsk))
m <- transform(dataset("mgus2"), time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death))
times <- c(12, 120, 300)

set.seed(18)
history <- function(id) {
  x <- round(rnorm(1), 1); state <- sample(c("well", "ill"), 1, prob = c(3, 1)); start <- 0; end <- sample(6:20, 1); rows <- NULL
  while (state != "dead" && start < end) {
    stop <- min(end, start + ceiling(rexp(1, exp(0.4 * x) / 4)))
    to <- if (stop == end) "none" else sample(c(setdiff(c("well", "ill"), state), "dead"), 1, prob = c(2, 1))
    rows <- rbind(rows, data.frame(id, start, stop, from = state, to, x, w = 1 + id %% 3))
    state <- to; start <- stop
  }
  rows
}
h <- do.call(rbind, lapply(1:40, history))
levelled <- transform(h, to = factor(to, c("none", "well", "ill", "dead")), from = factor(from, c("well", "ill", "dead")))

curves <- function(fit, at) {
  found <- summary(fit, times = at)
  list(times = at, states = fit$states, estimate = c(found$pstate), se = c(found$std.err))
}
competing <- function(weights = NULL) {
  fit <- do.call(survfit, c(list(Surv(time, factor(cause)) ~ 1, m), if (!is.null(weights)) list(weights = m$w)))
  c(list(kind = "competing", formula = "Surv(time, cause) ~ 1", weights = weights), curves(fit, times))
}
cause_specific <- function(formula, ties) {
  # With several states, survival 3.5-3 takes any ties= for "breslow", and uses Efron's method if it is left out.
  given <- list(as.formula(sub("cause", "factor(cause)", formula)), m, id = m$id, robust = FALSE, control = precise)
  fit <- do.call(coxph, c(given, if (ties == "breslow") list(ties = ties)))
  new <- data.frame(age = 70, sex = factor("M", c("F", "M")))
  # Under Efron's method its multi-state curves disagree with its curves of the separate causes, so those are kept.
  separate <- sapply(1:2, function(k) {
    own <- do.call(coxph, list(as.formula(sub("cause", paste("cause ==", k), formula)), m, ties = ties, control = precise))
    summary(survfit(own, new), times = times)$cumhaz
  })
  list(kind = "cause_specific", formula = formula, ties = ties, params = unname(coef(fit)), bse = sqrt(diag(fit$var)),
       llf = fit$loglik[2], times = times, event_free = exp(-rowSums(separate)),
       probability = if (ties == "breslow") c(t(drop(summary(survfit(fit, new), times = times)$pstate))))
}
subhazards <- function(cause) {
  fit <- crr(m$time, m$cause, cbind(m$age, m$sex == "M"), failcode = cause, gtol = 1e-12, maxiter = 50)
  curve <- predict(fit, c(70, 1))
  list(kind = "fine_gray", formula = "Surv(time, cause) ~ age + sex", cause = cause, params = unname(fit$coef),
       bse = sqrt(diag(fit$var)), times = times, incidence = curve[findInterval(times, curve[, 1]), 2])
}
gray <- function(formula, ...) list(kind = "gray", formula = formula, chi2 = unname(cuminc(m$time, m$cause, ...)$Tests[, "stat"]))

moves <- coxph(Surv(start, stop, to) ~ x, levelled, id = id, istate = from, control = precise)
list(
  competing(), competing("w"),
  cause_specific("Surv(time, cause) ~ age + sex", "breslow"), cause_specific("Surv(time, cause) ~ age * sex", "efron"),
  subhazards(1), subhazards(2),
  gray("Surv(time, cause) ~ sex", m$sex), gray("Surv(time, cause) ~ I(id %% 3) + strata(sex)", m$id %% 3, m$sex),
  c(list(kind = "histories", formula = "Surv(start, stop, to) ~ 1", rows = as.list(h), params = unname(coef(moves)),
         robust = sqrt(diag(moves$var))),
    curves(survfit(Surv(start, stop, to) ~ 1, levelled, id = id, istate = from), c(2, 5, 10)))
)
