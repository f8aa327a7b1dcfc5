# Reads rows of the two arms' events and their size. Prints rma.glmm's seconds, then each estimate.
suppressMessages(library(metafor))
measure <- commandArgs(TRUE)[1]
rows <- unname(as.matrix(read.table(file("stdin"))))
estimate <- function(row) {
  arms <- matrix(row, ncol = 3)
  a <- arms[, 1]
  c <- arms[, 2]
  n <- arms[, 3]
  tryCatch(
    if (measure == "OR") {
      rma.glmm(ai = a, n1i = n, ci = c, n2i = n, measure = "OR", model = "CM.EL")$beta
    } else {
      rma.glmm(xi = a, ni = n, measure = "PLO")$beta
    },
    error = function(e) NaN
  )
}
quietly <- function(value) suppressMessages(suppressWarnings(value))
invisible(quietly(estimate(rows[1, ])))
seconds <- system.time(estimates <- quietly(apply(rows, 1, estimate)))
cat(sprintf("%.17g", c(seconds[["elapsed"]], sum(seconds[1:2]), estimates)))
