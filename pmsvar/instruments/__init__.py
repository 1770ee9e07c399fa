"""Narrative instruments: Romer-Romer shocks, local projections and innovation powering."""
