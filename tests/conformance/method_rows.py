"""The rows of both tables: every public method, how to call it, and where it departs from them.

A cell that a row does not mention holds, but for the three refusals in `cells.KINDS`.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cells import HOLDS, KINDS, Method, NoMeaning, Normal, Refused, Sample, Traced, Warned, quietly
from exact_answers import PROFILED
from shared_problem import HORIZON, LENGTH, ROW, Problem, level

import smcjax
from smcjax import dglm
from smcjax.models import kalman_filter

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


def _filtered(result):
    last = _last(result.particles, result.log_weights)
    return {"log_likelihood": result.log_likelihood, "filtered": last}


def _smoothed(result):
    return {"smoothed": Sample(level(result.paths)[ROW]), "log_likelihood": result.log_likelihood}


def _fitted(result):
    best = {f"best_{name}": value for name, value in result.params.items()}
    return best | {"maximum": result.log_likelihood}


def _draws(posterior):
    answers = {name: Sample(values) for name, values in posterior.draws.items()}
    if posterior.last_states is not None:
        answers["last_state"] = Sample(level(posterior.last_states.states))
    return answers


def _cubs_draws(draws):
    states = np.asarray(draws["states"], float)[:, :, -1]
    last = Sample(states[..., 0] + (LENGTH - 1) * states[..., 1])
    return {
        "drift": Sample(states[..., 1]),
        "noise": Sample(draws["observation_variance"]),
        "last_state": last,
    }


def _population(result, log_evidence="log_evidence"):
    answers = {name: Sample(x, result.log_weights) for name, x in result.particles.items()}
    return {"log_evidence": getattr(result, log_evidence)} | answers


def _nested(result):
    return _population(result) | {"last_state": _last(result.states, result.log_weights)}


def _dglm_level(mean, covariance, t):
    return Normal(mean[0] + t * mean[1], covariance[0, 0])


def _dglm_filtered(result, mean, covariance):
    last = _dglm_level(mean, covariance, LENGTH - 1)
    return {"log_likelihood": result.log_likelihood, "filtered": last}


def _stepped(step, state, y):
    """Step by step as a user would: from Python, or under a trace by `lax.scan`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((state, y))):
        return jax.lax.scan(step, state, y)[0]
    for row in y if isinstance(y, np.ndarray) else [y]:
        state, _ = step(state, row)
    return state


def _online(sampler, key, y):
    return _stepped(sampler.step, sampler.init(key), y)


def _online_control(key, p, **options):
    sampler = smcjax.RejectionControl.of(p.model, p.y, N, partial=True, **CONTROL | options)
    return _stepped(lambda state, _: sampler.step(state), sampler.init(key), np.arange(LENGTH))


def _online_smc2(key, p, **options):
    sampler = smcjax.SMC2.of(p.build, p.prior, 256, **NESTED, **options)
    state = sampler.init(key, LENGTH, like=p.settings.origin + 0.0)
    return sampler.result(_stepped(sampler.step, state, p.y))


def _online_cubs(key, p, **options):
    sampler = dglm.Cubs.of(p.dglm(False), p.y, **CHAINS, **options)
    return _cubs_steps(sampler, key)


@jax.jit
def _cubs_steps(sampler, key):
    state, rows = jax.lax.scan(lambda state, _: sampler.step(state), sampler.init(key), length=700)
    draws = jax.tree.map(lambda x: x[CHAINS["num_warmup"] :].swapaxes(0, 1), rows.draws)
    return smcjax.Posterior(draws, {}, state.status, state.failed_at)


def _online_dglm(key, p, **options):
    online = dglm.ForwardFilter.of(p.dglm(), **options)
    return _stepped(online.step, online.init(), p.y)


def _own_mutate(sampler, state, population, y):
    return sampler.mutate(state, population, y)


def _own_stages(key, p, progress=None, **options):
    sampler = smcjax.ParticleFilter.of(p.model, N, mutate=_own_mutate, **options)
    return sampler.run(key, p.y, progress=progress)


def _replayed(key, p, **options):
    result = quietly(smcjax.rejection_control, key, p.model, p.y, N, **CONTROL)
    return replace(result, particles=smcjax.replay_paths(p.model, p.y, result, **options))


def _weighted_paths(result):
    paths, log_weights = result.particles, result.log_weights
    answers = {"filtered": _last(jax.tree.map(lambda rows: rows[-1], paths), log_weights)}
    if not isinstance(paths, tuple):  # the moments of a mixture know nothing of later data
        answers = {"smoothed": Sample(level(paths)[ROW], log_weights)} | answers
    return answers


def _forecast(key, p, **options):
    filter_key, key = jax.random.split(key)
    result = quietly(smcjax.particle_filter, filter_key, p.model, p.y, N)
    return smcjax.forecast(key, p.model, result, HORIZON, **options)


def _fit(algorithm, steps, particles):
    options = {"algorithm": algorithm, "num_steps": steps, "standard_errors": False, **POSITIVE}
    return lambda key, p, **o: smcjax.fit(key, p.build, p.params, p.y, particles, **options | o)


def _profile(key, p, **options):
    values, options = PROFILED * p.settings.unit, options | POSITIVE | {"num_steps": 40}
    return smcjax.profile_likelihood(
        key, p.build, p.params, p.y, 256, "drift", values, fits_at_once=2, **options
    )


def _log_joint(key, p, **options):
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


def _densities(p):
    """The log target and the proposal for importance sampling of the straight line."""
    return partial(_log_line, p.prior, p.log_row, p.rows), partial(_from_prior, p.prior)


def _reweighted(key, p, **options):
    log_target, propose = _densities(p)
    draws, log_proposals = jax.vmap(propose)(jax.random.split(key, 4 * N))
    return smcjax.importance_estimate(draws, jax.vmap(log_target)(draws) - log_proposals, **options)


def _dglm_paths(key, p, **options):
    draw = partial(dglm.backward_sample, model=p.dglm(), filtered=_forward(p), **options)
    return jax.vmap(draw)(jax.random.split(key, N))


def _forward(p):
    return quietly(dglm.forward_filter, p.but(kind="walk", wrappers=()).dglm(), p.y)


def _no_meaning(why, *columns):
    return dict.fromkeys(columns, NoMeaning(why))


def _twin_of(name):
    """For the two kinds of model that take longest to compile."""
    return dict.fromkeys(("compartments", "mixture_kalman"), Traced(name))


NO_PROGRESS = {"progress": Refused("progress"), "resuming": Refused("checkpoint")}
NO_RESUMING = {"resuming": Refused("checkpoint")}
NO_GRADIENT = dict.fromkeys(("gradient", "discrete_gradient"), Refused("differentiat|gradient"))
NO_FAILED_START = {"impossible_row": Refused("all weights are zero")}
ROUNDED_STATES = {"far_origin": Warned("the states and forecasts are rounded")}
# Restarts make up for uneven weights, so a collapse counts where those weights are used.
AT_THE_END = {"collapse": Warned(f"at step {LENGTH - 1}")}
PANELS = {"panel": HOLDS}
SAMPLERS = {"sqmc": HOLDS, "rejection_control": HOLDS}
NO_LOOK_AHEAD = {"auxiliary": Warned("look.ahead")}
NO_MIXTURES = {"mixture_kalman": Refused("StateSpaceModel|collapsed")}
NEEDS_DENSITIES = NO_MIXTURES | {"compartments": Refused("log_transition")}
_MODEL_KINDS = [kind for kind, verdict in KINDS.items() if verdict == HOLDS]
NO_MODEL = _no_meaning(
    "it takes a likelihood as a function, and so has no states, model or series",
    *("far_origin", "coarse_float32", "discrete_gradient", "panel", *_MODEL_KINDS),
)
NO_DATA = _no_meaning(
    "it takes no data, and weighs nothing",
    *("missing_rows", "impossible_row", "collapse", "failed_member", "panel"),
)
_NO_PARTICLES = {
    **_no_meaning("it has no weighted particles", "collapse"),
    **_no_meaning("its one class of model always finds its own origin", "coarse_float32"),
    **_no_meaning("its one class of model has no discrete states", "discrete_gradient"),
}
LINEAR = _NO_PARTICLES | NO_PROGRESS | dict.fromkeys(_MODEL_KINDS, Refused("LinearGaussian"))
DGLM = _NO_PARTICLES | NO_PROGRESS | dict.fromkeys(_MODEL_KINDS, Refused(r"dglm\.Model"))
# The proposed path follows an impossible reading, which rules out the rows before it as well.
CUBS = DGLM | NO_GRADIENT | {"impossible_row": Warned(f"failed at step [0-{ROW}]")}
LINE = Problem("line")
COSTLY = {"is_costly": True, "repeats": 12}

METHODS = [
    Method(
        "particle_filter",
        lambda key, p, **o: smcjax.particle_filter(key, p.model, p.y, N, **o),
        _filtered,
        NO_RESUMING,
    ),
    Method(
        "particle_filter:sequential_imputation",
        lambda key, p, **o: smcjax.particle_filter(key, p.model, p.y, N, **o),
        _filtered,
        NO_RESUMING
        | _no_meaning("a DynamicSystem has no `recentred`, and is warned", "far_origin")
        | _no_meaning("it is itself a kind of model", "discrete_gradient", *_MODEL_KINDS),
        Problem("system"),
    ),
    Method(
        "ParticleFilter",
        lambda key, p, **o: _online(smcjax.ParticleFilter.of(p.model, N, **o), key, p.y),
        _filtered,
        _twin_of("particle_filter") | NO_PROGRESS,
        is_online=True,
    ),
    Method(
        "ParticleFilter:own_stages",
        _own_stages,
        _filtered,
        _twin_of("particle_filter") | NO_RESUMING,
        is_online=True,
    ),
    Method(
        "log_likelihood",
        lambda key, p, **o: smcjax.log_likelihood(key, p.model, p.y, N, **o),
        lambda value: {"log_likelihood": value},
        NO_PROGRESS | PANELS,
    ),
    Method(
        "sqmc", lambda key, p, **o: smcjax.sqmc(key, p.model, p.y, N, **o), _filtered, NO_RESUMING
    ),
    Method(
        "rejection_control",
        lambda key, p, **o: smcjax.rejection_control(key, p.model, p.y, N, **CONTROL | o),
        _filtered,
        NO_RESUMING | NO_LOOK_AHEAD | NO_GRADIENT | AT_THE_END,
        is_costly=True,
    ),
    Method(
        "RejectionControl",
        _online_control,
        _filtered,
        _twin_of("rejection_control")
        | NO_PROGRESS
        | NO_LOOK_AHEAD
        | NO_GRADIENT
        | {"collapse": Warned(f"at step {ROW + 1}")},
        is_costly=True,
        is_online=True,
    ),
    Method(
        "replay_paths",
        _replayed,
        _weighted_paths,
        _twin_of("rejection_control")
        | NO_PROGRESS
        | AT_THE_END
        | _no_meaning("the run that it repeats refuses a gradient", *NO_GRADIENT)
        | _no_meaning("it repeats draws that were made without a look-ahead", "auxiliary"),
        is_costly=True,
    ),
    Method(
        "local_monte_carlo",
        lambda key, p, **o: smcjax.local_monte_carlo(key, p.model, p.y, N, **LOCAL, **o),
        _filtered,
        NO_RESUMING,
    ),
    Method(
        "LocalMonteCarlo",
        lambda key, p, **o: _online(smcjax.LocalMonteCarlo.of(p.model, N, **LOCAL, **o), key, p.y),
        _filtered,
        _twin_of("local_monte_carlo") | NO_PROGRESS,
        is_online=True,
    ),
    Method(
        "smooth",
        lambda key, p, **o: smcjax.smooth(key, p.model, p.y, N, **o),
        _smoothed,
        NO_RESUMING | NEEDS_DENSITIES | NO_GRADIENT,
    ),
    Method(
        "forecast",
        _forecast,
        lambda future: {"forecast": Sample(level(future.states)[-1])},
        NO_PROGRESS
        | NO_MIXTURES
        | NO_GRADIENT
        | NO_FAILED_START
        | _no_meaning("it takes the result of one series, and no data", "panel"),
    ),
    Method(
        "simulate",
        lambda key, p, **o: smcjax.simulate(key, p.model, LENGTH, **o),
        lambda drawn: {"simulated": level(drawn.states)[-1]},
        NO_PROGRESS | NO_DATA | NO_MIXTURES,
        repeats=400,
    ),
    Method(
        "Target",
        _log_joint,
        lambda value: {"log_joint": value},
        NO_PROGRESS | PANELS | SAMPLERS,
    ),
    Method(
        "fit:gradient",
        _fit("gradient", 80, 256),
        _fitted,
        NO_GRADIENT
        | PANELS
        | {"compartments": Refused("discrete draw")}
        # The Kalman step's tests of rank count as jumps, so `fit` turns to iterated filtering.
        | {"mixture_kalman": Refused("gradient would be wrong")},
        **COSTLY,
    ),
    Method(
        "fit:iterated_filtering",
        _fit("iterated_filtering", 80, 512),
        _fitted,
        NO_GRADIENT | PANELS,
        **COSTLY,
    ),
    Method(
        "profile_likelihood",
        _profile,
        lambda result: {"profile": result.log_likelihood},
        NO_GRADIENT | _twin_of("fit:iterated_filtering") | {"panel": Traced("fit:gradient")},
        **COSTLY,
    ),
    Method(
        "pmmh",
        lambda key, p, **o: smcjax.pmmh(
            key, p.build, p.prior, p.params, p.y, 64, 800, **CHAINS, **o
        ),
        _draws,
        NO_GRADIENT | PANELS | SAMPLERS,
        **COSTLY,
    ),
    Method(
        "particle_gibbs",
        lambda key, p, **o: smcjax.particle_gibbs(
            key, p.build, p.prior, p.params, p.y, 16, 800, **CHAINS, **o
        ),
        _draws,
        NO_GRADIENT
        | PANELS
        | NEEDS_DENSITIES
        | {"far_origin": Warned("the paths that are returned are rounded")}
        | dict.fromkeys(("guided", "auxiliary"), Refused("guided or auxiliary")),
        **COSTLY,
    ),
    Method(
        "smc2",
        lambda key, p, **o: smcjax.smc2(key, p.build, p.prior, p.y, 256, **NESTED, **o),
        _nested,
        NO_GRADIENT,
        **COSTLY,
    ),
    Method("SMC2", _online_smc2, _nested, _twin_of("smc2") | NO_GRADIENT | NO_PROGRESS, **COSTLY),
    Method(
        "temper",
        lambda key, p, **o: smcjax.temper(key, p.prior, p.log_row, N, data=p.rows, **o),
        _population,
        NO_GRADIENT | NO_MODEL,
        LINE,
        **COSTLY,
    ),
    Method(
        "importance_sample",
        lambda key, p, **o: smcjax.importance_sample(key, *_densities(p), 4 * N, **o),
        lambda result: _population(result, "log_normaliser"),
        NO_PROGRESS | NO_MODEL,
        LINE,
    ),
    Method(
        "importance_estimate",
        _reweighted,
        lambda result: _population(result, "log_normaliser"),
        NO_PROGRESS | NO_MODEL,
        LINE,
    ),
    Method(
        "models.kalman_filter",
        lambda key, p, **o: kalman_filter(p.linear, p.y, **o),
        lambda r: {"log_likelihood": r[0], "filtered": Normal(r.means[-1], r.covariances[-1])},
        LINEAR,
        repeats=8,
    ),
    Method(
        "dglm.forward_filter",
        lambda key, p, **o: dglm.forward_filter(p.dglm(), p.y, **o),
        lambda result: _dglm_filtered(result, result.means[-1], result.covariances[-1]),
        DGLM | ROUNDED_STATES,
        repeats=8,
    ),
    Method(
        "dglm.ForwardFilter",
        _online_dglm,
        lambda state: _dglm_filtered(state, state.mean, state.covariance),
        DGLM,
        repeats=8,
        is_online=True,
    ),
    Method(
        "dglm.smooth",
        lambda key, p, **o: dglm.smooth(p.dglm(), _forward(p), **o),
        lambda law: {"smoothed": _dglm_level(law.means[ROW], law.covariances[ROW], ROW)},
        DGLM,
        repeats=8,
    ),
    Method(
        "dglm.backward_sample",
        _dglm_paths,
        lambda paths: {"smoothed": Sample(paths[:, ROW, 0] + ROW * paths[:, ROW, 1])},
        DGLM,
    ),
    Method(
        "dglm.forecast",
        lambda key, p, **o: dglm.forecast(key, p.dglm(), _forward(p), HORIZON, **o),
        lambda future: {"forecast": Sample(future.means[-1])},
        DGLM | NO_FAILED_START,
    ),
    Method(
        "dglm.one_step",
        lambda key, p, **o: dglm.one_step(key, _forward(p), **o),
        lambda steps: {"log_likelihood": steps.log_score(0)},
        DGLM
        | NO_FAILED_START
        | _no_meaning("it takes a result, and no model", *_MODEL_KINDS)
        | _no_meaning("it is a report in NumPy", "jit_vmap_batch", "failed_member", "gradient"),
        repeats=2,
    ),
    Method(
        "dglm.Cubs",
        _online_cubs,
        lambda chains: _cubs_draws(chains.draws),
        CUBS,
        is_online=True,
        **COSTLY,
    ),
    Method(
        "cubs",
        lambda key, p, **o: smcjax.cubs(key, p.dglm(False), p.y, num_samples=500, **CHAINS, **o),
        lambda posterior: _cubs_draws(posterior.draws),
        CUBS | {"progress": HOLDS, "resuming": HOLDS} | ROUNDED_STATES,
        **COSTLY,
    ),
]
