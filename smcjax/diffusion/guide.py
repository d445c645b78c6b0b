"""The linearised conditional drift of Ionides (2005, equation 8), as a shift of the noise.

Near the state x, take y ≈ h(x) + C (x' - x) + N(0, ψ), and hold μ and σ fixed for the time Δ
that is left. Given y, the Brownian motion then has the drift

    u = Aᵀ (A Aᵀ Δ + ψ)⁻¹ (y - h(x) - C μ Δ),    A = C σ,

and the state has μ + σ u. Nothing inverts σ σᵀ, so σ may have any shape and rank.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from smcjax.core.annotations import PyTree
from smcjax.linalg import cholesky, invert_lower, matmul, matvec


def brownian_shift(
    moments: Callable[[PyTree], tuple[PyTree, PyTree]],
    x: PyTree,
    drift: PyTree,
    blocks: list[PyTree],
    y: PyTree,
    remaining: jax.Array,
) -> list[jax.Array]:
    """u, for each block of columns of σ. Components of `y` that are NaN do not pull."""

    def flat_moments(x: PyTree) -> tuple[jax.Array, jax.Array]:
        mean, variance = moments(x)
        if len(_flatten(mean)) != len(_flatten(y)):
            raise ValueError(
                f"observation_moments gives a mean of shape {jax.tree.map(jnp.shape, mean)}, but "
                f"an observation has shape {jax.tree.map(jnp.shape, y)}. Match them."
            )
        return _flatten(mean), _as_covariance(variance, len(_flatten(y)))

    mean, along, covariance = jax.linearize(flat_moments, x, has_aux=True)
    observed = _flatten(y)
    seen = ~jnp.isnan(observed)
    residual = jnp.where(seen, observed - mean - remaining * along(drift), 0.0)
    exposures = [jax.vmap(along, -1, -1)(block) for block in blocks]
    spread = remaining * sum(matmul(part, part.T) for part in exposures) + covariance
    # A component that is unseen, or has no variance, gets a row of zeros here.
    whiten = invert_lower(cholesky(jnp.where(seen[:, None] & seen[None], spread, 0.0)))
    pull = matvec(whiten.T, matvec(whiten, residual))
    return [matvec(part.T, pull) for part in exposures]


def _flatten(tree: PyTree) -> jax.Array:
    return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _as_covariance(variance: PyTree, size: int) -> jax.Array:
    entries = _flatten(variance)
    if len(entries) in (1, size):
        return jnp.eye(size) * entries[None]
    if getattr(variance, "shape", None) == (size, size):
        return entries.reshape(size, size)
    raise ValueError(
        f"observation_moments gives a variance of shape {jax.tree.map(jnp.shape, variance)}. "
        f"Give one number, one for each of the {size} components, or a {size} by {size} matrix."
    )
