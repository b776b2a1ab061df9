"""From the draws to the estimates of a population, and the checks of the fit."""
