"""Calendars, and the spellings of dates."""
