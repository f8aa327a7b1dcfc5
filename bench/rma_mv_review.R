# Fits the review in a folder by rma.mv: table.csv, and R.csv if it has species. Prints the seconds
# for the faster of two fits, and the coefficients.
suppressMessages(library(metafor))
setwd(commandArgs(TRUE)[1])
table <- read.csv("table.csv")
fit <- function() rma.mv(yi, vi, mods = ~ 0 + outcome, random = ~ outcome | study, struct = "UN", data = table)
if (file.exists("R.csv")) {
  R <- as.matrix(read.csv("R.csv", row.names = 1, check.names = FALSE))
  table$phylogeny <- table$species
  terms <- list(~ 1 | paper, ~ 1 | row, ~ 1 | phylogeny, ~ 1 | species)
  fit <- function() rma.mv(yi, vi, random = terms, R = list(phylogeny = R), data = table)
}
seconds <- min(system.time(found <- fit())[["elapsed"]], system.time(fit())[["elapsed"]])
cat(sprintf("%.17g", c(seconds, coef(found))))
