"""The evidence of a logistic regression and of two distant modes, by three libraries."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from smcjax import priors, temper
from smcjax.core.annotations import Key, Scalar
from smcjax.experiments.benchmarks._efficiency import add_comparison, measure
from smcjax.experiments.report import Report
from smcjax.experiments.timing import optional_peer

NUM_PARTICLES, PRIOR_SD = 2000, 5.0


class _Case(NamedTuple):
    """A likelihood under a normal prior, and the leapfrog steps that suit BlackJAX on it.

    A case whose runs are short gets `repeats` times as many.
    """

    title: str
    size: int
    log_likelihood: Callable[[jax.Array], Scalar]
    log_evidence: float
    step_size: float
    num_leapfrogs: int
    repeats: int = 1

    def log_prior(self, x: jax.Array) -> Scalar:
        return jnp.sum(norm.logpdf(x, 0.0, PRIOR_SD))

    def draw(self, key: Key, count: int) -> jax.Array:
        return PRIOR_SD * jax.random.normal(key, (count, self.size))


def compare(report: Report, key: Key, count: int) -> None:
    """Add a table for each case."""
    for case in _logistic(), _two_modes():
        runs = {"smcjax": measure(functools.partial(_ours, case), key, case.repeats * count)}
        if optional_peer("blackjax", report):
            compiled = jax.jit(functools.partial(_blackjax, case))
            runs["BlackJAX, 3 Hamiltonian moves"] = measure(compiled, key, case.repeats * count)
        if optional_peer("smcx", report):  # it compiles at every call, so it gets fewer runs
            runs["smcx, 20 walks"] = measure(functools.partial(_smcx, case), key, count // 2)
        add_comparison(report, f"Tempering: {case.title}", case.log_evidence, runs)


def _logistic(size: int = 20, length: int = 200, draws: int = 500_000) -> _Case:
    rng = np.random.default_rng(0)
    design = 0.4 * (rng.normal(size=(length, size)) + rng.normal(size=(length, 1)))
    is_one = rng.random(length) < special.expit(design @ rng.normal(size=size))
    signed, mode = np.where(is_one[:, None], design, -design), np.zeros(size)
    for _ in range(20):
        misses = special.expit(-signed @ mode)
        curvature = signed.T * misses * (1 - misses) @ signed + np.eye(size) / PRIOR_SD**2
        mode += np.linalg.solve(curvature, signed.T @ misses - mode / PRIOR_SD**2)
    # Importance sampling from about the mode gives the reference, to within 0.002.
    law = stats.multivariate_t(1.12 * mode, 1.1 * np.linalg.inv(curvature), df=15, seed=rng)
    log_weights = [
        special.log_expit(x @ signed.T).sum(1)
        + stats.norm.logpdf(x, 0, PRIOR_SD).sum(1)
        - law.logpdf(x)
        for x in np.array_split(law.rvs(draws), 20)
    ]
    log_evidence = special.logsumexp(np.concatenate(log_weights)) - math.log(draws)

    def log_likelihood(x: jax.Array) -> Scalar:
        return jnp.sum(jax.nn.log_sigmoid(jnp.matmul(signed, x, precision="highest")))

    title = f"a logistic regression with {size} coefficients"
    return _Case(title, size, log_likelihood, log_evidence, 0.5, 3)


def _two_modes(size: int = 4) -> _Case:
    modes = (0.3, -3.0, 0.2), (0.7, 3.0, 0.4)

    def log_likelihood(x: jax.Array) -> Scalar:
        return jnp.logaddexp(*(math.log(w) + jnp.sum(norm.logpdf(x, m, sd)) for w, m, sd in modes))

    evidence = sum(w * stats.norm.pdf(m, 0, math.hypot(PRIOR_SD, sd)) ** size for w, m, sd in modes)
    return _Case(
        f"two modes in {size} dimensions",
        size,
        log_likelihood,
        math.log(evidence),
        0.1,
        10,
        repeats=6,
    )


def _ours(case: _Case, key: Key) -> Scalar:
    prior = priors.Normal(np.zeros(case.size), variance=PRIOR_SD**2)
    return temper(key, prior, case.log_likelihood, NUM_PARTICLES).log_evidence


def _smcx(case: _Case, key: Key) -> Scalar:
    import smcx

    target = case.draw, case.log_prior, case.log_likelihood
    return smcx.temper(key, *target, NUM_PARTICLES, num_mcmc_steps=20).marginal_loglik


def _blackjax(case: _Case, key: Key) -> Scalar:
    """Adaptive tempering, with the mass matrix taken from the particles at each stage."""
    import blackjax
    from blackjax.smc import extend_params, resampling
    from blackjax.smc.tuning.from_particles import particles_covariance_matrix

    def tuned(particles: jax.Array) -> dict[str, jax.Array]:
        return extend_params({"inverse_mass_matrix": particles_covariance_matrix(particles)})

    draw_key, run_key = jax.random.split(key)
    particles = case.draw(draw_key, NUM_PARTICLES)
    leapfrogs = {"step_size": case.step_size, "num_integration_steps": case.num_leapfrogs}
    sampler = blackjax.inner_kernel_tuning(
        smc_algorithm=blackjax.adaptive_tempered_smc,
        logprior_fn=case.log_prior,
        loglikelihood_fn=case.log_likelihood,
        mcmc_step_fn=functools.partial(blackjax.hmc.build_kernel(), **leapfrogs),
        mcmc_init_fn=blackjax.hmc.init,
        resampling_fn=resampling.systematic,
        mcmc_parameter_update_fn=lambda key, state, info: tuned(state.particles),
        initial_parameter_value=tuned(particles),
        num_mcmc_steps=3,
        target_ess=0.5,
    )

    def stage(carry: tuple[int, Any, Scalar]) -> tuple[int, Any, Scalar]:
        number, state, total = carry
        state, info = sampler.step(jax.random.fold_in(run_key, number), state)
        return number + 1, state, total + info.log_likelihood_increment

    start = 0, sampler.init(particles), jnp.zeros(())
    return jax.lax.while_loop(lambda c: c[1].sampler_state.tempering_param < 1, stage, start)[2]
