# Reads rows of effects then variances. Prints the seconds that rma took, then each tau2.
suppressMessages(library(metafor))
rows <- as.matrix(read.table(file("stdin")))
k <- ncol(rows) / 2
estimate <- function(row) {
  tryCatch(rma(unname(row[1:k]), unname(row[-(1:k)]), method = "REML")$tau2, error = function(e) NaN)
}
invisible(estimate(rows[1, ]))
seconds <- system.time(tau2 <- suppressWarnings(apply(rows, 1, estimate)))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, tau2)))
