"""The blocked Gibbs sampler of the reduced form, which needs no PyMC model and no PyTensor."""
