# Writes terms.csv. Run it from the top of the checkout.
library(lme4)
library(mgcv)
schools <- read.csv("saeme_pymc/datasets/schools.csv", stringsAsFactors = TRUE)
rows <- droplevels(schools[seq(1, nrow(schools), 3), ])

rows$centred <- (rows$meals - mean(rows$meals)) / 100
slopes <- lmer(score ~ centred + (1 + centred | county), rows)
sds <- as.data.frame(VarCorr(slopes))$sdcor
own <- ranef(slopes)$county

curve <- gam(score ~ s(english_learners, k = 20) + s(county, bs = "re"), data = rows, method = "REML")
at <- data.frame(english_learners = seq(0, 80, 10), county = rows$county[1])
terms <- predict(curve, at, type = "terms", se.fit = TRUE)

write.csv(rbind(
  data.frame(
    kind = "parameter",
    name = c("meals", "sigma_area", "sigma_area_slope[meals]", "rho_area[Intercept, meals]", "sigma_unit"),
    value = c(fixef(slopes)[2] / 100, sds[1], sds[2] / 100, sds[3], sds[4]), se = NA
  ),
  data.frame(kind = "slope", name = rownames(own), value = own$centred / 100, se = NA),
  data.frame(kind = "smooth", name = at$english_learners, value = terms$fit[, 1], se = terms$se.fit[, 1])
), "tests/reference/terms.csv", row.names = FALSE)
