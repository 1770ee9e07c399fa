"""Forecasts out of sample: backtests, their scores, and comparisons of models."""
