"""Building, reading, saving and loading results."""
