"""Predictive distributions, their scores, and the errors of mean scores."""
