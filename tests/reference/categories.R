# Writes categories.csv. Run it from the top of the checkout.
library(nnet)
library(ordinal)
schools <- read.csv("saeme_pymc/datasets/schools.csv", stringsAsFactors = TRUE)
rows <- droplevels(schools[seq(1, nrow(schools), 2), ])
rows$poor <- rows$meals / 100
rows$band <- cut(rows$score, c(0, 550, 650, 750, 1000), labels = FALSE)

levels <- multinom(level ~ poor + award, rows, trace = FALSE, reltol = 1e-14, maxit = 1000)
slopes <- summary(levels)
bands <- clmm(ordered(band) ~ poor + award + (1 | county), rows, nAGQ = 15)
table <- coef(summary(bands))

write.csv(rbind(
  data.frame(
    model = "multinom",
    name = outer(rownames(coef(levels)), c("Intercept", "poor", "award[Yes]"), paste, sep = "::")[TRUE],
    value = slopes$coefficients[TRUE], se = slopes$standard.errors[TRUE]
  ),
  data.frame(
    model = "clmm",
    name = c(sprintf("threshold[%s]", rownames(table)[1:3]), "poor", "award[Yes]", "sigma_area"),
    value = c(table[, 1], bands$ST$county), se = c(table[, 2], NA)
  )
), "tests/reference/categories.csv", row.names = FALSE)
