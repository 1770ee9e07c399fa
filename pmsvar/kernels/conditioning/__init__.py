"""Future shocks, given the conditions of a scenario."""
