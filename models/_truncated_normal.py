"""The standard normal law cut to an interval, accurate however far out the interval lies."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri


def log_mass(low: jax.Array, high: jax.Array) -> jax.Array:
    """log P(low < Z < high)."""
    _, near, far = _in_upper_half(low, high)
    return log_ndtr(-near) + jnp.log(-jnp.expm1(jnp.minimum(log_ndtr(-far) - log_ndtr(-near), 0)))


def draw_excess(key: jax.Array, low: jax.Array) -> jax.Array:
    """Z - low, given that Z > low."""
    return _excess(low, jnp.log(_open_uniform(key, jnp.shape(low))))


def draw_between(key: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """(Z - low) / (high - low), given that low < Z < high."""
    flipped, near, far = _in_upper_half(low, high)
    share_inside = -jnp.expm1(log_ndtr(-far) - log_ndtr(-near))
    log_share = jnp.log1p(-share_inside * _open_uniform(key, jnp.shape(low)))
    fraction = jnp.minimum(_excess(near, log_share) / (far - near), 1.0)
    return jnp.where(flipped, 1 - fraction, fraction)


def _in_upper_half(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The interval or its mirror image, whichever has small tail probabilities at its ends."""
    flipped = low + high < 0
    return flipped, jnp.where(flipped, -high, low), jnp.where(flipped, -low, high)


def _open_uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    half_step = jnp.finfo(jnp.result_type(float)).eps / 2
    return jax.random.uniform(key, shape) + half_step


def _excess(low: jax.Array, log_share: jax.Array) -> jax.Array:
    """The e at which P(Z > low + e) is exp(log_share) times P(Z > low)."""
    precision = jnp.finfo(log_share.dtype)
    edge = 10.0 if precision.bits == 32 else 30.0  # beyond it, P(Z > low) nears underflow
    near, far = jnp.minimum(low, edge), jnp.maximum(low, edge)
    tail = jnp.minimum(jnp.exp(log_share + log_ndtr(-near)), 1 - precision.epsneg)
    # Far out, P(Z > z) is close to φ(z) / (z + 1/z), which makes e the root of a quadratic.
    rate = far + (far**2 - 1) / (far * (far**2 + 1))
    asymptotic = -2 * log_share / (rate + jnp.sqrt(rate**2 - 2 * log_share))
    return jnp.where(low > edge, asymptotic, jnp.maximum(-ndtri(tail) - near, 0.0))
