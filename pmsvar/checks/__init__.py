"""Checks on arguments and sizes, and our warnings and errors."""
