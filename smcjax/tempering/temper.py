"""Sequential Monte Carlo for a static posterior, by tempering or by adding data."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Indices, Key, PyTree, Scalar, Seed, Series
from smcjax.core.inputs import (
    as_function,
    as_key,
    as_series,
    require_between,
    require_choice,
    require_count,
)
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.migration import Earlier, migrating
from smcjax.core.pytrees import mixed, pytree, static, take
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import warn_if_failed
from smcjax.model.checks import as_state, require_scalar
from smcjax.parallel.chunks import as_chunk_size, map_in_chunks
from smcjax.parameters.space import Space
from smcjax.parameters.supports import as_joint_prior, is_continuous
from smcjax.priors.joint import JointPrior
from smcjax.sequential.adapters import fill_missing
from smcjax.tempering.bridge import bridged_at_the_end
from smcjax.tempering.chains import Points, run_chains
from smcjax.tempering.kernels import Shape, Tuning, local_move_and_leap
from smcjax.tempering.precision import warn_if_clipped, warn_if_rounded
from smcjax.tempering.results import FEWEST_PARTICLES, EvidenceResult, common_fields, reported
from smcjax.tempering.stages import (
    Cloud,
    Moved,
    add_likelihood,
    choose_starts,
    count_chains,
    from_layout_1,
    in_layout_1,
)

KernelName: TypeAlias = Literal["auto", "hamiltonian", "random_walk"]
Kernel: TypeAlias = Callable[[Key, PyTree, Callable[[PyTree], Scalar]], PyTree]

_NUM_KEPT, _BURN_IN = 32, 4
# Leaps between modes are rare, and only they correct the weights of the modes.
_STEPS_TO_CROSS = 256
# The number of stages is not known beforehand, so progress counts exponents passed.
_MILESTONES = 20
_LAYOUT_1 = Earlier(
    lambda fresh: (in_layout_1(fresh[0]), fresh[1]),
    lambda done, old, _: (done, (from_layout_1(old[0]), old[1])),
)


def temper(
    key: Key,
    prior: PyTree,
    log_likelihood: Callable[..., ArrayLike],
    num_particles: int,
    *,
    data: Series | None = None,
    kernel: KernelName | Kernel = "auto",
    ess_share: float = 0.5,
    max_chain_length: int = 16_384,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> EvidenceResult:
    """Sample a posterior and estimate its evidence p(data) = ∫ prior · likelihood.

    The particles pass from the prior to the posterior through the targets prior · likelihoodᵝ.
    Each stage raises β as far as `ess_share` allows, resamples the starts of N / 32 Markov chains,
    and keeps 32 states of each. The chains double in length until they mix. The product of the
    stages' mean weights estimates the evidence, and bridge sampling between the last particles and
    a Student law that is fitted to them refines that estimate.

    Args:
        key: A random key.
        prior: One of `smcjax.priors` or NumPyro's, any object with `sample(key)` and
            a normalised `log_prob(value)`, or a dict of such.
        log_likelihood: A function of a value laid out like the prior, which returns a scalar.
            It may be -inf. NaN at a draw of the prior fails the run, unless a vague prior has
            drawn a value whose square leaves the floats.
        num_particles: The number of particles N, from 2 up. At least 512 are used within the run.
        data: Batches to add one after another (IBIS): a pytree of arrays with the batch as their
            first axis. The function is then `log_likelihood(value, batch)`, and the result has
            the evidence after each batch. A batch that is all NaN is skipped.
        kernel: "hamiltonian", "random_walk", or "auto" for the first if JAX can differentiate the
            target. Both tune themselves from the particles. A function
            `(key, value, log_target) -> value` that leaves the density `log_target(value)`
            invariant takes their place, and is needed for discrete values.
        ess_share: The effective sample size, over N, to which a stage lets the weights fall.
        max_chain_length: The steps after which a chain that has not mixed is stopped. The error
            is then inf, with a warning.
        chunk_size: The most particles at which the likelihood is evaluated at once. It bounds the
            memory of a costly likelihood, and leaves the result as it is but for rounding.
        progress: Called with (steps done, steps in all); not inside `jit`.
        checkpoint: A store from which an interrupted run goes on.

    >>> from jax.scipy.stats import norm
    >>> from smcjax import priors
    >>> prior = priors.Normal(mean=0.0, sd=3.0)
    >>> result = temper(jax.random.key(0), prior, lambda x: norm.logpdf(2, x), 5000)
    >>> bool(abs(result.log_evidence - norm.logpdf(2, 0, 10**0.5)) < 4 * result.log_evidence_error)
    True
    """
    count = require_count("num_particles", num_particles, FEWEST_PARTICLES)
    require_between("ess_share", ess_share, 0.01, 0.99)
    data, length = (None, _MILESTONES) if data is None else as_series(data)
    signature = "of the value" if data is None else "(value, batch)"
    # Once they are wrapped, what the functions close over is out of sight.
    log_likelihood, kernel = refuse_gradient("temper", (log_likelihood, kernel))
    plan = _Plan(
        as_joint_prior(prior),
        as_function("log_likelihood", log_likelihood, signature),
        data,
        as_function("kernel", kernel, "(key, value, log_target)") if callable(kernel) else None,
        ess_share,
        require_count("max_chain_length", max_chain_length, _NUM_KEPT),
        as_chunk_size(chunk_size),
    )
    plan = refuse_gradient("temper", plan)
    if not callable(kernel):
        plan = replace(plan, uses_gradients=_uses_gradients(plan, kernel))
    cloud = _first_cloud(plan, as_key(key), count_chains(count, _NUM_KEPT))
    checkpoint = migrating(checkpoint, 2, {1: _LAYOUT_1})
    cloud, running = run_loop(Partial(_advance, plan), cloud, length, progress, checkpoint)
    result = _collect(plan, cloud, running, count)
    warn_if_failed(result)
    warn_if_rounded(result, plan.prior)
    whole = functools.partial(_whole_log_likelihood, plan)
    warn_if_clipped(result, plan.prior, whole, moves_values=callable(kernel))
    return result


@pytree
class _Plan:
    prior: JointPrior
    log_likelihood: Partial = mixed()
    data: Series | None
    kernel: Partial | None = mixed()
    ess_share: ArrayLike
    max_chain_length: ArrayLike
    chunk_size: int | None = static()
    uses_gradients: bool = static(default=False)

    @property
    def space(self) -> Space:
        return Space.of_prior(self.prior)

    def draw(self, key: Key, count: int) -> PyTree:
        """Positions from the prior. A user's kernel moves the values themselves."""
        if self.kernel is None:
            return self.space.draw_many(key, count)
        return jax.vmap(self.prior.sample)(jax.random.split(key, count))

    def locate(self, position: PyTree) -> tuple[PyTree, Scalar]:
        if self.kernel is None:
            return self.space.locate(position)
        return position, self.prior.log_prob(position)

    def log_batch(self, value: PyTree, t: Scalar) -> Scalar:
        missing, batch = (False, ()) if self.data is None else fill_missing((take(self.data, t),))
        term = self.log_likelihood(value, *batch)
        require_scalar("log_likelihood", term)
        return jnp.where(missing, 0.0, jnp.asarray(term, float))

    def point(self, position: PyTree, t: Scalar) -> Points:
        """One particle while batch t is added."""
        value, log_prior = self.locate(position)
        if self.data is None:
            return Points(position, log_prior, self.log_batch(value, t))
        steps = jnp.arange(len(jax.tree.leaves(self.data)[0]), dtype=jnp.int32)
        # Later batches are not looked at: they may be impossible, and spoil the gradient.
        terms = jax.vmap(self.log_batch, (None, 0))(value, jnp.minimum(steps, t))
        return Points(position, log_prior + jnp.sum(terms, where=steps < t), terms[t])


def _uses_gradients(plan: _Plan, kernel: KernelName) -> bool:
    require_choice("kernel", kernel, ("auto", "hamiltonian", "random_walk"))
    if not is_continuous(plan.prior):
        raise ValueError(
            f"The prior has discrete values, which the kernel {kernel!r} cannot move. Pass "
            "kernel=, a function (key, value, log_target) -> value."
        )
    if kernel != "auto":
        return kernel == "hamiltonian"
    try:
        _trial_gradient.eval_shape(plan)
    except (ValueError, TypeError, NotImplementedError):
        return False  # a fault in the target itself comes up again in the run
    return True


@jax.jit
def _trial_gradient(plan: _Plan) -> jax.Array:
    position = plan.space.draw(jax.random.key(0))
    return jax.grad(lambda near: sum(plan.point(near, jnp.int32(0))[1:3]))(position)


@jax.jit
def _whole_log_likelihood(plan: _Plan, value: PyTree) -> Scalar:
    length = 1 if plan.data is None else len(jax.tree.leaves(plan.data)[0])
    return jnp.sum(jax.vmap(plan.log_batch, (None, 0))(value, jnp.arange(length, dtype=jnp.int32)))


@functools.partial(jax.jit, static_argnames="num_chains")
def _first_cloud(plan: _Plan, key: Key, num_chains: int) -> Cloud:
    draw_key, run_key = jax.random.split(key)
    positions = plan.draw(draw_key, num_chains * _NUM_KEPT)
    log_priors = jax.vmap(plan.locate)(positions)[1]
    size = sum(leaf[0].size for leaf in jax.tree.leaves(positions))
    step_size = jnp.asarray(1.2 / size**0.25 if plan.uses_gradients else 2.2 / size**0.5, float)
    points = Points(positions, log_priors, jnp.zeros_like(log_priors))
    return Cloud.of(run_key, points, num_chains, step_size)


def _advance(plan: _Plan, cloud: Cloud, index: Scalar) -> tuple[Cloud, Scalar]:
    """Add one batch, or without batches pass one milestone."""
    t = jnp.zeros_like(index) if plan.data is None else index

    def weigh_next_batch(cloud: Cloud) -> Cloud:
        def log_latest(position: PyTree) -> Scalar:
            term = plan.log_batch(plan.locate(position)[0], t)
            if (
                plan.kernel is not None
                or (is_extreme := plan.space.supports.is_extreme(position)) is False
            ):
                return term
            return jnp.where(is_extreme & ~(term < jnp.inf), -jnp.inf, term)

        return cloud.with_next_likelihood(
            map_in_chunks(log_latest, plan.chunk_size)(cloud.points.position)
        )

    move = functools.partial(_move_by_tuned if plan.kernel is None else _move_by_own, plan, t)
    cloud = lax.cond(t == index, weigh_next_batch, lambda cloud: cloud, cloud)
    share = jnp.asarray(plan.ess_share, float)
    if plan.data is None:
        until = jnp.where(
            index + 1 < _MILESTONES, ((index + 1).astype(float) / _MILESTONES) ** 4, 1
        )
        cloud = add_likelihood(cloud, move, share, None, until=until, ends_moved=True)
    else:
        is_last = t == len(jax.tree.leaves(plan.data)[0]) - 1
        cloud = add_likelihood(cloud, move, share, t, ends_moved=is_last)
    return cloud, cloud.tally.log_likelihood


def _longest_chain(plan: _Plan, cloud: Cloud) -> Scalar:
    """Under `vmap` a failed member is moved in vain. It never mixes, and the others would wait."""
    return jnp.where(cloud.tally.ok, jnp.int32(plan.max_chain_length), _NUM_KEPT)


def _move_by_tuned(plan: _Plan, t: Scalar, cloud: Cloud, seed: Seed, pool: Indices) -> Moved:
    def log_target(position: jax.Array) -> tuple[Scalar, Points]:
        point = plan.point(position, t)
        return point.log_base + cloud.exponent * point.log_latest, point

    def evaluate_one(position: jax.Array) -> tuple[Points, jax.Array | None]:
        if plan.uses_gradients:
            return jax.grad(log_target, has_aux=True)(position)[::-1]
        return plan.point(position, t), None

    evaluate = jax.jit(map_in_chunks(evaluate_one, plan.chunk_size))  # traced once for all its uses
    shape = Shape.of(take(cloud.points.position, pool))
    starts = choose_starts(cloud, seed, take(pool, shape.outliers_last()))
    first = take(cloud.points, starts)
    chains = run_chains(
        functools.partial(local_move_and_leap, seed, evaluate, shape, cloud.exponent, _BURN_IN),
        first,
        Tuning(cloud.kernel_state, evaluate(first.position)[1], jnp.zeros((), float)),
        num_kept=_NUM_KEPT,
        is_warm=lambda _, number: number >= _BURN_IN,
        max_length=lambda _: _longest_chain(plan, cloud),
        watched=lambda points: jnp.column_stack([points.log_latest, points.position]),
        stride=_BURN_IN,
        length_if_apart=_STEPS_TO_CROSS,
    )
    step_size, _, accepted = chains.kernel_state
    return Moved(
        starts, chains.kept, step_size, accepted / chains.length.astype(float), *chains[2:]
    )


def _move_by_own(plan: _Plan, t: Scalar, cloud: Cloud, seed: Seed, pool: Indices) -> Moved:
    def log_target(value: PyTree) -> Scalar:
        point = plan.point(value, t)
        total = point.log_base + cloud.exponent * point.log_latest
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def move_one(number: Scalar, chain: Scalar, value: PyTree) -> tuple[Points, Scalar]:
        assert plan.kernel is not None
        key = key_at(seed, number, chain, "threefry2x32")
        new = as_state("kernel", plan.kernel(key, value, log_target), "the prior", value)
        changes = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), new, value))
        return plan.point(new, t), jnp.any(jnp.stack(changes))

    def transition(points: Points, total: Scalar, number: Scalar) -> tuple[Points, Scalar]:
        move_all = map_in_chunks(functools.partial(move_one, number), plan.chunk_size)
        points, changed = move_all(jnp.arange(len(starts), dtype=jnp.int32), points.position)
        return points, total + jnp.mean(changed, dtype=float)

    starts = choose_starts(cloud, seed, pool)
    chains = run_chains(
        transition,
        take(cloud.points, starts),
        jnp.zeros((), float),
        num_kept=_NUM_KEPT,
        is_warm=lambda *_: jnp.bool_(True),
        max_length=lambda _: _longest_chain(plan, cloud),
        # A discrete coordinate may rightly never change, so only the density is watched.
        watched=lambda points: (points.log_base + points.log_latest)[:, None],
        stride=_NUM_KEPT,
    )
    acceptance = chains.kernel_state / chains.length.astype(float)
    return Moved(starts, chains.kept, cloud.kernel_state, acceptance, *chains[2:])


@functools.partial(jax.jit, static_argnames="count")
def _collect(plan: _Plan, cloud: Cloud, running: jax.Array, count: int) -> EvidenceResult:
    if plan.kernel is None:
        last = jnp.int32(0 if plan.data is None else len(running) - 1)
        evaluate = map_in_chunks(lambda position: plan.point(position, last), plan.chunk_size)
        seed = draw_seeds(key_at(cloud.seeds[1], -1), 1)[0]
        cloud = cloud.refined(bridged_at_the_end(seed, cloud, evaluate))
    chosen, running = reported(cloud, count), running.at[-1].set(cloud.tally.log_likelihood)
    return EvidenceResult(
        particles=jax.vmap(plan.locate)(take(cloud.points.position, chosen))[0],
        running_log_evidence=running[-1:] if plan.data is None else running,
        **common_fields(cloud, chosen),
    )
