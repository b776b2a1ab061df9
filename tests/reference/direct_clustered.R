# Writes direct_clustered_sample.csv and direct_clustered.csv with R's survey 4.1.1.
# Run from the project's root: Rscript tests/reference/direct_clustered.R
#
# A two-stage sample of the schools: districts within five strata, then up to four schools in
# each. The last stratum has one district. The areas, bands of meals by level, cut across both.
suppressMessages(library(survey))
set.seed(1)
schools <- read.csv("saeme_pymc/datasets/schools.csv")
schools$stratum <- schools$district %% 5
drawn <- c(14, 12, 9, 6, 1)
s <- do.call(rbind, lapply(0:4, function(h) {
  districts <- unique(schools$district[schools$stratum == h])
  do.call(rbind, lapply(sample(districts, drawn[h + 1]), function(d) {
    own <- schools[schools$district == d, ]
    some <- own[sample(nrow(own), min(4, nrow(own))), ]
    some$districts <- length(districts)
    some$weight <- round(length(districts) / drawn[h + 1] * nrow(own) / nrow(some), 4)
    some
  }))
}))
s$area <- paste(s$level, ifelse(s$meals < 40, "low", "high"), sep = "_")
s$won <- as.numeric(s$award == "Yes")
s <- s[c("area", "stratum", "district", "districts", "weight", "score", "meals", "won")]
write.csv(s, "tests/reference/direct_clustered_sample.csv", row.names = FALSE, quote = FALSE)

rows <- list()
for (lonely in c("adjust", "certainty")) for (fpc in c(FALSE, TRUE)) {
  options(survey.lonely.psu = lonely)
  design <- svydesign(~district, strata = ~stratum, weights = ~weight, data = s,
                      fpc = if (fpc) ~districts)
  for (statistic in c("mean", "total")) for (a in sort(unique(s$area))) {
    fit <- get(paste0("svy", statistic))(~score + meals + won, subset(design, area == a))
    v <- vcov(fit)
    rows[[length(rows) + 1]] <- data.frame(
      lonely, fpc, statistic, area = a, t(coef(fit)), score_var = v[1, 1], meals_var = v[2, 2],
      won_var = v[3, 3], score_meals_cov = v[1, 2], score_won_cov = v[1, 3], meals_won_cov = v[2, 3])
  }
}
write.csv(do.call(rbind, rows), "tests/reference/direct_clustered.csv", row.names = FALSE,
          quote = FALSE)
