"""The calls that take more than a line of a row, and the readers of their results."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cells import Normal, Sample, quietly
from exact_answers import PROFILED
from shared_problem import HORIZON, LENGTH, ROW, level

import smcjax
from smcjax import dglm

N = 1024
POSITIVE = {"bounds": {"noise": (0, None)}}
CHAINS = {"num_warmup": 200, "num_chains": 4}
NESTED = {"num_state_particles": 64, "max_state_particles": 64}
LOCAL = {"method": smcjax.local_chain()}
CONTROL = {
    "schedule": smcjax.every(2),
    "threshold": smcjax.weight_quantile(0.3),
    "max_attempts": 20 * N,
}


def _last(particles, log_weights):
    if not isinstance(particles, tuple):
        return Sample(level(particles), log_weights)
    # A particle of a mixture is a normal law, whose moments are those of two points.
    mean, sd = particles.mean[:, 0], particles.root[:, 0, 0]
    return Sample(jnp.stack([mean - sd, mean + sd]), jnp.tile(log_weights, 2))


def read_filter(result):
    last = _last(result.particles, result.log_weights)
    return {"log_likelihood": result.log_likelihood, "filtered": last}


def read_paths(result):
    return {"smoothed": Sample(level(result.paths)[ROW]), "log_likelihood": result.log_likelihood}


def read_fit(result):
    best = {f"best_{name}": value for name, value in result.params.items()}
    return best | {"maximum": result.log_likelihood}


def read_chains(posterior):
    answers = {name: Sample(values) for name, values in posterior.draws.items()}
    if posterior.last_states is not None:
        answers["last_state"] = Sample(level(posterior.last_states.states))
    return answers


def read_cubs(draws):
    states = np.asarray(draws["states"], float)[:, :, -1]
    last = Sample(states[..., 0] + (LENGTH - 1) * states[..., 1])
    return {
        "drift": Sample(states[..., 1]),
        "noise": Sample(draws["observation_variance"]),
        "last_state": last,
    }


def read_population(result, log_evidence="log_evidence"):
    answers = {name: Sample(x, result.log_weights) for name, x in result.particles.items()}
    return {"log_evidence": getattr(result, log_evidence)} | answers


def read_smc2(result):
    return read_population(result) | {"last_state": _last(result.states, result.log_weights)}


def dglm_level(mean, covariance, t):
    return Normal(mean[0] + t * mean[1], covariance[0, 0])


def read_dglm_filter(result, mean, covariance):
    last = dglm_level(mean, covariance, LENGTH - 1)
    return {"log_likelihood": result.log_likelihood, "filtered": last}


def _stepped(step, state, y):
    """Step by step as a user would: from Python, or under a trace by `lax.scan`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((state, y))):
        return jax.lax.scan(step, state, y)[0]
    for row in y if isinstance(y, np.ndarray) else [y]:
        state, _ = step(state, row)
    return state


def online(sampler, key, y):
    return _stepped(sampler.step, sampler.init(key), y)


def online_control(key, p, **options):
    sampler = smcjax.RejectionControl.of(p.model, p.y, N, partial=True, **CONTROL | options)
    return _stepped(lambda state, _: sampler.step(state), sampler.init(key), np.arange(LENGTH))


def online_smc2(key, p, **options):
    sampler = smcjax.SMC2.of(p.build, p.prior, 256, **NESTED, **options)
    state = sampler.init(key, LENGTH, like=p.settings.origin + 0.0)
    return sampler.result(_stepped(sampler.step, state, p.y))


def online_cubs(key, p, **options):
    sampler = dglm.Cubs.of(p.dglm(False), p.y, **CHAINS, **options)
    return _cubs_steps(sampler, key)


@jax.jit
def _cubs_steps(sampler, key):
    state, rows = jax.lax.scan(lambda state, _: sampler.step(state), sampler.init(key), length=700)
    draws = jax.tree.map(lambda x: x[CHAINS["num_warmup"] :].swapaxes(0, 1), rows.draws)
    return smcjax.Posterior(draws, {}, state.status, state.failed_at)


def online_dglm(key, p, **options):
    online = dglm.ForwardFilter.of(p.dglm(), **options)
    return _stepped(online.step, online.init(), p.y)


def _own_mutate(sampler, state, population, y):
    return sampler.mutate(state, population, y)


def own_stages(key, p, progress=None, **options):
    sampler = smcjax.ParticleFilter.of(p.model, N, mutate=_own_mutate, **options)
    return sampler.run(key, p.y, progress=progress)


def replayed(key, p, **options):
    result = quietly(smcjax.rejection_control, key, p.model, p.y, N, **CONTROL)
    return replace(result, particles=smcjax.replay_paths(p.model, p.y, result, **options))


def read_replay(result):
    paths, log_weights = result.particles, result.log_weights
    answers = {"filtered": _last(jax.tree.map(lambda rows: rows[-1], paths), log_weights)}
    if not isinstance(paths, tuple):  # the moments of a mixture know nothing of later data
        answers = {"smoothed": Sample(level(paths)[ROW], log_weights)} | answers
    return answers


def forecast(key, p, **options):
    filter_key, key = jax.random.split(key)
    result = quietly(smcjax.particle_filter, filter_key, p.model, p.y, N)
    return smcjax.forecast(key, p.model, result, HORIZON, **options)


def fit_by(algorithm, steps, particles):
    options = {"algorithm": algorithm, "num_steps": steps, "standard_errors": False, **POSITIVE}
    return lambda key, p, **o: smcjax.fit(key, p.build, p.params, p.y, particles, **options | o)


def profile(key, p, **options):
    values, options = PROFILED * p.settings.unit, options | POSITIVE | {"num_steps": 40}
    return smcjax.profile_likelihood(
        key, p.build, p.params, p.y, 256, "drift", values, fits_at_once=2, **options
    )


def log_joint(key, p, **options):
    """The target's density over the parameters themselves, whatever its map from z is."""
    target = smcjax.Target.of(p.build, p.params, p.y, N, prior=p.prior, **options)
    z = target.unconstrain(p.params)
    slopes = jax.tree.leaves(jax.jvp(target.constrain, (z,), (jnp.ones_like(z),))[1])
    return target.log_density(key, z) - sum(jnp.log(slope) for slope in slopes)


@jax.jit
def _from_prior(prior, key):
    keys = dict(zip(prior, jax.random.split(key), strict=True))
    params = {name: law.sample(keys[name]) for name, law in prior.items()}
    return params, sum(law.log_prob(params[name]) for name, law in prior.items())


@jax.jit
def _log_line(prior, log_row, rows, params):
    terms = log_row(params, jax.tree.map(jnp.nan_to_num, rows))
    log_prior = sum(law.log_prob(params[name]) for name, law in prior.items())
    return log_prior + jnp.sum(terms, where=~jnp.isnan(rows["y"]))


def line_densities(p):
    """The log target and the proposal for importance sampling of the straight line."""
    return partial(_log_line, p.prior, p.log_row, p.rows), partial(_from_prior, p.prior)


def reweighted(key, p, **options):
    log_target, propose = line_densities(p)
    draws, log_proposals = jax.vmap(propose)(jax.random.split(key, 4 * N))
    return smcjax.importance_estimate(draws, jax.vmap(log_target)(draws) - log_proposals, **options)


def dglm_paths(key, p, **options):
    draw = partial(dglm.backward_sample, model=p.dglm(), filtered=forward_filtered(p), **options)
    return jax.vmap(draw)(jax.random.split(key, N))


def forward_filtered(p):
    return quietly(dglm.forward_filter, p.but(kind="walk", wrappers=()).dglm(), p.y)
