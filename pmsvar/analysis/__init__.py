"""Responses, decompositions and reports."""
