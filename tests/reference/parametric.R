accelerated <- function(data, formula, distribution, weights = NULL) {
  d <- dataset(data)
  extra <- if (!is.null(weights)) list(weights = d[[weights]])
  fit <- do.call(survreg, c(list(as.formula(formula), d, dist = distribution, rel.tolerance = 1e-13), extra))
  # With robust = TRUE, survreg 3.5 leaves the weights out of the scores, so its errors shrink as the weights grow.
  if (!is.null(weights)) fit$var <- crossprod(residuals(fit, "dfbeta") * d[[weights]])
  list(kind = "AFT", data = data, formula = formula, options = list(distribution = distribution, weights = weights),
       params = unname(c(coef(fit), if (distribution != "exponential") log(fit$scale))), bse = unname(sqrt(diag(fit$var))),
       loglik = fit$loglik, quantile = unname(predict(fit, d[2, ], type = "quantile", p = 0.3)))
}

periods <- function(kind, data, response, terms, cuts, link = NULL) {
  long <- survSplit(as.formula(paste(response, "~ .")), dataset(data), cut = cuts, episode = "interval",
                    start = "from", end = "to", event = "died")
  if (!is.null(link)) long <- subset(long, interval <= length(cuts) & (died == 1 | to %in% cuts))
  long$interval <- factor(long$interval)
  offset <- if (is.null(link)) "+ offset(log(to - from))"
  fit <- glm(as.formula(paste("died ~ interval +", terms, offset)), if (is.null(link)) poisson else binomial(link), long,
             epsilon = 1e-14, maxit = 100)
  list(kind = kind, data = data, formula = paste(response, "~", terms), options = c(list(cuts = cuts), link = link),
       params = unname(coef(fit)), bse = if (!identical(link, "cloglog")) unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit))
}

interval <- "Surv(ifelse(time < 20, NA, time - time %% 10), ifelse(status == 1, time + time %% 7, NA), type = 'interval2') ~ karno"
c(
  lapply(c("weibull", "exponential", "lognormal", "loglogistic"), accelerated, data = "lung",
         formula = "Surv(time, status) ~ age + factor(sex) + offset(w / 5)"),
  list(
    accelerated("veteran", "Surv(time, status) ~ karno * trt", "weibull", "w"),
    accelerated("kidney", "Surv(time, status) ~ age + disease + cluster(id)", "lognormal"),
    accelerated("lung", sub("karno", "age", sub("== 1", "== 2", interval)), "weibull"),
    accelerated("lung", "Surv(time, status, type = 'left') ~ age", "loglogistic"),
    periods("PiecewiseExpPoisson", "lung", "Surv(time, status)", "age + factor(sex)", c(100, 200, 400)),
    periods("PiecewiseExpPoisson", "veteran", "Surv(time, status)", "karno + celltype + interval:celltype", c(30, 90)),
    periods("PiecewiseExpPoisson", "heart", "Surv(start, stop, event)", "age + year:as.numeric(interval)", c(20, 60, 300)),
    periods("DiscreteTime", "lung", "Surv(time, status)", "age + sex + interval:sex", c(150, 300, 450, 600), "logit"),
    periods("DiscreteTime", "heart", "Surv(start, stop, event)", "age + transplant", c(20, 60, 300), "cloglog")
  )
)
