# Writes generalised_raking.csv with the survey package, which needs MASS. From this folder:
#     Rscript generalised_raking.R
suppressMessages(library(survey))
schools <- read.csv("../../saeme_pymc/datasets/schools.csv")
schools <- subset(schools, county %in% c("Alameda", "Fresno", "Orange", "Riverside", "San Diego"))
schools$band <- as.character(cut(schools$score, c(0, 600, 750, 1000), c("a", "b", "c")))
schools$size <- ave(schools$score, schools$county, FUN = length)
schools$row <- paste(schools$county, schools$level)
schools$column <- paste(schools$level, schools$band)

sample <- subset(schools, school %% 3 == 0)
sample$weight <- 2 + sample$school %% 5 / 2
sample$cell <- factor(paste(sample$county, sample$level, sample$band, sep = "|"))

raked <- function(formula) {
  design <- svydesign(~1, strata = ~county, fpc = ~size, weights = ~weight, data = sample)
  all <- model.matrix(formula, schools)
  kept <- qr(all)$pivot[seq_len(qr(all)$rank)]
  design <- update(design, x = model.matrix(formula, sample)[, kept])
  calibrate(design, ~ x - 1, unname(colSums(all)[kept]), calfun = "raking", epsilon = 1e-12)
}

cases <- list(full = ~ row + column, partial = ~ row + band, none = ~row)
tables <- lapply(names(cases), function(totals) {
  design <- raked(cases[[totals]])
  data.frame(
    totals, read.table(text = levels(sample$cell), sep = "|", col.names = c("county", "level", "band")),
    estimate = coef(svytotal(~cell, design)),
    se = as.vector(SE(svytotal(~cell, design)))
  )
})
write.csv(do.call(rbind, tables), "generalised_raking.csv", row.names = FALSE, quote = FALSE)
