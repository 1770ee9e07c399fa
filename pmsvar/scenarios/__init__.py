"""Forecasts, conditional forecasts and structural scenarios."""
