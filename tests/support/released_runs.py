"""The calls whose interrupted runs are in formats/7a86622/runs. None of them may change.

Release 7a86622 wrote those files by running this one. Beside each checkpoint, `release.npz` holds
what the release returned for the steps that were done, and which of its leaves were random keys.
`structure.pickle` is the state with each leaf's number in its place, for a store that pickles it.
"""

import functools
import pickle
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import released_problem as problem
from jax.tree_util import Partial
from released_problem import BOUNDS, LEVEL_PRIOR, LEVEL_START, LONG, PRIOR, SERIES, START, build
from resuming import Interrupted

import smcjax
from smcjax.experiments import FileCheckpoint

FOLDER = problem.FOLDER / "runs"
FINGERPRINT = {"release": "7a86622"}
WARMUP, SAMPLES, KEPT = 200, 6000, 20
# Float32 still resolves a hundredth at the first origin, and only a quarter at the second.
FAR, VERY_FAR = 1e5, 3e6
PROFILED = np.linspace(0.1, 0.8, 8)
_REPEATS = 40


class Run(NamedTuple):
    """`call(key, **options)` was stopped after `done` steps. `kept(result)` is what those gave."""

    call: Callable
    done: int
    kept: Callable = lambda result: {}


def pmmh(key, **options):
    return smcjax.pmmh(key, build, PRIOR, START, SERIES, 48, SAMPLES, num_warmup=WARMUP, **options)


def pmmh_of_panel(key, **options):
    y = smcjax.panel([SERIES, problem.OTHER_SERIES])
    prior, start = {name: PRIOR[name] for name in ("phi", "drift")}, START | {"drift": [0.6, 0.4]}
    start["drift"] = np.array(start["drift"])
    options |= {"per_unit": ["drift"], "fixed": ["noise"], "num_warmup": WARMUP}
    return smcjax.pmmh(key, build, prior, start, y, 96, SAMPLES, **options)


def gibbs(key, **options):
    return smcjax.particle_gibbs(
        key, build, PRIOR, START, SERIES, 8, SAMPLES, num_warmup=WARMUP, **options
    )


def gibbs_far(key, **options):
    level, y = functools.partial(problem.build_level, FAR), (FAR + SERIES).astype(np.float32)
    return smcjax.particle_gibbs(
        key, level, LEVEL_PRIOR, LEVEL_START, y, 8, SAMPLES, num_warmup=WARMUP, **options
    )


def cubs(key, **options):
    model, y = problem.count_model(), problem.COUNTS
    return smcjax.cubs(key, model, y, num_samples=SAMPLES, num_warmup=WARMUP, **options)


def smc2(key, **options):
    sizes = {"num_state_particles": 16, "max_state_particles": 16}
    return smcjax.smc2(key, build, PRIOR, SERIES, 512, **sizes, **options)


_very_far_level = functools.partial(problem.build_level, VERY_FAR)


def smc2_far(key, **options):
    sizes = {"num_state_particles": 16, "max_state_particles": 16}
    return smcjax.smc2(
        key, _very_far_level, LEVEL_PRIOR, VERY_FAR + SERIES, 512, **sizes, **options
    )


def _log_likelihood(params):
    return problem.kalman(SERIES, **params, xp=jnp)[0]


def _log_increment(params, t):
    totals = [problem.kalman(SERIES[:end], **params, xp=jnp)[0] for end in (4, 7, 9, 10)]
    return jnp.diff(jnp.array([0.0, *totals]))[t]


def temper(key, **options):
    return smcjax.temper(key, PRIOR, _log_likelihood, 2048, **options)


def temper_batches(key, **options):
    options |= {"data": np.arange(4), "kernel": "random_walk"}
    return smcjax.temper(key, PRIOR, _log_increment, 2048, **options)


def fit(key, **options):
    options |= {"bounds": BOUNDS, "num_steps": 200, "standard_errors": False}
    return smcjax.fit(key, build, START, LONG, 500, **options)


def profile(key, **options):
    options |= {"bounds": BOUNDS, "num_steps": 60, "fits_at_once": 2}
    return smcjax.profile_likelihood(key, build, START, LONG, 500, "phi", PROFILED, **options)


def _filter(model, key):
    return smcjax.particle_filter(key, model, SERIES, 100)


def batch(key, **options):
    return smcjax.batch(Partial(_filter, build(START)), jax.random.split(key, 240), 40, **options)


def _first_draws(posterior, origin=0.0):
    arrays = dict(posterior.draws)
    if getattr(posterior, "paths", None) is not None:
        arrays["paths"] = np.asarray(posterior.paths, float) - origin
    if getattr(posterior, "last_states", None) is not None:
        arrays["last_states"] = np.asarray(posterior.last_states.states, float) - origin
    return {name: values[:, :KEPT] for name, values in arrays.items()}


def _first_updates(result, origin=0.0):
    states = np.asarray(result.state_moments.mean, float) - origin
    arrays = {"evidence": result.running_log_evidence, "states": states}
    return {name: rows[:8] for name, rows in (arrays | result.parameter_moments.mean).items()}


def _first_steps(result):
    arrays = {"log_likelihood": result.trace.log_likelihood, **result.trace.params}
    return {name: rows[:170] for name, rows in arrays.items()}


def _first_fits(result):
    arrays = {"log_likelihood": result.log_likelihood, **result.params}
    return {name: rows[:4] for name, rows in arrays.items()}


def _first_filters(results):
    return {name: getattr(results, name)[:40] for name in ("log_likelihood", "particles")}


def _some_particles(result):
    return {name: values[:KEPT] for name, values in result.particles.items()}


def _with(call, **options):
    return functools.partial(call, **options)


# The first step of pmmh weighs its start. A population's moves would soon hide a wrong reading of
# its positions, so those runs are also stored when finished.
RUNS = {
    "pmmh": Run(pmmh, 1 + WARMUP + KEPT, _first_draws),
    "pmmh_in_warmup": Run(pmmh, 120),
    "pmmh_paths": Run(_with(pmmh, keep_paths=True), 1 + WARMUP + KEPT, _first_draws),
    "pmmh_panel": Run(pmmh_of_panel, 1 + WARMUP + KEPT, _first_draws),
    "gibbs": Run(_with(gibbs, thin=2), WARMUP + KEPT, _first_draws),
    "gibbs_in_warmup": Run(_with(gibbs, thin=2), 120),
    "gibbs_update": Run(_with(gibbs, update=problem.draw_noise), WARMUP + KEPT, _first_draws),
    "gibbs_far": Run(gibbs_far, WARMUP + KEPT, _with(_first_draws, origin=FAR)),
    "cubs": Run(cubs, WARMUP + KEPT, _first_draws),
    "cubs_in_warmup": Run(cubs, 120),
    "cubs_scheme": Run(_with(cubs, kernel="I", thin=2), WARMUP + 2 * KEPT, _first_draws),
    "smc2": Run(smc2, 8, _first_updates),
    "smc2_finished": Run(smc2, 10, _some_particles),
    "smc2_far": Run(smc2_far, 8, _with(_first_updates, origin=VERY_FAR)),
    "temper": Run(temper, 3, lambda result: {"exponent": result.stages.exponent[:1]}),
    "temper_finished": Run(temper, 20, _some_particles),
    "temper_batches": Run(temper_batches, 3, lambda r: {"evidence": r.running_log_evidence[:3]}),
    "fit_gradient": Run(_with(fit, algorithm="gradient"), 170, _first_steps),
    "fit_iterated": Run(_with(fit, algorithm="iterated_filtering"), 170, _first_steps),
    "profile": Run(profile, 2, _first_fits),
    "batch": Run(batch, 1, _first_filters),
}


def estimates(result):
    """The log evidence and the posterior means of a population, by name."""
    means = {name: row["mean"] for name, row in result.summary().items()}
    return means | {"log_evidence": float(result.log_evidence)}


class _Stopping(FileCheckpoint):
    def __init__(self, folder, done):
        super().__init__(folder, FINGERPRINT)
        self.done, self.are_keys = done, None

    def save(self, done, total, state):
        if done == self.done:
            super().save(done, total, state)
            dtypes = [leaf.dtype for leaf in jax.tree.leaves(state)]
            self.are_keys = [jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes]
            numbered = jax.tree.unflatten(jax.tree.structure(state), range(len(dtypes)))
            (self._folder / "structure.pickle").write_bytes(pickle.dumps(numbered))
            raise Interrupted


def _write(name):
    run, folder, key = RUNS[name], FOLDER / name, jax.random.key(0)
    folder.mkdir(parents=True)
    store = _Stopping(folder, run.done)
    with mock.patch("smcjax.loop._SECONDS_PER_PIECE", 0.0):  # so that every step is offered
        try:
            run.call(key, checkpoint=store)
        except Interrupted:
            np.savez_compressed(folder / "checkpoint.npz", **np.load(folder / "checkpoint.npz"))
    whole = run.call(key, progress=lambda done, total: None)
    arrays = {f"kept.{label}": values for label, values in run.kept(whole).items()}
    if isinstance(whole, smcjax.EvidenceResult) and not name.endswith("finished"):
        keys = jax.random.split(key, _REPEATS)
        repeats = [estimates(run.call(key, progress=lambda done, total: None)) for key in keys]
        arrays |= {f"error.{k}": np.std([row[k] for row in repeats], ddof=1) for k in repeats[0]}
    np.savez_compressed(folder / "release.npz", are_keys=np.array(store.are_keys, bool), **arrays)


if __name__ == "__main__":
    warnings.simplefilter("always")
    for name in sys.argv[1:] or RUNS:
        _write(name)
