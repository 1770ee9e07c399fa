"""Priors, PyMC models and their sampling."""
