"""Samplers and importance weights for the structural posterior."""
