"""The types that everything computes with: the regression and the structural parameters."""
