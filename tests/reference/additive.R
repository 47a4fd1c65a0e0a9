suppressMessages(library(timereg))
# timereg breaks ties at random, so the times are moved apart first; `untied` in test_additive.py does the same.
untied <- function(name) {
  d <- dataset(name)
  if (name == "heart") d <- transform(d, start = start + (start > 0) * id / 1000, stop = stop + id / 1000)
  else d$time <- d$time + seq_len(nrow(d)) / 1000
  d
}

case <- function(model, data, formula, max_time, cluster = NULL) {
  d <- untied(data)
  extra <- c(if (!is.null(cluster)) list(clusters = d[[cluster]]),
             if (model == "CoxAalen") list(Nit = 50, max.timepoint.sim = NULL))
  fit <- do.call(if (model == "CoxAalen") cox.aalen else aalen, c(list(as.formula(formula), d, max.time = max_time, n.sim = 50), extra))
  time <- fit$cum[nrow(fit$cum) %/% 2, 1]
  at <- function(m) unname(m[nrow(fit$cum) %/% 2, -1])
  root <- function(v) if (!is.null(fit$gamma)) unname(sqrt(diag(v)))
  if (!is.null(cluster)) formula <- sprintf("%s + cluster(%s)", formula, cluster)
  list(kind = model, data = data, formula = formula, options = list(max_time = max_time), time = unname(time),
       cumulative = at(fit$cum), params = c(fit$gamma),
       nonrobust = list(curve = sqrt(at(fit$var.cum)), bse = root(fit$var.gamma)),
       robust = list(curve = sqrt(at(fit$robvar.cum)), bse = root(fit$robvar.gamma)),
       processes = if (model != "CoxAalen") unname(do.call(cbind, fit[c("obs.testBeq0", "obs.testBeqC", "obs.testBeqC.is")])))
}

list(
  case("AalenAdditive", "veteran", "Surv(time, status) ~ karno + celltype", 150),
  case("AalenAdditive", "heart", "Surv(start, stop, event) ~ age + year", 400, "id"),
  case("AalenAdditive", "veteran", "Surv(time, status) ~ karno + const(age) + const(trt)", 300),
  case("AalenAdditive", "lung", "Surv(time, status) ~ const(age) + const(sex)", 600),
  case("AalenAdditive", "heart", "Surv(start, stop, event) ~ const(age) + year", 400, "id"),
  case("CoxAalen", "veteran", "Surv(time, status) ~ prop(karno) + prop(age) + trt", 300),
  case("CoxAalen", "heart", "Surv(start, stop, event) ~ prop(age) + year", 400, "id")
)
