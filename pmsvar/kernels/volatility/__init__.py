"""Paths of log variances: in the sample, and in a future that must meet conditions."""
