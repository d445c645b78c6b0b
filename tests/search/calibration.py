"""Simulation-based calibration (Talts and others 2018) of the samplers of parameters.

    python tests/search/calibration.py --seed 1000 --replicates 1000
    python tests/search/calibration.py --sampler pmmh --fault jacobian

Parameters are drawn from the prior and data from the model, in NumPy. If a sampler is right, the
truth's rank among its draws is uniform, for any function of the parameters, states and data. The
log likelihood is among those functions, as the others would pass a sampler that ignores the data.
"""

import argparse
import sys
import time
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from run import compile_lightly
from scipy import special, stats
from unknowns import build_level, kalman

import smcjax
from smcjax import dglm, priors

# A right sampler fails with at most this chance, which its test quantities share.
LEVEL = 0.001
LENGTH, DRAWS, BATCH = 6, 15, 50
# The level's variance is bounded and the noise's is not, so both kinds of Jacobian are needed.
MOST_LEVEL, SHAPE, SCALE = 2.0, 3.0, 2.0
# Dropping the Jacobian of a log scale divides the density by x, which adds 1 to the shape.
FAULTS = {"none": (SHAPE, SCALE), "jacobian": (SHAPE + 1, SCALE), "prior": (SHAPE, 1.4 * SCALE)}


def uniformity(ranks, num_draws, rng):
    """The p-value of Neyman's smooth test, which sees a shift, a wrong spread, skew and tails."""
    u = (ranks + rng.random(len(ranks))) / (num_draws + 1)
    terms = legendre.legvander(2 * u - 1, 4)[:, 1:] * np.sqrt(2 * np.arange(1, 5) + 1)
    return stats.chi2.sf(len(u) * np.sum(terms.mean(axis=0) ** 2), 4)


def _inverse_gamma(rng, count):
    return SCALE / rng.gamma(SHAPE, size=count)


def simulate_level(rng, count):
    level, noise = rng.uniform(0, MOST_LEVEL, count), _inverse_gamma(rng, count)
    sds = np.sqrt(np.where(np.arange(LENGTH) > 0, level[:, None], 1.0))
    states = np.cumsum(sds * rng.normal(size=sds.shape), axis=1)
    y = states + np.sqrt(noise)[:, None] * rng.normal(size=sds.shape)
    y[:, 2] = np.nan
    return {"level_variance": level, "observation_variance": noise, "state": states[:, -1]}, y


def level_quantities(draws, y):
    level, noise = draws["level_variance"], draws["observation_variance"]
    return draws | {
        "log likelihood": kalman(y.T[..., None], 0.0, 1.0, level, noise)[0],
        # This one fails if a state is right by itself, but paired with another draw's parameters.
        "last residual": (y[:, -1:] - draws["state"]) ** 2 / noise,
    }


def _level_model(shape, scale):
    prior = {
        "level_variance": priors.Uniform(0.0, MOST_LEVEL),
        "observation_variance": priors.InverseGamma(shape, scale),
    }
    return jax.tree_util.Partial(build_level, 0.0, 1.0), prior


def _of_chain(method, key, y, arguments, count, **options):
    start = {"level_variance": 1.0, "observation_variance": 1.0}
    posterior = method(
        key, *_level_model(*arguments), start, y, count, DRAWS, num_chains=1, **options
    )
    draws = posterior.draws | {"state": posterior.paths[:, :, -1, 0]}
    return jax.tree.map(lambda chains: chains[0], draws), posterior.status


def run_pmmh(key, y, arguments):
    return _of_chain(smcjax.pmmh, key, y, arguments, 32, num_warmup=300, thin=40, keep_paths=True)


def run_particle_gibbs(key, y, arguments):
    return _of_chain(smcjax.particle_gibbs, key, y, arguments, 8, num_warmup=15, thin=20)


def _resampled(key, result, particles):
    chosen = jax.random.categorical(key, result.log_weights, shape=(DRAWS,))
    return jax.tree.map(lambda values: values[chosen], particles), result.status


def run_smc2(key, y, arguments):
    key, choice = jax.random.split(key)
    sizes = {"num_state_particles": 32, "max_state_particles": 32}
    result = smcjax.smc2(key, *_level_model(*arguments), y, 512, **sizes)
    return _resampled(choice, result, result.particles | {"state": result.states[:, 0]})


def simulate_sample(rng, count):
    mean, variance = rng.uniform(-5, 5, count), _inverse_gamma(rng, count)
    y = rng.normal(mean[:, None], np.sqrt(variance)[:, None], (count, LENGTH))
    return {"mean": mean, "variance": variance}, y


def sample_quantities(draws, y):
    terms = stats.norm.logpdf(y.T[..., None], draws["mean"], np.sqrt(draws["variance"]))
    return draws | {"log likelihood": terms.sum(axis=0)}


def _normal_sample(y, params):
    return jnp.sum(jax.scipy.stats.norm.logpdf(y, params["mean"], jnp.sqrt(params["variance"])))


def run_temper(key, y, arguments):
    key, choice = jax.random.split(key)
    prior = {"mean": priors.Uniform(-5.0, 5.0), "variance": priors.InverseGamma(*arguments)}
    result = smcjax.temper(key, prior, jax.tree_util.Partial(_normal_sample, y), 512)
    return _resampled(choice, result, result.particles)


# The counts' log mean moves in smaller steps than the level does.
_SHRINK = 0.2


def simulate_counts(rng, count):
    variance = _SHRINK * _inverse_gamma(rng, count)
    steps = np.sqrt(variance)[:, None] * rng.normal(size=(count, LENGTH))
    states = rng.normal(size=(count, 1)) + np.cumsum(steps, axis=1)
    return {"level_variance": variance, "states": states}, rng.poisson(np.exp(states)) * 1.0


def count_quantities(draws, y):
    states, variance = draws["states"], draws["level_variance"]
    terms = y[:, None] * states - np.exp(states) - special.gammaln(y[:, None] + 1)
    return {
        "level_variance": variance,
        "state": states[..., -1],
        "log likelihood": terms.sum(axis=-1),
        "squared steps": np.sum(np.diff(states) ** 2, axis=-1) / variance,
    }


def run_cubs(key, y, arguments):
    prior = priors.InverseGamma(arguments[0], _SHRINK * arguments[1])
    model = dglm.Model(dglm.Poisson(), dglm.level(prior, initial_variance=1.0))
    posterior = smcjax.cubs(key, model, y, num_samples=DRAWS, num_warmup=200, num_chains=1, thin=10)
    draws = posterior.draws
    found = {"level_variance": draws["level_variance"][0], "states": draws["states"][0, ..., 0]}
    return found, posterior.status


def _batched(run):
    return jax.jit(jax.vmap(run, (0, 0, None)))


SAMPLERS = {
    "pmmh": (simulate_level, _batched(run_pmmh), level_quantities),
    "particle_gibbs": (simulate_level, _batched(run_particle_gibbs), level_quantities),
    "smc2": (simulate_level, _batched(run_smc2), level_quantities),
    "temper": (simulate_sample, _batched(run_temper), sample_quantities),
    "cubs": (simulate_counts, _batched(run_cubs), count_quantities),
}


def calibrate(sampler, seed, replicates, fault="none"):
    """The p-value of each test quantity, times their number. `fault` changes the target."""
    simulate, run, quantities = SAMPLERS[sampler]
    rng, ranks = np.random.default_rng([zlib.crc32(sampler.encode()), seed]), []
    for _ in range(-(-replicates // BATCH)):
        truth, y = simulate(rng, BATCH)
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), BATCH)
        draws, status = run(keys, y, FAULTS[fault])
        if np.any(status):
            raise smcjax.RunError(f"{sampler}: {smcjax.Status(int(np.max(status))).message}")
        both = {
            name: np.concatenate([x[:, None], draws[name]], axis=1) for name, x in truth.items()
        }
        ranks.append(
            {k: np.sum(x[:, 1:] < x[:, :1], axis=1) for k, x in quantities(both, y).items()}
        )
    pooled = {name: np.concatenate([batch[name] for batch in ranks]) for name in ranks[0]}
    return {name: min(1.0, len(pooled) * uniformity(x, DRAWS, rng)) for name, x in pooled.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--sampler", action="append", choices=SAMPLERS, help="by default, all")
    parser.add_argument("--fault", action="append", choices=FAULTS, help="to show the test's power")
    options, is_broken = parser.parse_args(arguments), False

    compile_lightly()
    print(
        "| Sampler | Fault | Least p-value | Its quantity | Verdict | Seconds |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for sampler in options.sampler or SAMPLERS:
        for fault in options.fault or ["none"]:
            start = time.process_time()
            found = calibrate(sampler, options.seed, options.replicates, fault)
            name = min(found, key=found.get)
            is_rejected = found[name] < LEVEL
            is_broken |= is_rejected != (fault != "none")
            cells = [f"`{sampler}`", fault, f"{found[name]:.2g}", name]
            cells += ["rejected" if is_rejected else "passed", f"{time.process_time() - start:.0f}"]
            print(f"| {' | '.join(cells)} |", flush=True)
    return int(is_broken)


if __name__ == "__main__":
    sys.exit(main())
