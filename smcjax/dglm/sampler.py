"""The posterior of a dynamic GLM by conjugate updating and backward sampling."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from smcjax.annotations import Key, PyTree
from smcjax.compiling import jit_with, older_emitters
from smcjax.dglm.filtering.centring import array_module
from smcjax.dglm.guards import warn_if_prior_intrudes
from smcjax.dglm.kernels import migration
from smcjax.dglm.kernels.adaptive import Adaptive
from smcjax.dglm.kernels.base import Clock, Draw, Kernel, Target
from smcjax.dglm.kernels.path_moves import MOVES, SchemeName
from smcjax.dglm.kernels.schemes import Scheme
from smcjax.dglm.labels import Numbers
from smcjax.dglm.model import Model
from smcjax.dglm.observations import Observations, as_observations, warn_if_rounded
from smcjax.dglm.results.posterior import Posterior
from smcjax.inputs import as_key, require_choice, require_count
from smcjax.keys import draw_seeds, key_at
from smcjax.loop import Checkpoint, Progress, run_loop
from smcjax.mcmc import warn_if_not_mixed
from smcjax.migration import StoredState, migrating
from smcjax.platforms import known_paths
from smcjax.printing import Printable, Summary
from smcjax.pytrees import pytree, static
from smcjax.status import Status, first_failure, warn_if_failed

Stored: TypeAlias = Literal["states", "initial_state", "final_state", "predictor", "mean"]
STORABLE = get_args(Stored)

# A sampler is 200 small kernels, and compiling them is most of a first call.
_quick_jit = functools.partial(jit_with, older_emitters)


class _State(NamedTuple):
    kernel: PyTree
    seed: jax.Array
    iteration: jax.Array
    status: jax.Array
    failed_at: jax.Array


class CubsState(Printable, _State):
    """The chains between iterations. A failure counts from the end of warm-up."""

    def _summary(self) -> Summary:
        title = f"CubsState: {self.status.shape[-1]} chains after {self.iteration} iterations"
        return Summary(title, {"failed chains": str(np.count_nonzero(self.status))})


class CubsInfo(NamedTuple):
    """One draw from each chain, and the share of each kind of move that it accepted."""

    draws: dict[str, jax.Array]
    accepted: dict[str, jax.Array]


@pytree
class Cubs:
    """`smcjax.cubs`, one iteration at a time. The first `num_warmup` of them tune the kernel.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> sampler = dglm.Cubs.of(model, [4, 2, 5], num_warmup=0, num_chains=2)
    >>> state, info = sampler.step(sampler.init(jax.random.key(0)))
    >>> info.draws["states"].shape
    (2, 3, 1)
    """

    target: Target
    kernel: Kernel
    num_warmup: jax.Array
    num_chains: int = static()
    store: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        model: Model,
        y: Numbers,
        *,
        num_warmup: int = 500,
        num_chains: int = 4,
        store: Stored | Iterable[Stored] = "states",
        kernel: Literal["adaptive"] | SchemeName | Kernel = "adaptive",
    ) -> Self:
        """Check the options, which are those of `cubs`, and build the sampler."""
        model, series, _ = as_observations(model, y, fixed=False)
        target = Target.prepared(model, series)
        if not isinstance(kernel, Kernel):
            require_choice("kernel", kernel, ("adaptive", *MOVES))
            kernel = Adaptive() if kernel == "adaptive" else Scheme(kernel)
        kernel.validate(target)
        stored = (store,) if isinstance(store, str) else tuple(store)
        for name in stored:
            require_choice("store", name, STORABLE)
            if name in model.priors:
                raise ValueError(f"A parameter is called {name!r} too: give it another name.")
        if not stored and not model.priors and not target.coefficients:
            raise ValueError('store is empty and no parameter is unknown: use store="states".')
        warmup = jax.device_put(np.int32(require_count("num_warmup", num_warmup, 0)))
        return cls(target, kernel, warmup, require_count("num_chains", num_chains), stored)

    def init(self, key: Key) -> CubsState:
        """The chains before the first iteration."""
        return _init(self, as_key(key))

    def step(self, state: CubsState) -> tuple[CubsState, CubsInfo]:
        """One iteration of every chain."""
        return _step(self, state)


def cubs(
    key: Key,
    model: Model,
    y: Numbers,
    *,
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    thin: int = 1,
    store: Stored | Iterable[Stored] = "states",
    kernel: Literal["adaptive"] | SchemeName | Kernel = "adaptive",
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Posterior:
    """Sample the states and unknown parameters of a dynamic GLM.

    Paths are proposed from a Gaussian approximation q and accepted with probability
    min(1, ω' / ω), where ω = p(θ | y) / q(θ), so the draws are from the exact posterior
    (Ravines, Migon and Schmidt). Outside `jit`, it warns if the chains have not mixed.

    Args:
        key: A random key.
        model: A `dglm.Model`, with a prior for each unknown parameter.
        y: Shape (T,), with NaN where missing. A pandas Series gives the result its dates.
        num_samples: The draws kept from each chain.
        num_warmup: The iterations that tune the kernel and are then dropped.
        num_chains: They run side by side, and pool what they learn in warm-up.
        thin: The iterations for each draw kept.
        store: What to keep beside the parameters and the static coefficients: "states" (T, p),
            "initial_state" and "final_state" (p,), "predictor" η (T,), and "mean" E[y | η] (T,).
        kernel: "adaptive", one of the paper's schemes "I" (its plain CUBS) to "VII", or a
            `dglm.Adaptive` or `dglm.Scheme` with options.
        progress: Called with the iterations done and their total.
        checkpoint: Where to keep the run, so that it can be resumed.

    Returns:
        A `dglm.Posterior` whose `draws` have shape (chains, samples, ...), and whose `failed_at` is
        a time in y.

    >>> import smcjax
    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(2.0, 0.1)))
    >>> posterior = smcjax.cubs(jax.random.key(0), model, [4, 2, 5, 7, None, 9])
    >>> posterior.draws["level_variance"].shape, posterior.draws["states"].shape
    ((4, 1000), (4, 1000, 6, 1))
    """
    model, series, times = as_observations(model, y, fixed=False)
    sampler = Cubs.of(
        model, series, num_warmup=num_warmup, num_chains=num_chains, store=store, kernel=kernel
    )
    length = num_warmup + require_count("num_samples", num_samples) * require_count("thin", thin)
    if array_module([model, series]) is np:
        warn_if_prior_intrudes(model, np.asarray(series), sampler.target.reduced)
        warn_if_rounded(model, np.asarray(series))
    if progress is None and checkpoint is None:
        if known_paths() == "cpu":
            sampler = dataclasses.replace(sampler, target=sampler.target.on_cpu())
        run, rates, details = _run_whole(sampler, as_key(key), np.int32(thin), num_samples, length)
    else:
        run, _ = run_loop(
            Partial(_record, sampler, np.int32(thin)),
            _start(sampler, as_key(key), num_samples),
            length,
            progress,
            migrating(checkpoint, 2, {1: functools.partial(_from_layout_1, sampler)}),
            older_emitters(),
        )
        rates, details = _finish(sampler, run._replace(draws={}), length)
    draws = run.draws
    if checkpoint is not None and not np.asarray(run.state.status).any():
        # An older checkpoint that stored no state has no coefficients for its draws.
        lost = [name for name, _ in sampler.target.coefficients if np.isnan(draws[name]).any()]
        draws = {name: values for name, values in draws.items() if name not in lost}
    data = Observations.of(model, series, times)
    posterior = Posterior(draws, rates, run.state.status, run.state.failed_at, details, data=data)
    warn_if_failed(posterior)
    warn_if_not_mixed(posterior, must_vary=model.priors)
    return posterior


class _Run(NamedTuple):
    """The draws travel with the state, so that warm-up and thinning take no memory."""

    state: CubsState
    draws: dict[str, jax.Array]
    accepted: dict[str, jax.Array]


@jax.jit
def _init(sampler: Cubs, key: Key) -> CubsState:
    (first, later), healthy = draw_seeds(key, 2), jnp.zeros(sampler.num_chains, jnp.int32)
    kernel = sampler.kernel.init(key_at(first), sampler.target, sampler.num_chains)
    return CubsState(kernel, later, jnp.int32(0), healthy, healthy - 1)


@jax.jit
def _step(sampler: Cubs, state: CubsState) -> tuple[CubsState, CubsInfo]:
    clock, key = Clock(state.iteration, sampler.num_warmup), key_at(state.seed, state.iteration)
    kernel, draw = sampler.kernel.step(key, state.kernel, sampler.target, clock)
    length = len(sampler.target.y)
    where = jnp.min(
        jnp.where(jnp.isfinite(draw.log_terms), length, jnp.arange(length, dtype=jnp.int32)[None]),
        axis=1,
    )
    term = jnp.take_along_axis(draw.log_terms, where[:, None], 1, mode="clip")[:, 0]
    cause = jnp.where(term == -jnp.inf, Status.ZERO_WEIGHTS, Status.MODEL_NAN)
    fails = (where < length) & (state.iteration >= sampler.num_warmup)
    status, failed_at = first_failure(
        state.status, state.failed_at, jnp.where(fails, cause, Status.OK), where
    )
    state = CubsState(kernel, state.seed, state.iteration + 1, status, failed_at)
    return state, CubsInfo(_draws(sampler, draw), draw.accepted)


def _draws(sampler: Cubs, draw: Draw) -> dict[str, jax.Array]:
    def of_chain(coordinates: jax.Array, path: jax.Array, eta: jax.Array) -> dict[str, jax.Array]:
        given = sampler.target.given(coordinates)
        makers = {
            "states": lambda: path[1:],
            "initial_state": lambda: path[0],
            "final_state": lambda: path[-1],
            "predictor": lambda: eta,
            "mean": lambda: given.model.family.at(given.times).mean(eta),
        }
        coefficients = {name: path[0, place] for name, place in sampler.target.coefficients}
        stored = {name: makers[name]() for name in sampler.store}
        return sampler.target.values(coordinates) | coefficients | stored

    return jax.vmap(of_chain)(draw.coordinates, draw.path, draw.predictor)


@functools.partial(_quick_jit, static_argnums=(2,))
def _start(sampler: Cubs, key: Key, num_samples: int) -> _Run:
    state = _init(sampler, key)
    _, (draws, accepted) = _step.eval_shape(sampler, state)
    return _Run(
        state,
        {k: jnp.zeros((x.shape[0], num_samples, *x.shape[1:]), x.dtype) for k, x in draws.items()},
        {move: jnp.zeros(share.shape, share.dtype) for move, share in accepted.items()},
    )


def _record(sampler: Cubs, thin: jax.Array, run: _Run, _: jax.Array) -> tuple[_Run, None]:
    kept = run.state.iteration - sampler.num_warmup
    state, info = _step(sampler, run.state)
    # Every iteration writes, and the last to write a row is the one kept.
    row = jnp.maximum(kept, 0) // thin
    draws = {
        k: lax.dynamic_update_index_in_dim(run.draws[k], x, row, 1) for k, x in info.draws.items()
    }
    accepted = {
        k: run.accepted[k] + jnp.where(kept >= 0, share, 0.0) for k, share in info.accepted.items()
    }
    return _Run(state, draws, accepted), None


@_quick_jit
def _finish(sampler: Cubs, run: _Run, length: int) -> tuple[dict, dict]:
    iterations = jnp.asarray(length, jnp.int32) - sampler.num_warmup
    rates = {move: total / jnp.asarray(iterations, float) for move, total in run.accepted.items()}
    details = {"seen": jnp.int32(len(sampler.target.y)), **sampler.kernel.details(run.state.kernel)}
    return rates, details


@functools.partial(_quick_jit, static_argnums=(3, 4))
def _run_whole(
    sampler: Cubs, key: Key, thin: jax.Array, num_samples: int, length: int
) -> tuple[_Run, dict, dict]:
    """One program compiles sooner than three."""
    run, _ = run_loop(Partial(_record, sampler, thin), _start(sampler, key, num_samples), length)
    return run._replace(state=run.state._replace(kernel=None)), *_finish(sampler, run, length)


def _from_layout_1(
    sampler: Cubs, stored: StoredState, fresh: tuple[_Run, None]
) -> tuple[int, PyTree]:
    """Layout 1 had another state for the default kernel, and no coefficients among its draws."""
    run, arrays = fresh[0], list(stored.arrays.values())
    is_default = isinstance(sampler.kernel, Adaptive)
    count = migration.NUM_ARRAYS if is_default else len(jax.tree.leaves(run.state.kernel))
    coefficients = dict(sampler.target.coefficients)
    draws = {name: x for name, x in run.draws.items() if name not in coefficients}
    leaves, structure = jax.tree.flatten(_Run(run.state._replace(kernel=None), draws, run.accepted))
    if [x.shape for x in arrays[count:]] != [x.shape for x in leaves]:
        raise ValueError("The checkpoint holds arrays of other shapes than this run needs.")
    state, draws, accepted = jax.tree.unflatten(structure, arrays[count:])
    if is_default:
        kernel = migration.from_layout_1(arrays[:count], run.state.kernel, sampler.target)
    else:
        kernel = jax.tree.unflatten(jax.tree.structure(run.state.kernel), arrays[:count])
    sources = [draws[name] for name in ("states", "final_state", "initial_state") if name in draws]
    for name, place in coefficients.items():
        draws[name] = np.full(run.draws[name].shape, np.nan, run.draws[name].dtype)
        if sources:
            draws[name] = sources[0][..., place].reshape(*draws[name].shape, -1)[..., 0]
    return stored.done, (_Run(state._replace(kernel=kernel), draws, accepted), None)
