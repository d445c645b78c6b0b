"""Posteriors of a model's parameters against a grid: `pmmh`, `particle_gibbs`, `smc2`, `cubs`."""

import functools

import jax
import numpy as np
import unknowns
from draws import chain_claims, evidence_claim, particle_claims, uniforms
from quadrature import ExactPosterior
from verdicts import Trial, rounding

import smcjax

DRAWS = 1000


def _uniforms(exact, params, last_states):
    for name, unknown in exact.problem.unknowns.items():
        yield name, uniforms(params[name], exact.cdf(name), unknown.law.support())
    if last_states is not None and exact.problem.last_state:
        yield "the last state", uniforms(last_states[..., 0], exact.last_state_cdf)


def _of_chains(exact, posterior, paths):
    last = None if paths is None else np.asarray(paths)[:, :, -1]
    found = _uniforms(exact, posterior.draws, last)
    return posterior, [claim for name, u in found for claim in chain_claims(name, u)]


def _particle_chain(method, problem, exact, seed, count):
    # A chain has to start where its prior allows.
    start = {
        name: min(unknown.start, 0.99 * unknown.law.support()[1])
        for name, unknown in problem.unknowns.items()
    }
    arguments = problem.build, problem.prior, start, problem.y, count, DRAWS
    posterior = method(jax.random.key(seed), *arguments)
    return _of_chains(exact(), posterior, posterior.paths)


def _smc2(problem, exact, seed, count):
    arguments = problem.build, problem.prior, problem.y, count
    result = smcjax.smc2(jax.random.key(seed), *arguments, max_state_particles=128)
    lost = rounding(exact().log_evidence, np.float32)
    found = _uniforms(exact(), result.particles, np.asarray(result.states))
    claims = [claim for name, u in found for claim in particle_claims(name, u, result)]
    return result, [evidence_claim(result, exact().log_evidence, lost), *claims]


def _cubs(problem, exact, seed):
    model = problem.dynamic_glm(problem.prior)
    posterior = smcjax.cubs(jax.random.key(seed), model, problem.y, num_samples=DRAWS)
    return _of_chains(exact(), posterior, posterior.draws["states"])


def _glm_level(rng):
    return unknowns.level(rng, for_glm=True)


# Each pair of a model and a method is compiled, so not every pair is here.
METHODS = {
    unknowns.level: (0.35, ["pmmh", "particle_gibbs", "smc2"]),
    unknowns.switch: (0.15, ["particle_gibbs", "smc2"]),
    unknowns.population: (0.1, ["pmmh"]),
    _glm_level: (0.2, ["cubs"]),
    unknowns.count_level: (0.2, ["cubs"]),
}


def trials(rng):
    kind = rng.choice(list(METHODS), p=[share for share, _ in METHODS.values()])
    problem, seed = kind(rng), rng.integers(2**31)
    given = problem, functools.cache(lambda: ExactPosterior(problem)), seed
    calls = {
        "pmmh": (functools.partial(_particle_chain, smcjax.pmmh, *given), 128),
        "particle_gibbs": (functools.partial(_particle_chain, smcjax.particle_gibbs, *given), 16),
        "smc2": (functools.partial(_smc2, *given), 256),
    }
    features = {"model": kind.__name__.strip("_"), "draws": DRAWS} | problem.features
    if METHODS[kind][1] == ["cubs"]:
        return [Trial("cubs", features, functools.partial(_cubs, *given))]
    return [
        Trial(name, features | {"particles": count}, functools.partial(call, count))
        for name, (call, count) in calls.items()
        if name in METHODS[kind][1]
    ]
