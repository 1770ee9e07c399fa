"""The vocabulary of restrictions, and its translation into inequalities."""
