"""The posterior or the likelihood of a model's parameters, as a function of one flat vector."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.inputs import as_key, concrete
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, select
from smcjax.core.status import Status, warn_if_failed
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.bound_sampler import BoundSampler, Sampler
from smcjax.parameters.diagnosis import explained_at
from smcjax.parameters.models import Models, num_units_of
from smcjax.parameters.options import checked_options
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.runs import prior_at, result_shapes, run_each
from smcjax.parameters.space import Space
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.filter_runs import particle_filter
from smcjax.sequential.gradients.likelihood import Likelihood, estimate
from smcjax.sequential.prepare import prepare
from smcjax.sequential.results import StepInfo
from smcjax.sequential.state import FilterState

_MOST_LABELS = 12


@pytree
class Target(Printable):
    """An estimated log density of the parameters, for an optimiser or a sampler of your own.

    Its argument z is a flat vector of the d free numbers, with the bounded ones on a log or logit
    scale, so that every z is allowed. With θ = `constrain(z)`,

        log_density(key, z) = log p̂(y | θ) + log p(θ) + log |dθ/dz|,

    where the last two terms are left out if there is no prior. A target is a pytree: pass it to a
    compiled function as an argument, and new data, starts and priors compile nothing. Its methods
    work under `jit` and `vmap`, and recentre a model that has `recentred`.

    Attributes:
        start: The z of the parameters that it was built with, shape (d,).
        models, sampler: The model with its data, and what estimates its likelihood.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> target = Target.of(
    ...     lambda params: local_level(0.1, params["noise"], 0.0, 1.0), {"noise": 1.0},
    ...     [2.0, -2.0, 3.0, -3.0], 500, prior={"noise": priors.Exponential(0.1)})
    >>> z = target.unconstrain({"noise": 2.0})
    >>> round(float(target.constrain(z)["noise"]), 3)
    2.0
    >>> bool(jax.grad(target.log_density, argnums=1)(jax.random.key(0), z)[0] > 0)
    True
    """

    models: Models
    sampler: BoundSampler
    start: jax.Array

    @classmethod
    def of(
        cls,
        build_model: Callable[..., PanelModel],
        params: PyTree,
        y: Series | Panel,
        num_particles: int,
        prior: Callable[[PyTree], ArrayLike] | PyTree = None,
        bounds: Bounds | None = None,
        fixed: Iterable[str] = (),
        per_unit: Iterable[str] = (),
        *,
        sampler: Sampler | None = None,
        **options: PyTree,
    ) -> Self:
        """Check the arguments, and build the target.

        Args:
            build_model, params, y, num_particles, bounds, fixed, per_unit: As for `fit`. The scale
                of z is finest around `params`, so give typical values.
            prior: As `log_prior` of `pmmh`: priors laid out like `params`, whose supports are
                bounds too, or the log density of `params` as a function.
            sampler: A function like `particle_filter`, such as `sqmc`, to estimate the likelihood
                in place of `log_likelihood`.
            **options: Those of `log_likelihood`, or of `sampler`.
        """
        sampler = estimate if sampler is None else sampler
        options = checked_options("Target.of", sampler, options)
        bound = BoundSampler.of(sampler, num_particles, options)
        space, start = Space.of(params, prior, bounds, fixed, per_unit, num_units_of(y))
        result_shapes(target := cls(Models.of(build_model, space, start, y), bound, start))
        return target

    def unconstrain(self, params: PyTree) -> jax.Array:
        """The z of these parameters, shape (d,). Fixed parameters are not read."""
        return self.models.space.position(params)

    def constrain(self, z: ArrayLike) -> PyTree:
        """The parameters at z, laid out like `params`, with the fixed ones."""
        return self.models.space.params(self._as_position(z))

    def log_prior(self, z: ArrayLike) -> Scalar:
        """log p(θ) + log |dθ/dz|, or 0 if there is no prior."""
        return _log_prior(self, self._as_position(z))

    def log_density(self, key: Key, z: ArrayLike) -> Scalar:
        """The log likelihood estimate plus `log_prior`. With one key it is a fixed function of z.

        Its gradient is that of `log_likelihood`, which refuses one that would be wrong. Where the
        prior is 0 it is -inf, and the model is not run at z. A run that fails gives -inf or NaN,
        with a warning outside a trace.
        """
        log_density, likelihood, is_possible = _evaluate(self, as_key(key), self._as_position(z))
        if concrete(is_possible):
            warn_if_failed(explained_at(likelihood, self.models, self._as_position(z)))
        return log_density

    def run(self, key: Key, z: ArrayLike) -> Likelihood:
        """The run behind `log_density(key, z)`, summed over the series of a panel.

        It has the `log_likelihood`, `status`, `failed_at` and `collapsed_at` of a `FilterResult`,
        and `check()`. Where the prior is 0 it has failed at step 0, with zero weights.
        """
        _, likelihood, is_possible = _evaluate(self, as_key(key), self._as_position(z))
        if concrete(is_possible):
            warn_if_failed(explained_at(likelihood, self.models, self._as_position(z)))
        return likelihood

    def init(self, key: Key, z: ArrayLike) -> FilterState:
        """A filter at z before the first row of `y`. Where the prior is 0, it has failed."""
        self._require_steps()
        return _init(self, as_key(key), self._as_position(z))

    def step(self, z: ArrayLike, state: FilterState) -> tuple[FilterState, StepInfo]:
        """The filter at z after one more row of `y`, row `state.seen`, as `ParticleFilter.step`.

        A step past the last row fails with `OUT_OF_DATA`.
        """
        self._require_steps()
        return _step(self, self._as_position(z), state)

    def _as_position(self, z: ArrayLike) -> jax.Array:
        shape = self.start.shape
        if isinstance(z, dict) or np.shape(z) != shape:
            given = "a dict" if isinstance(z, dict) else f"shape {np.shape(z)}"
            raise ValueError(
                f"z must be a vector of shape {shape}, got {given}. For parameters use "
                "target.unconstrain(params), and for several vectors jax.vmap."
            )
        return jnp.asarray(z, self.start.dtype)

    def _require_steps(self) -> None:
        if self.models.is_panel:
            raise ValueError(
                "Target.init and Target.step follow one series, but y is a panel. Build a target "
                "for each series, or use log_density."
            )
        if self.sampler.function not in (estimate, particle_filter):
            raise ValueError(
                "Target.init and Target.step run the particle filter, so they cannot use this "
                "target's sampler=. Build it without one, or use log_density."
            )
        if "start" in self.sampler.options:
            raise ValueError("Target.init draws the first states itself: leave start= out.")

    def _summary(self) -> Summary:
        space, count = self.models.space, self.sampler.num_particles
        labels = space.labels[:_MOST_LABELS] + ["..."] * (len(space.labels) > _MOST_LABELS)
        kind = "likelihood" if space.prior is None else "posterior"
        title = f"Target: the {kind} given {sum(self.models.lengths)} observations"
        return Summary(title, {"z": ", ".join(labels), "particles": f"{count}"})


@jax.jit
def _log_prior(target: Target, z: jax.Array) -> Scalar:
    return target.models.space.log_prior(z)


@jax.jit
def _evaluate(target: Target, key: Key, z: jax.Array) -> tuple[Scalar, Likelihood, Scalar]:
    """The log density, the run, and whether the prior allowed one."""
    log_prior, allowed = prior_at(target, z)
    is_possible, run = jnp.isfinite(log_prior), run_each(target, key, allowed).total()
    ending = map(np.int32, (Status.ZERO_WEIGHTS, 0, -1))
    run = select(is_possible, run, Likelihood(jnp.asarray(-np.inf, float), *ending))  # type: ignore[arg-type]
    return log_prior + run.log_likelihood, run, is_possible


@jax.jit
def _init(target: Target, key: Key, z: jax.Array) -> FilterState:
    engine, is_possible = _engine(target, z)
    return _failed_unless(is_possible, engine.init(key))


@jax.jit
def _step(target: Target, z: jax.Array, state: FilterState) -> tuple[FilterState, StepInfo]:
    engine, is_possible = _engine(target, z)
    state = _failed_unless(is_possible, state)
    return engine.step(state, jnp.minimum(state.seen, engine.prepared.length - 1))


def _engine(target: Target, z: jax.Array) -> tuple[Engine, Scalar]:
    """Its states are whole, so they do not depend on the origin that is computed for each step."""
    log_prior, allowed = prior_at(target, z)
    model, data = target.models.inputs(target.models.params(allowed))
    options = target.sampler.without("estimator", "discount", "progress").options
    sampler = ParticleFilter.of(model, target.sampler.num_particles, **options)
    prepared = replace(prepare(model, data, stepwise="Target.step"), horizon=data.length)
    return Engine.of(sampler, prepared, whole=True), jnp.isfinite(log_prior)


def _failed_unless(is_possible: Scalar, state: FilterState) -> FilterState:
    failed = state.tally.add(jnp.asarray(-np.inf, float), Status.OK, state.seen)[0]
    return replace(state, tally=select(is_possible, state.tally, failed))
