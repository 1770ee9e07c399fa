"""Building and reading PyTensor graphs."""
