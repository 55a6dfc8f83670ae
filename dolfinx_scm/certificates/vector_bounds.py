"""Upper bounds from the stored eigenvectors: `(N, D, D)` factors or `(N, D)` quotients."""

import numpy as np

from ..support.arrays import Array, chunks


def upper_each(theta: Array, vectors: Array, noise: Array) -> Array:
    """The upper bound of each vector at `(n, D)` coordinates, shape `(n, N)`."""
    values = theta @ vectors.reshape(-1, len(noise)).T
    if vectors.ndim == 3:
        images = values.reshape(len(theta), len(vectors), len(noise))
        values = np.sqrt(np.einsum("nvd,nvd->nv", images, images))
    return values + (abs(theta) @ noise)[:, None]


def least_upper(theta: Array, vectors: Array, noise: Array) -> Array:
    """The least of `upper_each`; infinite without vectors."""
    values = np.full(len(theta), np.inf)
    if len(vectors):
        for part in chunks(len(theta), vectors.size // len(noise)):
            values[part] = upper_each(theta[part], vectors, noise).min(axis=1)
    return values
