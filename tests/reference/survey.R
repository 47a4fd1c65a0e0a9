# R's survey package on the lung data, under a made-up design. The tests add the same columns; see `surveyed`.
suppressMessages(library(survey))
d <- transform(dataset("lung"), row = seq_len(nrow(lung)))
d <- transform(d, psu = row %% 23, h = pmin(row %% 23 %/% 4, 4), lone = row %% 23 %/% 11)
d <- transform(d, population = 5 + 3 * h, share = (1 + lone) / 5)
formula <- "Surv(time, status) ~ age + sex"
rules <- c(error = "fail", centered = "adjust", certainty = "certainty", scaled = "average")

case <- function(strata = NULL, fpc = NULL, single_psu = "error", subset = NULL, psu = "psu") {
  options(survey.lonely.psu = rules[[single_psu]])
  named <- function(column) if (!is.null(column)) reformulate(column)
  whole <- svydesign(if (is.null(psu)) ~1 else named(psu), strata = named(strata), fpc = named(fpc), weights = ~w, data = d)
  keep <- if (is.null(subset)) rep(TRUE, nrow(d)) else eval(parse(text = subset), d)
  fit <- do.call(svycoxph, list(as.formula(formula), whole[keep, ], control = precise))
  refit <- function(w, data) coef(do.call(coxph, list(as.formula(formula), data[keep & w > 0, ], weights = w[keep & w > 0], control = precise)))
  replicates <- as.svrepdesign(whole, type = if (is.null(strata)) "JK1" else "JKn")
  list(kind = "cox", formula = formula, subset = subset, df = degf(whole[keep, ]), params = unname(coef(fit)), bse = unname(SE(fit)),
       design = Filter(Negate(is.null), list(weights = "w", psu = psu, strata = strata, fpc = fpc, single_psu = single_psu)),
       jackknife = if (single_psu != "scaled") unname(SE(withReplicates(replicates, refit))))
}

list(
  case(), case("h"), case("h", psu = NULL), case("h", "population"), case("h", subset = "psu %% 3 != 0 & age > 50"),
  case("lone", single_psu = "centered"), case("lone", single_psu = "certainty"), case("lone", single_psu = "scaled"),
  case("lone", "share", "certainty")
)
