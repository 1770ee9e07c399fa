"""The reduced form: its posterior, its missing values and its dynamics."""
