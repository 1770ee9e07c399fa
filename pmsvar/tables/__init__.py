"""Calendars, lag matrices and the data sets."""

from pmsvar.tables import datasets

__all__ = ["datasets"]
