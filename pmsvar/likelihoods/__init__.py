"""The parts that a likelihood can have beyond B and Sigma, each defined in one file."""
