"""SMC², particle Gibbs and SQMC on series whose exact answers are known."""

import functools
import json
import math
import os
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import smcjax
from smcjax import particle_gibbs, priors, smc2, sqmc
from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.experiments.benchmarks._efficiency import Runs, add_comparison, measure
from smcjax.experiments.report import Report
from smcjax.experiments.timing import optional_peer
from smcjax.models import LinearGaussian, StochasticVolatility, kalman_filter

PARTICLES_PYTHON = "SMCJAX_PARTICLES_PYTHON"
PHI, STEP_SD, LENGTH = 0.9, 0.5, 100
NOISE_PRIOR = 3.0, 2.0
VOLATILITY = StochasticVolatility(mu=-0.87, phi=0.975, sigma=0.16)
# A run of SQMC is short, and its squared error needs many.
_MORE_RUNS = 8


@smcjax.pytree
class _Autoregression(smcjax.StateSpaceModel):
    step_sd: float
    noise_sd: float

    def sample_initial(self, key: Key) -> Scalar:
        return self.step_sd / math.sqrt(1 - PHI**2) * jax.random.normal(key)

    def sample_transition(self, key: Key, x: Scalar, t: Scalar) -> Scalar:
        return PHI * x + self.step_sd * jax.random.normal(key)

    def log_transition(self, x_next: Scalar, x: Scalar, t: Scalar) -> Scalar:
        return norm.logpdf(x_next, PHI * x, self.step_sd)

    def log_observation(self, y: Scalar, x: Scalar, t: Scalar) -> Scalar:
        return norm.logpdf(y, x, self.noise_sd)


def compare_smc2(report: Report, key: Key, count: int) -> None:
    """The evidence, with standard normal priors on the logarithms of both deviations."""
    y, variances, _, rotated = _series()
    grid = np.linspace(-4, 2, 241)
    spreads = np.exp(2 * grid)[:, None, None] * variances + np.exp(2 * grid)[:, None]
    log_prior = stats.norm.logpdf(grid) + math.log(grid[1] - grid[0])
    log_joint = stats.norm.logpdf(rotated, 0, spreads**0.5).sum(-1) + log_prior[:, None] + log_prior

    def build(logs: jax.Array) -> _Autoregression:
        return _Autoregression(*jnp.exp(logs))

    def ours(key: Key) -> Scalar:
        return smc2(key, build, priors.Normal(np.zeros(2), variance=1.0), y, 500).log_evidence

    def theirs(num_moves: int, key: Key) -> Scalar:
        import smcx

        def sample_initial(key: Key, count: int, logs: jax.Array) -> jax.Array:
            return jax.vmap(build(logs).sample_initial)(jax.random.split(key, count))[:, None]

        t = jnp.int32(1)
        return smcx.smc2(
            key,
            lambda key, n: jax.random.normal(key, (n, 2)),
            lambda logs: jnp.sum(norm.logpdf(logs)),
            sample_initial,
            lambda key, x, logs: build(logs).sample_transition(key, x, t),
            lambda y, x, logs: build(logs).log_observation(y[0], x[0], t),
            jnp.asarray(y),
            500,
            128,
            num_pmmh_steps=num_moves,
            store_history=False,
        ).marginal_loglik

    runs = {"smcjax": measure(ours, key, count)}
    if optional_peer("smcx", report):
        for name, num_moves in ("smcx, 1 move", 1), ("smcx, 3 moves", 3):
            runs[name] = measure(functools.partial(theirs, num_moves), key, count // 2)
    title = f"SMC²: the evidence of an autoregression in noise, T = {LENGTH}, 500 × 128 particles"
    add_comparison(report, title, special.logsumexp(log_joint), runs)


def compare_gibbs(report: Report, key: Key, count: int) -> None:
    """The smoothed means, from one chain with a conjugate update of the noise's variance."""
    y, variances, axes, rotated = _series()
    (shape, scale), grid = NOISE_PRIOR, np.linspace(0.05, 4, 400)
    spreads = STEP_SD**2 * variances + grid[:, None]
    log_joint = stats.norm.logpdf(rotated, 0, spreads**0.5).sum(-1)
    weights = special.softmax(log_joint + stats.invgamma.logpdf(grid, shape, scale=scale))
    exact = axes @ (weights @ (STEP_SD**2 * variances / spreads) * rotated)
    sizes = {"num_particles": 32, "num_samples": 60, "num_warmup": 10}

    def update(key: Key, noise: Scalar, path: jax.Array, y: jax.Array) -> Scalar:
        return (scale + jnp.sum((y - path) ** 2) / 2) / smcjax.random.gamma(key, shape + len(y) / 2)

    @jax.jit
    def ours(key: Key) -> jax.Array:
        task = lambda noise: _Autoregression(STEP_SD, noise**0.5), priors.InverseGamma(shape, scale)
        posterior = particle_gibbs(key, *task, 1.0, y, **sizes, num_chains=1, update=update)  # type: ignore[arg-type]
        return posterior.paths[0].mean(axis=0)

    task = {"name": "gibbs", "y": y.tolist(), "prior": NOISE_PRIOR, "phi": PHI, "step_sd": STEP_SD}
    runs = {"smcjax": measure(ours, key, count)} | _particles(report, key, count // 3, task | sizes)
    title = f"Particle Gibbs: the smoothed means of that series, N = {sizes['num_particles']}"
    add_comparison(report, title, exact, runs)


def compare_sqmc(report: Report, key: Key, count: int) -> None:
    """The log likelihood, beside the filter with systematic resampling at every step."""
    count *= _MORE_RUNS
    y = np.asarray(smcjax.simulate(jax.random.key(2026), VOLATILITY, 210).observations, float)
    for size in 256, 2048:
        parameters = {"mu": VOLATILITY.mu, "rho": VOLATILITY.phi, "sigma": VOLATILITY.sigma}
        task = {"name": "sqmc", "y": y.tolist(), "model": parameters, "num_particles": size}
        runs = _both_filters(key, count, VOLATILITY, y, size) | _particles(report, key, count, task)
        add_comparison(report, f"SQMC: volatility, T = 210, N = {size}", _on_a_grid(y), runs)
    for size in 2, 5:
        lags, unit = np.abs(np.subtract.outer(*[np.arange(size)] * 2)), np.eye(size)
        model = LinearGaussian(
            transition_matrix=0.4 ** (1 + lags),
            transition_covariance=unit,
            observation_matrix=unit,
            observation_covariance=unit,
            initial_mean=np.zeros(size),
            initial_covariance=unit,
        )
        y = smcjax.simulate(jax.random.key(2026), model, 50).observations
        runs = _both_filters(key, count, smcjax.guided(model), y, 2048)
        title = f"SQMC: a guided linear model in {size} dimensions, T = 50, N = 2048"
        add_comparison(report, title, kalman_filter(model, y).log_likelihood, runs)


def _both_filters(key: Key, count: int, model: PyTree, y: PyTree, size: int) -> dict[str, Runs]:
    def log_likelihood(sampler: PyTree, key: Key) -> Scalar:
        return sampler(key, model, y, size).log_likelihood

    plain = functools.partial(smcjax.particle_filter, schedule=smcjax.every(1))
    samplers = {"smcjax.sqmc": sqmc, "smcjax.particle_filter": plain}
    calls = {name: jax.jit(functools.partial(log_likelihood, f)) for name, f in samplers.items()}
    return {name: measure(call, key, count) for name, call in calls.items()}


def _series() -> tuple[np.ndarray, ...]:
    """y, the eigenvalues and axes of the states' covariance for unit steps, and y on those axes."""
    lags = np.abs(np.subtract.outer(*[np.arange(LENGTH)] * 2))
    variances, axes = np.linalg.eigh(PHI**lags / (1 - PHI**2))
    steps, noise = np.random.default_rng(0).normal(size=(2, LENGTH))
    y = STEP_SD * np.linalg.cholesky(PHI**lags / (1 - PHI**2)) @ steps + noise
    return y, variances, axes, axes.T @ y


def _on_a_grid(y: np.ndarray) -> float:
    """The exact log likelihood of the volatility model."""
    mu, phi, sigma = VOLATILITY.mu, VOLATILITY.phi, VOLATILITY.sigma
    x, width = np.linspace(mu - 6, mu + 6, 601, retstep=True)
    moves = stats.norm.pdf(x[:, None], mu + phi * (x - mu), sigma) * width
    mass, total = stats.norm.pdf(x, mu, sigma / math.sqrt(1 - phi**2)) * width, 0.0
    for value in y:
        mass = mass * stats.norm.pdf(value, 0, np.exp(x / 2))
        mass, total = moves @ mass / mass.sum(), total + math.log(mass.sum())
    return total


def _particles(report: Report, key: Key, count: int, task: dict[str, object]) -> dict[str, Runs]:
    """The same task under `particles`, if the user has named a Python that has it."""
    if not (python := os.environ.get(PARTICLES_PYTHON)):
        note = f"particles is left out: set {PARTICLES_PYTHON} to a Python that has it."
        report.notes += [note] * (note not in report.notes)
        return {}
    task = task | {"count": count, "seed": int(jax.random.bits(key, dtype=jnp.uint32))}
    command = [python, "-I", str(Path(__file__).with_name("_particles_peer.py"))]
    try:
        done = subprocess.run(
            command, input=json.dumps(task), capture_output=True, text=True, check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", "").strip().rpartition("\n")[2] or error
        raise ValueError(
            f"{PARTICLES_PYTHON} = {python} could not run particles: {cause}"
        ) from None
    answer = json.loads(done.stdout)
    report.values.setdefault("peers", {})["particles"] = answer["version"]
    return {"particles": Runs(*answer["runs"])}
