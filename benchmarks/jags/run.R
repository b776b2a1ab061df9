# One JAGS chain for a fixed time. Arguments: model, data, output, seed, seconds, parameters.
arguments <- commandArgs(TRUE)
suppressMessages(library(rjags))
load.module("glm", quiet = TRUE)
given <- source(arguments[2])$value
seconds <- as.numeric(arguments[5])
inits <- c(given$inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[4]))
model <- jags.model(arguments[1], given$data, inits, n.adapt = 0, quiet = TRUE)

now <- function() proc.time()[["elapsed"]]
began <- now()
steps <- 0
while (now() - began < seconds / 3) {  # the same share of warm-up as ours
  adapt(model, 25, progress.bar = "none")
  steps <- steps + 25
}
invisible(adapt(model, 0, end.adaptation = TRUE))
warmed <- now()
draws <- coda.samples(model, arguments[-(1:5)], 2 * steps, progress.bar = "none")[[1]]
cat(warmed - began, now() - warmed)
write.csv(draws, arguments[3], row.names = FALSE)
