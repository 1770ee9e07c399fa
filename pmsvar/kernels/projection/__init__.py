"""Estimates and tests for local projections."""
