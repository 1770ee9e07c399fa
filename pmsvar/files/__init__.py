"""Reading a user's tables, and the data sets."""

from pmsvar.files import datasets

__all__ = ["datasets"]
