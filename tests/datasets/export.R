# Writes the tables that survformula.datasets takes from R's survival package.
# Run from the project's root: Rscript tests/datasets/export.R
library(survival)
for (name in c("lung", "veteran", "heart", "bladder", "bladder2", "kidney", "cgd", "retinopathy", "mgus2")) {
  write.csv(get(name), file.path("survformula/datasets", paste0(name, ".csv")), row.names = FALSE, na = "")
}
