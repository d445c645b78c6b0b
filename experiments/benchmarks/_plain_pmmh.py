"""PMMH for the volatility model in plain JAX, as a user would write it without a library.

It is the yardstick of a first call: one program, fixed steps, and no checks or diagnostics.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm

from smcjax.experiments.benchmarks._entry_points import CHAIN_LENGTH, CHAIN_PARTICLES, PARAMS

_NUM_CHAINS, _STEP = 4, 0.2


@jax.jit
def plain_pmmh(key: jax.Array, y: jax.Array) -> jax.Array:
    """Draws of (mu, phi, sigma) after warm-up, with the prior and sizes of the `pmmh` timed."""

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        z, log_target = carry
        step_key, filter_key, accept_key = jax.random.split(key, 3)
        proposal = z + _STEP * jax.random.normal(step_key, z.shape)
        proposed = _log_target(filter_key, proposal, y)
        accepted = jnp.log(jax.random.uniform(accept_key)) < proposed - log_target
        z = jnp.where(accepted, proposal, z)
        return (z, jnp.where(accepted, proposed, log_target)), jnp.stack(_params(z))

    def chain(key: jax.Array) -> jax.Array:
        share = 2 * PARAMS["phi"] - 1
        z = jnp.array([PARAMS["mu"], jnp.log(share / (1 - share)), jnp.log(PARAMS["sigma"])])
        # From -inf the first proposal is accepted, so the filter is compiled only once.
        draws = lax.scan(step, (z, -jnp.inf), jax.random.split(key, 2 * CHAIN_LENGTH))[1]
        return draws[CHAIN_LENGTH:]

    return jax.vmap(chain)(jax.random.split(key, _NUM_CHAINS))


def _params(z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    return z[0], 0.5 + 0.5 * jax.nn.sigmoid(z[1]), jnp.exp(z[2])


def _log_target(key: jax.Array, z: jax.Array, y: jax.Array) -> jax.Array:
    (mu, phi, sigma), count = _params(z), CHAIN_PARTICLES

    def step(x: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        pick_key, move_key = jax.random.split(inputs[0])
        log_weights = norm.logpdf(inputs[1], 0, jnp.exp(x / 2))
        total = jax.nn.logsumexp(log_weights)
        levels = (jnp.arange(count) + jax.random.uniform(pick_key)) / count
        parents = x[jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights - total)), levels)]
        moved = mu + phi * (parents - mu) + sigma * jax.random.normal(move_key, (count,))
        return moved, total - jnp.log(count)

    first_key, key = jax.random.split(key)
    first = mu + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(first_key, (count,))
    log_likelihood = lax.scan(step, first, (jax.random.split(key, len(y)), y))[1].sum()
    log_jacobian = jax.nn.log_sigmoid(z[1]) + jax.nn.log_sigmoid(-z[1]) + z[2]
    return log_likelihood + norm.logpdf(mu, 0, 3) - 5 * sigma + log_jacobian
