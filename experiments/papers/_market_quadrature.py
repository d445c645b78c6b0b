"""The disequilibrium model's exact likelihood, by a filter on Gauss-Legendre nodes."""

import numpy as np
from numpy.typing import ArrayLike

# The hidden side lies this far above y at most, for series that the model itself could produce.
_REACH = 16.0


def log_likelihood(
    alpha1: ArrayLike, alpha2: ArrayLike, y: ArrayLike, num_nodes: int = 40
) -> np.ndarray:
    """log p(y | α), for arrays of α that broadcast. y has no missing values."""
    alpha = np.stack(np.broadcast_arrays(alpha1, alpha2), axis=-1)[..., None, None]
    excess, widths = nodes(num_nodes, 0.0, _REACH)
    # A state is which side was seen, and how far above it the other lay.
    offsets, widths = np.kron(1 - np.eye(2), excess), np.tile(widths, 2)
    states, masses, total = np.zeros((2, 1)), np.ones(1), np.zeros(alpha.shape[:-3])
    for level in np.asarray(y, float):
        gaps = (level + offsets)[:, :, None] - alpha * states[:, None, :]
        kernel = np.exp(-0.5 * np.sum(gaps**2, axis=-3)) / (2 * np.pi)
        masses = widths * (kernel @ masses[..., None])[..., 0]
        step = masses.sum(axis=-1)
        states, masses, total = level + offsets, masses / step[..., None], total + np.log(step)
    return total


def nodes(count: int, low: float = 0.0, high: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of a Gauss-Legendre rule."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2
