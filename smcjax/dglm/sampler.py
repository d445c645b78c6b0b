"""The posterior of a dynamic GLM by conjugate updating and backward sampling."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import light_jit, older_emitters
from smcjax.core.inputs import as_key, require_choice, require_count
from smcjax.core.loop import Checkpoint, Progress
from smcjax.core.migration import StoredState, migrating
from smcjax.core.platforms import known_paths
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Status, warn_if_failed
from smcjax.dglm.filtering.centring import array_module
from smcjax.dglm.guards import warn_if_prior_intrudes
from smcjax.dglm.kernels import base, migration
from smcjax.dglm.kernels.adaptive import Adaptive
from smcjax.dglm.kernels.base import ObservedModel
from smcjax.dglm.kernels.path_moves import MOVES, SchemeName
from smcjax.dglm.kernels.schemes import Scheme
from smcjax.dglm.labels import Numbers
from smcjax.dglm.model import Model
from smcjax.dglm.observations import Observations, as_observations, warn_if_rounded
from smcjax.dglm.results.posterior import Posterior
from smcjax.mcmc import warn_if_not_mixed
from smcjax.mcmc.driver import Chains, ChainState, Run, on_device
from smcjax.mcmc.kernel import Clock, Kernel, Transition

Stored: TypeAlias = Literal["states", "initial_state", "final_state", "predictor", "mean"]
STORABLE = get_args(Stored)

_Run = Run  # checkpoints that were pickled whole name it


class CubsState(Printable, ChainState):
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

    target: ObservedModel
    kernel: base.Kernel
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
        kernel: Literal["adaptive"] | SchemeName | base.Kernel = "adaptive",
    ) -> Self:
        """Check the options, which are those of `cubs`, and build the sampler."""
        model, series, _ = as_observations(model, y, fixed=False)
        target = ObservedModel.prepared(model, series)
        if not isinstance(kernel, base.Kernel):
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
        return CubsState(*self._chains(self.num_warmup).init(as_key(key)))

    def step(self, state: CubsState) -> tuple[CubsState, CubsInfo]:
        """One iteration of every chain."""
        after, transition = self._chains(self.num_warmup).step(ChainState(*state))
        return CubsState(*after), CubsInfo(transition.draws, transition.accepted)

    def _chains(self, num_warmup: ArrayLike, thin: int = 1) -> Chains:
        kernel, count = _Storing(self.kernel, self.store), self.num_chains
        # A sampler is 200 small kernels, and compiling them is most of a first call.
        options = older_emitters, older_emitters
        return Chains(kernel, self.target, num_warmup, np.int32(thin), count, "cubs", *options)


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
    kernel: Literal["adaptive"] | SchemeName | base.Kernel = "adaptive",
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
    num_samples, thin = require_count("num_samples", num_samples), require_count("thin", thin)
    if array_module([model, series]) is np:
        warn_if_prior_intrudes(model, np.asarray(series), sampler.target.reduced)
        warn_if_rounded(model, np.asarray(series))
    if known_paths() == "cpu":
        sampler = dataclasses.replace(sampler, target=sampler.target.on_cpu())
    chains = sampler._chains(np.int32(num_warmup), thin)
    store_in = migrating(checkpoint, 2, {1: functools.partial(_from_layout_1, sampler)})
    state, draws, rates = chains.run(
        chains.init(as_key(key)), num_samples, progress, store_in, stores_schedule=False
    )
    if checkpoint is not None and not np.asarray(state.status).any():
        # An older checkpoint that stored no state has no coefficients for its draws.
        lost = [name for name, _ in sampler.target.coefficients if np.isnan(draws[name]).any()]
        draws = {name: values for name, values in draws.items() if name not in lost}
    data = Observations.of(model, series, times)
    details = {"seen": np.array(len(series), np.int32), **_details(sampler.kernel, state.kernel)}
    fields = on_device((draws, rates, state.status, state.failed_at, details))
    posterior = Posterior(*fields, data=data)
    warn_if_failed(posterior)
    warn_if_not_mixed(posterior, must_vary=model.priors)
    return posterior


@pytree
class _Storing(Kernel[ObservedModel, Transition]):
    """A dynamic GLM's kernel as the driver takes it: with named draws, and a status."""

    kernel: base.Kernel
    store: tuple[str, ...] = static()

    def init(self, key: Key, target: ObservedModel, num_chains: int) -> PyTree:
        return self.kernel.init(key, target, num_chains)

    def step(
        self, key: Key, state: PyTree, target: ObservedModel, clock: Clock
    ) -> tuple[PyTree, Transition]:
        state, draw = self.kernel.step(key, state, target, clock)
        length = len(target.y)
        times = jnp.arange(length, dtype=jnp.int32)[None]
        where = jnp.min(jnp.where(jnp.isfinite(draw.log_terms), length, times), axis=1)
        term = jnp.take_along_axis(draw.log_terms, where[:, None], 1, mode="clip")[:, 0]
        cause = jnp.where(term == -jnp.inf, Status.ZERO_WEIGHTS, Status.MODEL_NAN)
        named = jax.vmap(functools.partial(self._named, target))
        draws = named(draw.coordinates, draw.path, draw.predictor)
        status = jnp.where(where < length, cause, Status.OK)
        return state, Transition(draws, draw.accepted, status, where)

    def _named(
        self, target: ObservedModel, coordinates: jax.Array, path: jax.Array, eta: jax.Array
    ) -> dict[str, jax.Array]:
        given = target.given(coordinates)
        makers = {
            "states": lambda: path[1:],
            "initial_state": lambda: path[0],
            "final_state": lambda: path[-1],
            "predictor": lambda: eta,
            "mean": lambda: given.model.family.at(given.times).mean(eta),
        }
        coefficients = {name: path[0, place] for name, place in target.coefficients}
        stored = {name: makers[name]() for name in self.store}
        return target.values(coordinates) | coefficients | stored


@light_jit
def _details(kernel: base.Kernel, state: PyTree) -> dict[str, jax.Array]:
    return kernel.details(state)


def _from_layout_1(
    sampler: Cubs, stored: StoredState, fresh: tuple[Run, None]
) -> tuple[int, PyTree]:
    """Layout 1 had another state for the default kernel, and no coefficients among its draws."""
    run, arrays = fresh[0], list(stored.arrays.values())
    is_default = isinstance(sampler.kernel, Adaptive)
    count = migration.NUM_ARRAYS if is_default else len(jax.tree.leaves(run.state.kernel))
    coefficients = dict(sampler.target.coefficients)
    draws = {name: x for name, x in run.draws.items() if name not in coefficients}
    leaves, structure = jax.tree.flatten(Run(run.state._replace(kernel=None), draws, run.accepted))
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
    return stored.done, (Run(state._replace(kernel=kernel), draws, accepted), None)
