"""Gamma and beta priors, matched to the moments of a log or a logit and conditioned on counts."""

import jax
import jax.numpy as jnp

from smcjax.dglm.families import special


def log_gamma_update(
    count: jax.Array, f: jax.Array, q: jax.Array, solved: bool
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Condition log λ ~ [f, q], with λ gamma, on the likelihood λ^count exp(-λ).

    Returns the shift of its mean, its new variance, the log of prior over posterior density at
    its new mode, and that mode.
    """
    r = special.inverse_trigamma(q) if solved else 1 / q
    prior_mode = f - special.digamma_gap(r) if solved else f
    step, log_ratio = gamma_step(count, r, prior_mode)
    rise, variance = _log_moments(r, count, solved)
    return rise - jax.nn.softplus(prior_mode - jnp.log(r)), variance, log_ratio, prior_mode + step


def gamma_step(count: jax.Array, r: jax.Array, mode: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far the mode of log λ moves, and the log of prior over posterior density there."""
    step = jnp.log1p(count / r) - jax.nn.softplus(mode - jnp.log(r))
    before, after = special.log_peak(jnp.stack([r, r + count]))
    return step, before - after - r * special.deviance(step)


def _log_moments(r: jax.Array, count: jax.Array, solved: bool) -> tuple[jax.Array, jax.Array]:
    """ψ(r + count) - ψ(r) and ψ'(r + count), or the same with ψ taken as the logarithm."""
    if not solved:
        return jnp.log1p(count / r), 1 / (r + count)
    before, after = special.digamma_gap(jnp.stack([r, r + count]))
    return jnp.log1p(count / r) + (after - before), special.trigamma(r + count)


def beta_of_logit(f: jax.Array, q: jax.Array, solved: bool) -> tuple[jax.Array, jax.Array]:
    """The beta law whose logit has the mean f and the variance q."""
    limit = 40 + jnp.sqrt(q) if solved else 40.0
    f = jnp.clip(f, -limit, limit)
    if solved:
        return special.beta_of_logit_moments(f, q)
    return (1 + jnp.exp(f)) / q, (1 + jnp.exp(-f)) / q


def logit_moments(
    r: jax.Array, s: jax.Array, hits: jax.Array, misses: jax.Array, solved: bool
) -> tuple[jax.Array, jax.Array]:
    """The shift of the logit's mean, and its new variance, as Beta(r, s) takes in the counts."""
    (rise, first), (fall, second) = _log_moments(r, hits, solved), _log_moments(s, misses, solved)
    return rise - fall, first + second


def beta_step(
    r: jax.Array, s: jax.Array, hits: jax.Array, misses: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The logit of the posterior mean, and the log of prior over posterior density there."""
    common = jnp.log1p((hits + misses) / (r + s))
    falls = [special.deviance(jnp.log1p(x) - common) for x in (hits / r, misses / s)]
    before, after = (
        jnp.stack([r, s, r + s]),
        jnp.stack([r + hits, s + misses, r + s + (hits + misses)]),
    )
    peaks = jnp.subtract(*special.log_peak(jnp.stack([before, after])))
    log_ratio = peaks[0] + peaks[1] - peaks[2] - r * falls[0] - s * falls[1]
    return jnp.log(after[0] / after[1]), log_ratio
