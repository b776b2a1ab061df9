"""Masked records read as noisy covariates of their areas."""
