"""Priors for the coefficients and the covariance."""
