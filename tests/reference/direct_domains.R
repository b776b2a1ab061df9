# Writes direct_domains.csv with R's survey. Run from the project's root:
# Rscript tests/reference/direct_domains.R
#
# Calibration and raking start from the final weights, so they change only the variances.
suppressMessages(library(survey))
s <- subset(read.csv("tests/reference/direct_clustered_sample.csv"), stratum < 4)
s$level <- sub("_.*", "", s$area)
plain <- svydesign(~district, strata = ~stratum, weights = ~weight, data = s)
to_own_totals <- function(terms, how) {
  calibrate(plain, terms, colSums(model.matrix(terms, s) * s$weight), calfun = how)
}
designs <- list(
  plain = plain,
  calibrated = to_own_totals(~level + meals, "linear"),
  raked = to_own_totals(~level + factor(won), "raking")
)
schools <- read.csv("saeme_pymc/datasets/schools.csv")
meals <- tapply(schools$meals, schools$level, mean)

rows <- list()
add <- function(...) rows[[length(rows) + 1]] <<- data.frame(...)
for (name in names(designs)) {
  design <- designs[[name]]
  for (statistic in c("mean", "total")) {
    by <- svyby(~score, ~level + won, design, get(paste0("svy", statistic)))
    freedom <- mapply(function(l, w) degf(subset(plain, level == l & won == w)), by$level, by$won)
    add(design = name, statistic, level = by$level, won = by$won, estimate = coef(by),
        se = SE(by), freedom)
  }
  slope <- coef(svyglm(score ~ meals, design))[["meals"]]
  for (l in names(meals)) {
    own <- coef(svymean(~score + meals, subset(design, level == l)))
    # The estimator is a function of eight totals, so the delta method gives its variance.
    sums <- svytotal(~one + x + y + xx + xy + d + dx + dy, update(
      design, one = 1, x = meals, y = score, xx = meals^2, xy = meals * score,
      d = 1 * (level == l), dx = meals * (level == l), dy = score * (level == l)))
    delta <- svycontrast(sums, bquote(
      dy / d + (.(meals[[l]]) - dx / d) * (xy - x * y / one) / (xx - x * x / one)))
    add(design = name, statistic = "greg", level = l, won = NA,
        estimate = own[["score"]] + (meals[[l]] - own[["meals"]]) * slope,
        se = as.numeric(SE(delta)), freedom = degf(subset(plain, level == l)))
  }
}
write.csv(do.call(rbind, rows), "tests/reference/direct_domains.csv", row.names = FALSE,
          quote = FALSE)
