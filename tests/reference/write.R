# Rewrites the JSON files in this folder: run `Rscript write.R` here, or `Rscript write.R cox` for one.
# Needs the R packages survival, survey, timereg, cmprsk, Hmisc, mitml and jsonlite. The tests themselves need no R.
suppressMessages({library(survival); library(splines); library(jsonlite)})
precise <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)

# The tests add the same weights; see `dataset` in helpers.py.
dataset <- function(name) transform(get(name), w = 0.5 + seq_len(nrow(get(name))) %% 5 / 3)

fit_cox <- function(data, formula, ties = "efron", weights = NULL, ...) {
  d <- dataset(data)
  extra <- if (!is.null(weights)) list(weights = d[[weights]], robust = TRUE)
  formula <- gsub("survival::", "", formula) # survival 3.5 would take survival::strata() for a covariate
  do.call(coxph, c(list(as.formula(formula), d, ties = ties, control = precise, ...), extra))
}

topics <- commandArgs(TRUE)
if (!length(topics)) topics <- setdiff(sub("\\.R$", "", list.files(pattern = "\\.R$")), "write")
for (topic in topics) {
  cases <- source(paste0(topic, ".R"), local = new.env())$value
  lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(10), na = "null", null = "null")
  writeLines(c("[", paste(lines, collapse = ",\n"), "]"), paste0(topic, ".json"))
}
