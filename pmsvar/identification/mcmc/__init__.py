"""The MCMC sampler, for restrictions that few candidates pass."""
