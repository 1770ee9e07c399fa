"""The accept-reject sampler."""
