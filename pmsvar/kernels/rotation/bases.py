"""The normal matrix whose Gram-Schmidt factor is a model's rotation."""

import numpy as np

# The power of the orthogonalised columns' lengths in that matrix's density. It holds them within
# about 15% of each other, so that one step size of NUTS suits the whole run.
REPULSION = 20


def bases_of(rotations: np.ndarray) -> np.ndarray:
    """Give typical values of the normal matrix that has these rotations as its factor."""
    return np.asarray(np.sqrt(REPULSION) * rotations)


def draw_bases(rotations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the normal matrix given its factor: the triangle is independent, and Bartlett's."""
    n = rotations.shape[-1]
    df = n - np.arange(n) + REPULSION * (np.arange(n) < n - 1)
    lengths = np.sqrt(rng.chisquare(df, rotations.shape[:-1]))
    triangles = np.triu(rng.standard_normal(rotations.shape), 1) + lengths[..., None] * np.eye(n)
    return np.asarray(rotations @ triangles)
