"""The objects whose pickles are in formats/7a86622/pickles, and how their values are read.

Release 7a86622 wrote those files by running this one. `values.json.gz` holds a digest of each
object's public attributes, and `errors.json` the spread of each online sampler's last estimates.
"""

import dataclasses
import functools
import gzip
import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import released_problem as problem
from jax.scipy.stats import norm
from released_problem import BOUNDS, COUNTS, LONG, PRIOR, SERIES, START, build

import smcjax
from smcjax import dglm, models, priors
from smcjax.models import deconvolution

FOLDER = problem.FOLDER / "pickles"
MODEL, SEEN, NUM_PARTICLES = build(START), 6, 1000
SYMBOLS = np.array([0, 3, 1, 1, 3, 0, 0, 1, 3, 3, 1, 0, 3, 0, 1, 3])
RECEIVED = SYMBOLS + 0.5 * np.append(0, SYMBOLS[:-1])
_REPEATS = 40
# How these work inside may change, as long as they go on working.
_INNER = {"bank", "cloud", "filter", "kernel", "propagator", "slots", "target", "restart_point"}


def level_model():
    return problem.build_level(0.0, problem.LEVEL_START)


def normal_model():
    """The same law as `level_model`. Its first state is one step before the first observation."""
    level, noise = problem.LEVEL_START["level"], problem.LEVEL_START["noise"]
    component = dglm.level(level, initial_mean=1.0, initial_variance=1.0 - level)
    return dglm.Model(dglm.Normal(noise), component)


def channel_model():
    known = {"channel_mean": np.array([1.0, 0.5]), "channel_covariance": 1e-4}
    return models.BlindDeconvolution([0, 1, 3], 1, 0.01, **known, delay=2)


def stay(key, x, *_):
    return x


def results(key):
    y, chain = SERIES, {"num_warmup": 100, "num_chains": 2}
    records = {"moments": smcjax.moments(), "band": smcjax.quantiles([0.1, 0.9])}
    filtered = smcjax.particle_filter(
        key, MODEL, y, NUM_PARTICLES, record=records, standard_error=True
    )
    forward = dglm.forward_filter(normal_model(), y)
    counts = smcjax.cubs(key, problem.count_model(), COUNTS, num_samples=40, **chain)
    search = {"bounds": BOUNDS, "num_steps": 60}
    x = jax.random.normal(key, (100,))
    return {
        "filter": filtered,
        "history": smcjax.particle_filter(key, MODEL, y, 20, record=smcjax.history()),
        "batch": smcjax.batch(
            lambda key: smcjax.particle_filter(key, MODEL, y, 20), jax.random.split(key, 3)
        ),
        "sqmc": smcjax.sqmc(key, MODEL, y, 1024),
        "local": smcjax.local_monte_carlo(
            key, MODEL, y, NUM_PARTICLES, method=smcjax.local_importance()
        ),
        "rejection": smcjax.rejection_control(key, MODEL, y[:4], 100, schedule=smcjax.every(2)),
        "smoothing": smcjax.smooth(key, MODEL, y, NUM_PARTICLES, num_paths=50),
        "forecast": smcjax.forecast(key, MODEL, filtered, 3, num_paths=50),
        "simulation": smcjax.simulate(key, MODEL, 5),
        "streams": smcjax.WeightedStreams(filtered.particles, filtered.log_weights, len(y)),
        "importance": smcjax.importance_estimate(x, norm.logpdf(x, 0.3) - norm.logpdf(x)),
        "kalman": models.kalman_filter(level_model(), y),
        "fit": smcjax.fit(key, build, START, LONG, 500, **search),
        "profile": smcjax.profile_likelihood(
            key, build, START, LONG, 500, "phi", np.linspace(0.1, 0.8, 8), **search
        ),
        "pmmh": smcjax.pmmh(key, build, PRIOR, START, y, 48, 40, keep_paths=True, **chain),
        "gibbs": smcjax.particle_gibbs(key, build, PRIOR, START, y, 8, 40, **chain),
        "posterior": smcjax.Posterior(
            {"x": x.reshape(2, 50)}, {}, jnp.zeros(2, int), jnp.full(2, -1)
        ),
        "temper": smcjax.temper(key, {"x": priors.Normal(0.0, 1.0)}, lambda p: -(p["x"] ** 2), 256),
        "smc2": smcjax.smc2(key, build, PRIOR, y, 256, **_SMC2_SIZES),
        "cubs": counts,
        "dglm_forward": forward,
        "dglm_smoothed": dglm.smooth(normal_model(), forward),
        "dglm_forecast": dglm.forecast(key, normal_model(), forward, 3, num_paths=50),
        "dglm_one_step": dglm.one_step(key, forward, num_draws=50),
        "dglm_band": counts.fitted(),
        "restoration": deconvolution.deconvolve(key, channel_model(), RECEIVED, 50),
    }


_SMC2_SIZES = {"num_state_particles": 16, "max_state_particles": 16}


def online_filters():
    """Samplers whose `step` takes an observation, by the name of their pickle."""
    options = {"schedule": smcjax.ess_below(0.8), "resampler": "stratified"}
    adapted = smcjax.auxiliary(smcjax.guided(level_model()))
    method = smcjax.local_importance()
    return {
        "online_filter": smcjax.ParticleFilter.of(level_model(), NUM_PARTICLES, **options),
        "online_auxiliary": smcjax.ParticleFilter.of(adapted, NUM_PARTICLES),
        "online_local": smcjax.LocalMonteCarlo.of(level_model(), NUM_PARTICLES, method=method),
        "online_rejection": smcjax.RejectionControl.of(
            level_model(), SERIES, NUM_PARTICLES, schedule=smcjax.every(1), partial=True
        ),
        "online_smc2": smcjax.SMC2.of(build, PRIOR, 256, **_SMC2_SIZES),
    }


def stepped(sampler, state, rows):
    for row in rows:
        takes_data = not isinstance(sampler, smcjax.RejectionControl)
        state, _ = sampler.step(state, row) if takes_data else sampler.step(state)
    return state


def last_estimates(sampler, state):
    """Takes in the rest of the series. Gives the log evidence, and the mean of the last state."""
    state = stepped(sampler, state, SERIES[SEEN:])
    if isinstance(sampler, smcjax.SMC2):
        result = sampler.result(state)
        return [float(result.log_evidence), float(result.state_moments.mean[-1])]
    mean = np.exp(state.log_weights) @ np.ravel(state.particles)
    return [float(state.log_likelihood), float(mean)]


def _halfway(sampler, key):
    room = {"max_length": len(SERIES)} if isinstance(sampler, smcjax.SMC2) else {}
    return sampler, stepped(sampler, sampler.init(key, **room), SERIES[:SEEN])


def _warmed_up(key, kernel):
    sampler = dglm.Cubs.of(problem.count_model(), COUNTS, num_warmup=200, kernel=kernel)
    return sampler, jax.lax.scan(lambda s, _: sampler.step(s), sampler.init(key), length=200)[0]


def online(key):
    forward = dglm.ForwardFilter.of(normal_model())
    equalizer = deconvolution.Equalizer.of(channel_model(), 50)
    return {name: _halfway(sampler, key) for name, sampler in online_filters().items()} | {
        "online_forward": (forward, stepped(forward, forward.init(), SERIES[:SEEN])),
        "online_equalizer": (equalizer, stepped(equalizer, equalizer.init(key), RECEIVED[:SEEN])),
        "online_cubs": _warmed_up(key, "adaptive"),
        "online_cubs_scheme": _warmed_up(key, "I"),
    }


def settings():
    """What users build before a run. Each entry is a list, and equals what this gives today."""
    months = smcjax.time_grid(np.arange(1, 5), start=0, max_step=0.5)
    variance = dglm.InverseGamma(2.0, 0.1)
    components = (
        dglm.trend(variance, 0.01)
        + dglm.seasonal(4)
        + dglm.regression(np.arange(4.0))
        + dglm.autoregression(dglm.UniformPrior(-1.0, 1.0), dglm.GammaPrior(2.0, 3.0))
        + dglm.intercept(dglm.NormalPrior(0.0, 4.0))
    )
    families = [dglm.Poisson(), dglm.Binomial(5), dglm.NegativeBinomial(3.0), dglm.Gamma(2.0)]
    return {
        "priors": [
            priors.Beta(2.0, 3.0, 0.0, 2.0),
            priors.Exponential(2.0),
            priors.Gamma(2.0, 3.0),
            priors.HalfCauchy(2.0),
            priors.HalfNormal(2.0),
            priors.InverseGamma(2.0, 3.0),
            priors.LogNormal(0.5, 2.0),
            priors.Normal(0.5, 2.0),
            priors.Squared(priors.HalfNormal(2.0)),
            priors.StudentT(4.0, 0.5, 2.0),
            priors.Uniform(-1.0, 3.0),
        ],
        "policies": [
            smcjax.never(),
            smcjax.every(3),
            smcjax.at_times([1, 3]),
            smcjax.ess_below(0.3),
            smcjax.cv2_geometric(1.0, 2.0),
            smcjax.cv2_power(1.0, 2.0, 0.5),
            smcjax.fixed_thresholds([-1.0, -2.0]),
            smcjax.weight_quantile(0.3),
            smcjax.weight_mix(0.2, 0.7, 0.1),
            smcjax.truncate(),
        ],
        "records": [
            smcjax.moments(),
            smcjax.history(),
            smcjax.quantiles([0.1, 0.9]),
            smcjax.delayed(2, smcjax.moments()),
            smcjax.mixture_moments(stay),
            smcjax.mixture_density(stay, [0.0, 1.0]),
        ],
        "kernels": [
            smcjax.local_importance(),
            smcjax.local_chain(2, 3),
            smcjax.local_rejection(-0.5),
            smcjax.local_marginal_rejection(),
            dglm.Adaptive(4),
            dglm.Scheme("I"),
        ],
        "data": [smcjax.panel([SERIES, LONG[:4]]), months, smcjax.Flow("S", "I", 0.5, "cases")],
        "models": [
            MODEL,
            level_model(),
            smcjax.bootstrap(MODEL),
            smcjax.auxiliary(smcjax.guided(level_model())),
            smcjax.with_moves(MODEL, stay, smcjax.every(2)),
            models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2),
            models.PoissonAutoregression(
                covariates=np.ones((4, 1)), coefficients=np.ones(1), phi=0.5, sigma=0.3
            ),
            models.ConsettSIR(months),
            models.SIRSCholera(grid=months),
            models.ClutterTracking(),
            models.CollapsedTracking(model=models.ClutterTracking()),
            models.DirichletBinomial(9),
            models.CollapsedDirichletBinomial(9),
            models.BayesianDisequilibrium(),
            models.ShrinkingCube(),
            channel_model(),
            *(dglm.Model(family, components) for family in families),
            dglm.Model(dglm.LogNormal(variance), dglm.level(0.1)),
        ],
    }


def public_values(value, path=""):
    """Every array that public fields and properties lead to, by its path."""
    if isinstance(value, dict):
        parts = value.items()
    elif dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        parts = ((name, _attribute(value, name)) for name in _attributes(type(value)))
    elif isinstance(value, list | tuple):
        parts = enumerate(value)
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return {path: np.asarray(jax.random.key_data(value))}
    else:
        is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float | str)
        return {path: np.asarray(value)} if is_array else {}
    return {k: v for name, x in parts for k, v in public_values(x, f"{path}/{name}").items()}


def value_at(value, path):
    """The array at a path that `public_values` gave."""
    for name in path.split("/")[1:]:
        if isinstance(value, dict):
            value = value[name]
        else:
            value = value[int(name)] if name.isdigit() else getattr(value, name)
    return public_values(value)[""]


def digest(array):
    """The shape, and up to 24 elements spread over the array."""
    places = np.linspace(0, array.size - 1, min(array.size, 24)).astype(int)
    return [list(array.shape), array.ravel()[places].tolist()]


def _attribute(value, name):
    try:
        return getattr(value, name)
    except ValueError:  # such as a standard error that this run cannot give
        return None


@functools.cache
def _attributes(kind):
    is_tuple = issubclass(kind, tuple)
    fields = kind._fields if is_tuple else [field.name for field in dataclasses.fields(kind)]
    is_result = hasattr(kind, "_repr_html_") or is_tuple
    properties = [x for x in dir(kind) if is_result and isinstance(getattr(kind, x), property)]
    return [x for x in (*fields, *properties) if not x.startswith("_") and x not in _INNER]


def _write():
    FOLDER.mkdir(exist_ok=True)
    key, values = jax.random.key(0), {}
    for name, value in (settings() | online(key) | results(key)).items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
        if name not in settings():
            values |= public_values(value, name)
    digests = json.dumps({path: digest(array) for path, array in values.items()})
    (FOLDER / "values.json.gz").write_bytes(gzip.compress(digests.encode(), mtime=0))
    keys, errors = jax.random.split(key, _REPEATS), {}
    for name, sampler in online_filters().items():
        repeats = [last_estimates(*_halfway(sampler, key)) for key in keys]
        errors[name] = np.std(repeats, axis=0, ddof=1).round(5).tolist()
    (FOLDER / "errors.json").write_text(json.dumps(errors) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("always")
    _write()
