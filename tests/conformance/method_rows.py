"""The rows of both tables: every public method, how to call it, and where it departs from them.

A cell that a row does not mention holds, but for the three refusals in `cells.KINDS`.
"""

import calls
from calls import CHAINS, CONTROL, LOCAL, NESTED, N
from cells import HOLDS, KINDS, Method, NoMeaning, Normal, Refused, Sample, Traced, Warned
from shared_problem import HORIZON, LENGTH, ROW, Problem, level

import smcjax
from smcjax import dglm
from smcjax.models import kalman_filter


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
CUBS = NO_GRADIENT | DGLM | {"impossible_row": Warned(f"failed at step [0-{ROW}]")}
LINE = Problem("line")
COSTLY = {"is_costly": True, "repeats": 12}

METHODS = [
    Method(
        "particle_filter",
        lambda key, p, **o: smcjax.particle_filter(key, p.model, p.y, N, **o),
        calls.read_filter,
        NO_RESUMING,
    ),
    Method(
        "particle_filter:sequential_imputation",
        lambda key, p, **o: smcjax.particle_filter(key, p.model, p.y, N, **o),
        calls.read_filter,
        NO_RESUMING
        | _no_meaning("a DynamicSystem has no `recentred`, and is warned", "far_origin")
        | _no_meaning("it is itself a kind of model", "discrete_gradient", *_MODEL_KINDS),
        Problem("system"),
    ),
    Method(
        "ParticleFilter",
        lambda key, p, **o: calls.online(smcjax.ParticleFilter.of(p.model, N, **o), key, p.y),
        calls.read_filter,
        _twin_of("particle_filter") | NO_PROGRESS,
    ),
    Method(
        "ParticleFilter:own_stages",
        calls.own_stages,
        calls.read_filter,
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
        "sqmc",
        lambda key, p, **o: smcjax.sqmc(key, p.model, p.y, N, **o),
        calls.read_filter,
        NO_RESUMING,
    ),
    Method(
        "rejection_control",
        lambda key, p, **o: smcjax.rejection_control(key, p.model, p.y, N, **CONTROL | o),
        calls.read_filter,
        NO_RESUMING | NO_LOOK_AHEAD | NO_GRADIENT | AT_THE_END,
        is_costly=True,
    ),
    Method(
        "RejectionControl",
        calls.online_control,
        calls.read_filter,
        _twin_of("rejection_control")
        | NO_PROGRESS
        | NO_LOOK_AHEAD
        | NO_GRADIENT
        | {"collapse": Warned(f"at step {ROW + 1}")},
        is_costly=True,
    ),
    Method(
        "replay_paths",
        calls.replayed,
        calls.read_replay,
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
        calls.read_filter,
        NO_RESUMING,
    ),
    Method(
        "LocalMonteCarlo",
        lambda key, p, **o: calls.online(
            smcjax.LocalMonteCarlo.of(p.model, N, **LOCAL, **o), key, p.y
        ),
        calls.read_filter,
        _twin_of("local_monte_carlo") | NO_PROGRESS,
    ),
    Method(
        "smooth",
        lambda key, p, **o: smcjax.smooth(key, p.model, p.y, N, **o),
        calls.read_paths,
        NO_RESUMING | NEEDS_DENSITIES | NO_GRADIENT,
    ),
    Method(
        "forecast",
        calls.forecast,
        lambda future: {"forecast": Sample(level(future.states)[-1])},
        NO_PROGRESS
        | NO_MIXTURES
        | NO_GRADIENT
        | NO_FAILED_START
        | {"far_origin": Warned("its bands are rounded away")}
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
        calls.log_joint,
        lambda value: {"log_joint": value},
        NO_PROGRESS | PANELS | SAMPLERS,
    ),
    Method(
        "fit:gradient",
        calls.fit_by("gradient", 80, 256),
        calls.read_fit,
        NO_GRADIENT | PANELS | {"compartments": Refused("discrete draw")},
        **COSTLY,
    ),
    Method(
        "fit:iterated_filtering",
        calls.fit_by("iterated_filtering", 80, 512),
        calls.read_fit,
        NO_GRADIENT | PANELS,
        **COSTLY,
    ),
    Method(
        "profile_likelihood",
        calls.profile,
        lambda result: {"profile": result.log_likelihood},
        NO_GRADIENT | _twin_of("fit:iterated_filtering") | {"panel": Traced("fit:gradient")},
        **COSTLY,
    ),
    Method(
        "pmmh",
        lambda key, p, **o: smcjax.pmmh(
            key, p.build, p.prior, p.params, p.y, 64, 800, **CHAINS, **o
        ),
        calls.read_chains,
        NO_GRADIENT | PANELS | SAMPLERS,
        **COSTLY,
    ),
    Method(
        "particle_gibbs",
        lambda key, p, **o: smcjax.particle_gibbs(
            key, p.build, p.prior, p.params, p.y, 16, 800, **CHAINS, **o
        ),
        calls.read_chains,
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
        calls.read_smc2,
        NO_GRADIENT,
        **COSTLY,
    ),
    Method(
        "SMC2",
        calls.online_smc2,
        calls.read_smc2,
        _twin_of("smc2") | NO_GRADIENT | NO_PROGRESS,
        **COSTLY,
    ),
    Method(
        "temper",
        lambda key, p, **o: smcjax.temper(key, p.prior, p.log_row, N, data=p.rows, **o),
        calls.read_population,
        NO_GRADIENT | NO_MODEL,
        LINE,
        **COSTLY,
    ),
    Method(
        "importance_sample",
        lambda key, p, **o: smcjax.importance_sample(key, *calls.line_densities(p), 4 * N, **o),
        lambda result: calls.read_population(result, "log_normaliser"),
        NO_PROGRESS | NO_MODEL,
        LINE,
    ),
    Method(
        "importance_estimate",
        calls.reweighted,
        lambda result: calls.read_population(result, "log_normaliser"),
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
        lambda result: calls.read_dglm_filter(result, result.means[-1], result.covariances[-1]),
        DGLM | ROUNDED_STATES,
        repeats=8,
    ),
    Method(
        "dglm.ForwardFilter",
        calls.online_dglm,
        lambda state: calls.read_dglm_filter(state, state.mean, state.covariance),
        DGLM,
        repeats=8,
    ),
    Method(
        "dglm.smooth",
        lambda key, p, **o: dglm.smooth(p.dglm(), calls.forward_filtered(p), **o),
        lambda law: {"smoothed": calls.dglm_level(law.means[ROW], law.covariances[ROW], ROW)},
        DGLM,
        repeats=8,
    ),
    Method(
        "dglm.backward_sample",
        calls.dglm_paths,
        lambda paths: {"smoothed": Sample(paths[:, ROW, 0] + ROW * paths[:, ROW, 1])},
        DGLM,
    ),
    Method(
        "dglm.forecast",
        lambda key, p, **o: dglm.forecast(key, p.dglm(), calls.forward_filtered(p), HORIZON, **o),
        lambda future: {"forecast": Sample(future.means[-1])},
        DGLM | NO_FAILED_START,
    ),
    Method(
        "dglm.one_step",
        lambda key, p, **o: dglm.one_step(key, calls.forward_filtered(p), **o),
        lambda steps: {"log_likelihood": steps.log_score(0)},
        DGLM
        | NO_FAILED_START
        | _no_meaning("it takes a result, and no model", *_MODEL_KINDS)
        | _no_meaning("it is a report in NumPy", "jit_vmap_batch", "failed_member", "gradient"),
        repeats=2,
    ),
    Method(
        "dglm.Cubs",
        calls.online_cubs,
        lambda chains: calls.read_cubs(chains.draws),
        CUBS,
        is_online=True,
        **COSTLY,
    ),
    Method(
        "cubs",
        lambda key, p, **o: smcjax.cubs(key, p.dglm(False), p.y, num_samples=500, **CHAINS, **o),
        lambda posterior: calls.read_cubs(posterior.draws),
        CUBS | {"progress": HOLDS, "resuming": HOLDS} | ROUNDED_STATES,
        **COSTLY,
    ),
]
