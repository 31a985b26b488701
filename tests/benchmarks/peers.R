# Seconds that one of R's matching packages takes on a CSV of y, d and covariates.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
covariates <- setdiff(names(data), c("y", "d"))
suppressMessages(library(arguments[1], character.only = TRUE))

call <- switch(arguments[1],
  Matching = function() Match(data$y, data$d, data[covariates], Weight = 2, Var.calc = 2),
  # MatchIt only finds the matches; it has no estimate or standard error to time.
  MatchIt = function() {
    matchit(reformulate(covariates, "d"), data, distance = "mahalanobis", replace = TRUE)
  }
)
cat(system.time(suppressWarnings(call()))[["elapsed"]])
