# Seconds that Matching's GenMatch takes on a CSV of y, d and covariates, and then its weights.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seed <- as.integer(arguments[2])
suppressMessages(library(Matching))

covariates <- data[setdiff(names(data), c("y", "d"))]
set.seed(seed)
seconds <- system.time(found <- suppressWarnings(GenMatch(
  data$d, covariates, pop.size = 200, print.level = 0, unif.seed = seed, int.seed = seed
)))[["user.self"]]
cat("\n", seconds, format(diag(found$Weight.matrix), digits = 15))
