"""Models that are linear Gaussian given a latent chain, and their mixture Kalman filter."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

import smcjax
from smcjax import linalg
from smcjax.models import _gaussian as gaussian
from smcjax.models._checks import oldest_first, require_whole
from smcjax.models.linear_gaussian import LinearGaussian


class Component(NamedTuple):
    """One particle of the mixture: its latent value, and the normal law of the linear state."""

    latent: Any
    mean: jax.Array
    root: jax.Array


class ConditionallyLinear(smcjax.StateSpaceModel):
    """A latent Markov chain r, of any kind, given which x and y follow a `LinearGaussian`.

    Regimes, outliers, jumps and changing variances are of this form. Subclass it as a pytree, and
    write the first three methods. It is a state-space model whose state is
    `{"latent": r, "linear": x}`, and so can be simulated. For inference, use `collapsed()`, in
    which a Kalman filter for each particle integrates x out (Chen and Liu, 2000).

    >>> @smcjax.pytree
    ... class Outliers(ConditionallyLinear):
    ...     chance: float
    ...     def sample_initial_latent(self, key):
    ...         return jax.random.bernoulli(key, self.chance)
    ...     def sample_latent(self, key, latent, t):
    ...         return jax.random.bernoulli(key, self.chance)
    ...     def given(self, latent, t):
    ...         return smcjax.models.local_level(0.1, jnp.where(latent, 100.0, 1.0), 0.0, 1.0)
    >>> model, record = Outliers(0.1), smcjax.mixture_moments(Outliers.moments)
    >>> y = [0.2, 9.0, 0.4]
    >>> result = smcjax.particle_filter(jax.random.key(0), model.collapsed(), y, 200, record=record)
    >>> bool(result.records.mean.max() < 1)
    True
    """

    def sample_initial_latent(self, key: jax.Array) -> Any:
        """Draw r[0]."""
        raise _undefined(self, "sample_initial_latent(key)")

    def sample_latent(self, key: jax.Array, latent: Any, t: jax.Array) -> Any:
        """Draw r[t] given r[t-1] = `latent`, for t >= 1."""
        raise _undefined(self, "sample_latent(key, latent, t)")

    def given(self, latent: Any, t: jax.Array) -> LinearGaussian:
        """The model of the move into x[t], or at t = 0 of x[0], and of y[t], if r[t] = `latent`."""
        raise _undefined(self, "given(latent, t)")

    def log_latent(self, latent_next: Any, latent: Any, t: jax.Array) -> jax.Array:
        """Optional, for `smooth`: log p(r[t] = `latent_next` | r[t-1] = `latent`)."""
        raise _undefined(self, "log_latent(latent_next, latent, t)")

    def collapsed(self) -> smcjax.DynamicSystem:
        """The mixture Kalman filter's system. A particle has `latent`, `mean` and `root`."""
        return MixtureKalman(self)

    @staticmethod
    def moments(component: Component) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of x in a collapsed particle, for `smcjax.mixture_moments`."""
        return component.mean, linalg.dot(component.root, component.root)

    @staticmethod
    def with_states(key: jax.Array, result: smcjax.FilterResult) -> smcjax.WeightedStreams:
        """A collapsed filter's last particles with x drawn, from which `smcjax.forecast` starts."""
        latent, mean, root = result.particles
        x = mean + linalg.matvec(root, jax.random.normal(key, mean.shape))
        log_weights = jnp.where(result.status == smcjax.Status.OK, result.log_weights, jnp.nan)
        return smcjax.WeightedStreams({"latent": latent, "linear": x}, log_weights, result.seen)

    def smooth(
        self,
        key: jax.Array,
        y: Any,
        num_particles: int,
        *,
        num_paths: int | None = None,
        num_moves: int = 2,
        **options: Any,
    ) -> smcjax.SmoothingResult:
        """Draw whole paths of r and x given all the data. The arguments are `smcjax.smooth`'s.

        The paths of r are drawn backwards with x still integrated out, and then those of x
        exactly. The state's noise may be singular, but the observation's may not.
        """
        count = num_particles if num_paths is None else num_paths
        require_whole("num_paths", count, 1)
        require_whole("num_moves", num_moves, 1)
        filter_key, path_key = jax.random.split(key)
        system, record = MixtureKalman(self), smcjax.history()
        run = smcjax.particle_filter(filter_key, system, y, num_particles, record=record, **options)
        with warnings.catch_warnings(action="ignore"):  # the filter has spoken of the dates
            series = jnp.asarray(oldest_first(y), float)
        result = _smooth(path_key, system, series, run, count, num_moves)
        if not isinstance(result.status, jax.core.Tracer) and result.status != run.status:
            raise ValueError(
                f"smooth met NaN at step {result.failed_at}. Check log_latent, and that the "
                "observation_covariance is not singular."
            )
        return result

    def validate(self, y: jax.Array | None) -> None:
        linear = self.given(self.sample_initial_latent(jax.random.key(0)), jnp.int32(0))
        if not isinstance(linear, LinearGaussian):
            raise ValueError(f"given must return a LinearGaussian, got {type(linear).__name__}.")
        linear.validate(y)

    def sample_initial(self, key: jax.Array) -> dict[str, Any]:
        latent_key, linear_key = jax.random.split(key)
        latent = self.sample_initial_latent(latent_key)
        x = self.given(latent, jnp.int32(0)).sample_initial(linear_key)
        return {"latent": latent, "linear": x}

    def sample_transition(self, key: jax.Array, x: dict[str, Any], t: jax.Array) -> dict[str, Any]:
        latent_key, linear_key = jax.random.split(key)
        latent = self.sample_latent(latent_key, x["latent"], t)
        moved = self.given(latent, t).sample_transition(linear_key, x["linear"], t)
        return {"latent": latent, "linear": moved}

    def log_observation(self, y: jax.Array, x: dict[str, Any], t: jax.Array) -> jax.Array:
        return self.given(x["latent"], t).log_observation(y, x["linear"], t)

    def sample_observation(self, key: jax.Array, x: dict[str, Any], t: jax.Array) -> jax.Array:
        return self.given(x["latent"], t).sample_observation(key, x["linear"], t)

    def _latent_chain(self, states: dict[str, Any]) -> tuple["ConditionallyLinear", Any]:
        """For `check_model`: the owner of `log_latent`, and the latent part of these states."""
        return self, states["latent"]


@smcjax.pytree
class MixtureKalman(smcjax.DynamicSystem):
    """What `collapsed()` returns. A call that needs a state-space model refuses it by this name."""

    model: ConditionallyLinear

    def validate(self, y: jax.Array | None) -> None:
        self.model.validate(y)

    def init(self, key: jax.Array) -> Component:
        latent = self.model.sample_initial_latent(key)
        return Component(latent, *self.model.given(latent, jnp.int32(0))._initial())

    def extend(self, key: jax.Array, stream: Component, y: jax.Array, t: jax.Array) -> smcjax.Step:
        drawn = self.model.sample_latent(key, stream.latent, jnp.maximum(t, 1))
        latent = _select(t == 0, stream.latent, drawn)
        linear = self.model.given(latent, t)
        mean, root = _select(t == 0, stream[1:], _predicted(linear, *stream[1:]))
        mean, root, log_density, *_ = gaussian.condition(mean, root, y, *linear._observation())
        return smcjax.Step(Component(latent, mean, root), log_density)

    def _latent_chain(self, streams: Component) -> tuple[ConditionallyLinear, Any]:
        return self.model, streams.latent


_Collapsed = MixtureKalman  # its name in older pickles


class _Evidence(NamedTuple):
    """All that some observations say of a state x, as one more: `value` ~ N(`matrix` x, I)."""

    value: jax.Array
    matrix: jax.Array

    def condition(self, mean: jax.Array, root: jax.Array) -> gaussian.Conditioned:
        return gaussian.condition(mean, root, self.value, self.matrix, jnp.eye(len(mean)))

    def with_observation(self, linear: LinearGaussian, y: jax.Array) -> "_Evidence":
        zero = jnp.zeros_like(self.value)
        seen, matrix, root, _ = gaussian.seen_part(y, *linear._observation(), zero)
        whitener = jnp.where(jnp.all(jnp.diag(root) > 0), linalg.invert_lower(root), jnp.nan)
        new = linalg.matmul(whitener, jnp.column_stack([matrix, seen]))
        rows = jnp.vstack([jnp.column_stack([self.matrix, self.value]), new])
        fewer = linalg.triangularise(rows.T).T[:-1]
        return _Evidence(fewer[:, -1], fewer[:, :-1])

    def a_step_earlier(self, linear: LinearGaussian) -> "_Evidence":
        offset, noise = linear._transition(jnp.zeros_like(self.value))
        spread = jnp.hstack([jnp.eye(len(offset)), linalg.matmul(self.matrix, noise)])
        whitener = linalg.invert_lower(linalg.triangularise(spread))
        matrix = linalg.matmul(self.matrix, gaussian.as_matrix(linear.transition_matrix))
        value = self.value - linalg.matvec(self.matrix, offset)
        return _Evidence(linalg.matvec(whitener, value), linalg.matmul(whitener, matrix))


@functools.partial(jax.jit, static_argnames=("count", "num_moves"))
def _smooth(
    key: jax.Array,
    system: MixtureKalman,
    y: jax.Array,
    run: smcjax.FilterResult,
    count: int,
    num_moves: int,
) -> smcjax.SmoothingResult:
    model, history = system.model, run.records
    last_key, back_key, forward_key = jax.random.split(key, 3)
    steps, size = jnp.arange(len(y), dtype=jnp.int32), run.particles.mean.shape[-1]

    def step_back(carry: tuple[jax.Array, _Evidence], t: jax.Array) -> tuple[tuple, tuple]:
        """From the particles chosen at step t and what the later data say, choose their parents."""
        chosen, later = carry
        now, before = _take(history, t), _take(history, jnp.maximum(t - 1, 0))
        latents, ancestors = _take((now.particles.latent, now.ancestors), chosen)

        def take_in(latent: Any, later: _Evidence) -> tuple[_Evidence, _Evidence]:
            linear = model.given(latent, t)
            evidence = later.with_observation(linear, y[t])
            return evidence, evidence.a_step_earlier(linear)

        def log_fit(latent: Any, earlier: _Evidence, parent: Component) -> jax.Array:
            log_move = model.log_latent(latent, parent.latent, jnp.maximum(t, 1))
            return log_move + earlier.condition(parent.mean, parent.root).log_density

        # Turn 0 weighs each path's own ancestor, which already has the right law.
        def move(carry: tuple[jax.Array, jax.Array], turn: jax.Array) -> tuple[tuple, jax.Array]:
            step_key = jax.random.fold_in(jax.random.fold_in(back_key, t), turn)
            pick_key, accept_key = jax.random.split(step_key)
            rivals = smcjax.resample(pick_key, before.log_weights, "multinomial", count)
            rivals = jnp.where(turn == 0, ancestors, rivals)
            fits = jax.vmap(log_fit)(latents, earlier, _take(before.particles, rivals))
            accepted = -jax.random.exponential(accept_key, (count,)) < fits - carry[1]
            return _select(accepted, (rivals, fits), carry), jnp.isnan(fits).any()

        evidence, earlier = jax.vmap(take_in)(latents, later)
        start = ancestors, jnp.full(count, -jnp.inf, float)
        (parents, _), undefined = lax.scan(move, start, jnp.arange(1 + num_moves))
        moved = jnp.where(t > 0, jnp.mean(parents != ancestors, dtype=float), 0.0)
        undefined = (undefined.any() & (t > 0)) | jnp.isnan(evidence.matrix).any()
        return (parents, earlier), (latents, evidence, moved, undefined)

    def step_forward(x: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        t, latents, evidence = row

        def draw(x: jax.Array, latent: Any, evidence: _Evidence, noise: jax.Array) -> jax.Array:
            linear = model.given(latent, t)
            law = evidence.condition(*_select(t == 0, linear._initial(), linear._transition(x)))
            return law.mean + linalg.matvec(law.root, noise)

        noise = jax.random.normal(jax.random.fold_in(forward_key, t), x.shape)
        return (jax.vmap(draw)(x, latents, evidence, noise),) * 2

    nothing = _Evidence(jnp.zeros((count, size)), jnp.zeros((count, size, size)))
    last = smcjax.resample(last_key, run.log_weights, "multinomial", count)
    latents, evidence, moved, undefined = lax.scan(step_back, (last, nothing), steps, reverse=True)[
        1
    ]
    states = lax.scan(step_forward, nothing.value, (steps, latents, evidence))[1]
    fails = undefined.any() & (run.status == smcjax.Status.OK)
    latest = jnp.max(jnp.where(undefined, steps, -1))
    return smcjax.SmoothingResult(
        {"latent": latents, "linear": states},
        jnp.roll(moved, -1),
        run.log_likelihood,
        jnp.where(fails, jnp.int32(smcjax.Status.MODEL_NAN), run.status),
        jnp.where(fails, latest, run.failed_at),
        collapsed_at=run.collapsed_at,
    )


def _predicted(linear: LinearGaussian, mean: jax.Array, root: jax.Array) -> tuple[jax.Array, ...]:
    mean, noise = linear._transition(mean)
    return mean, gaussian.predicted_root(gaussian.as_matrix(linear.transition_matrix), root, noise)


def _take(tree: Any, index: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _select(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _undefined(model: ConditionallyLinear, method: str) -> ValueError:
    return ValueError(f"{type(model).__name__} does not define {method}, which this call needs.")
