"""CUBS beside NumPyro's NUTS on the Tokyo model, and its cost on long series."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax import dglm
from smcjax.experiments.papers import tokyo
from smcjax.experiments.papers._cubs import VAGUE
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import optional_peer, time_calls

TAKES_DATA = True

CHAINS, WARMUP, SAMPLES = 2, 500, 1000
LENGTHS = (1_000, 10_000)


def run(study: Study) -> Report:
    report = Report("Dynamic GLMs")
    _beside_nuts(study, report)
    _long_series(study, report)
    return report


def _beside_nuts(study: Study, report: Report) -> None:
    y, trials = tokyo.series(study, report)
    model = tokyo.rainfall_model(trials)
    model.check(y)

    def ours(key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
        return dglm.cubs(
            key, model, y, num_samples=SAMPLES, num_warmup=WARMUP, num_chains=CHAINS
        ).draws

    samplers = {"smcjax": ours}
    if numpyro := optional_peer("numpyro", report):
        samplers["NUTS"] = _nuts(numpyro, trials)
    calls = {name: functools.partial(jax.jit(f), study.key, y) for name, f in samplers.items()}
    rows, speeds = [], {}
    for name, timing in time_calls(calls, 3 if study.full else 1, study.progress("Tokyo")).items():
        variance, states = np.asarray(timing.result["level_variance"]), timing.result["states"]
        sizes = np.array([smcjax.effective_draws(variance), smcjax.effective_draws(states).min()])
        speeds[name] = sizes / timing.seconds
        mean = Estimate(variance.mean(), smcjax.standard_error(variance))
        counts = map(round, (*sizes, *speeds[name]))
        rows.append([name, timing.compile_seconds, timing.seconds, mean, *counts])
    columns = ["", "compile s", "run s", "mean of W", "ESS of W", "worst state"]
    columns += ["W a second", "worst state a second"]
    title = f"{CHAINS} chains of {SAMPLES} draws, with {WARMUP} of warm-up counted"
    report.add_table(title, columns, rows)
    if "NUTS" in speeds:
        ratios = speeds["smcjax"] / speeds["NUTS"]
        report.values["speed_ups"] = dict(zip(("variance", "worst_state"), ratios, strict=True))
        report.notes.append(
            f"Effective draws a second, over those of NUTS: {ratios[0]:.1f} for W (target 10) and "
            f"{ratios[1]:.1f} for the worst state (target 5)."
        )


def _nuts(numpyro: ModuleType, trials: np.ndarray) -> Callable:
    """Non-centred, with the chains in turn: under vmap each would wait for the deepest tree."""
    laws = numpyro.distributions

    def model(y: jax.Array) -> None:
        variance = numpyro.sample("level_variance", laws.InverseGamma(0.001, 0.001))
        start = numpyro.sample("start", laws.Normal(0.0, 10.0))
        steps = numpyro.sample("steps", laws.Normal().expand([len(y)]))
        states = numpyro.deterministic("states", start + jnp.sqrt(variance) * jnp.cumsum(steps))
        law = laws.Binomial(trials, logits=states).mask(~jnp.isnan(y))
        numpyro.sample("y", law, obs=jnp.nan_to_num(y))

    def chain(key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
        kernel = numpyro.infer.NUTS(model)
        mcmc = numpyro.infer.MCMC(
            kernel, num_warmup=WARMUP, num_samples=SAMPLES, progress_bar=False
        )
        mcmc.run(key, y)
        return mcmc.get_samples()

    return lambda key, y: jax.lax.map(lambda key: chain(key, y), jax.random.split(key, CHAINS))


def _long_series(study: Study, report: Report) -> None:
    rng, model = np.random.default_rng(study.seed), dglm.Model(dglm.Poisson(), dglm.level(VAGUE))
    # Reflection keeps the counts low, which is where a Gaussian proposal is worst.
    walk = rng.normal(0, 0.1, max(LENGTHS)).cumsum()
    counts = rng.poisson(np.exp(np.abs(walk % 6 - 3) - 1.5)).astype(float)
    fit = jax.jit(functools.partial(dglm.cubs, num_samples=200, num_warmup=200, num_chains=2))
    arguments = {str(length): (study.key, model, counts[:length]) for length in LENGTHS}
    programs = {name: fit.lower(*args).compile() for name, args in arguments.items()}
    calls = {name: functools.partial(programs[name], *args) for name, args in arguments.items()}
    rows = []
    for name, timing in time_calls(calls, 5, study.progress("Long series")).items():
        posterior, memory = timing.result, programs[name].memory_analysis()
        megabytes = memory and (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        shares = [
            round(100 * float(posterior.acceptance_rates[m].mean()))
            for m in ("states", "parameters")
        ]
        rows.append(
            [int(name), int(posterior.details["block_length"]), *shares, timing.seconds, megabytes]
        )
    columns = ["T", "block length", "blocks accepted %", "joint moves %", "run s", "program's MB"]
    report.add_table(
        "Poisson series: 2 chains of 200 draws, with 200 of warm-up counted", columns, rows
    )
