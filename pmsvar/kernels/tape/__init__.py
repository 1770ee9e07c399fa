"""Recorded computations, and the compiled code that runs them."""
