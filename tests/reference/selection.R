case <- function(model, formula, direction, criterion) {
  d <<- dataset("veteran")
  full <- if (model == "CoxPH") coxph(as.formula(formula), d) else survreg(as.formula(formula), d)
  first <- if (direction == "forward") update(full, . ~ 1) else full
  size <- if (model == "CoxPH") sum(d$status) else nrow(d)
  chosen <- step(first, formula(full), direction = direction, k = if (criterion == "bic") log(size) else 2, trace = 0)
  list(kind = model, data = "veteran", formula = formula, direction = direction, criterion = criterion,
       moves = I(trimws(sub("^[+-]", "", chosen$anova$Step[-1]))), llf = chosen$loglik[2])
}
terms <- "Surv(time, status) ~ trt + celltype + karno + diagtime + age + prior + trt:celltype + karno:prior"
list(case("CoxPH", terms, "backward", "aic"), case("CoxPH", terms, "both", "bic"), case("CoxPH", terms, "forward", "aic"),
     case("AFT", terms, "both", "aic"), case("AFT", terms, "forward", "bic"))
