"""Records: what to keep from each step. Without one, memory is O(N) whatever the length.

A `record` argument is one of these, a function `(particles, log_weights) -> pytree`, or a dict,
list or tuple of several. It is measured after each observation and before any resampling, with
normalised weights, and `result.records` has the same structure with time as its first axis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import LogWeights, Particles, PyTree, TreeStructure
from smcjax.core.inputs import require_between, require_count
from smcjax.core.pytrees import mixed, pytree, static, take
from smcjax.sequential.ancestry import warn_if_paths_merge
from smcjax.weights.summaries import weighted_moments, weighted_quantile

Feature: TypeAlias = Callable[[PyTree], PyTree] | None


class Moments(NamedTuple):
    """The weighted mean and variance of each component, both shaped like a particle.

    >>> Moments(mean=0.0, variance=1.0).variance
    1.0
    """

    mean: PyTree
    variance: PyTree


class History(NamedTuple):
    """What `history()` records.

    Attributes:
        particles: Every particle at every step, shape (T, N, ...).
        log_weights: Their log weights, shape (T, N).
        ancestors: The index of each one's parent at the step before, shape (T, N). It is None
            under rejection control, which replaces streams rather than copying them.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5], 50, record=history())
    >>> result.records.ancestors.shape
    (2, 50)
    """

    particles: PyTree
    log_weights: jax.Array
    ancestors: jax.Array | None


@runtime_checkable
class Record(Protocol):
    """A measurement of the weighted particles, which may ask each stream to carry a memory.

    Subclass it, and write `measure`. Its `sample` is one row of a `History`.

    >>> class Largest(Record):
    ...     def measure(self, sample, memory):
    ...         return sample.particles.max()
    """

    def new_memory(self, particle: PyTree) -> PyTree:
        """What one stream carries at the start."""
        return None

    def remember(self, memory: PyTree, particle: PyTree) -> PyTree:
        """One stream's memory after a step."""
        return None

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        """The record of one step."""
        return None

    def finish(self, outputs: PyTree, sample: History, memory: PyTree) -> PyTree:
        """`result.records`, from the stacked measurements and the last step's streams."""
        return outputs


RecordLike: TypeAlias = (
    Record
    | Callable[[Particles, LogWeights], PyTree]
    | Mapping[str, "RecordLike"]
    | Sequence["RecordLike"]
    | None
)
MeanErrors: TypeAlias = Callable[[Particles, jax.Array], PyTree]
"""From values (N, ...) and normalised weights (N,) to the error of each weighted mean."""


def moments(of: Feature = None) -> Record:
    """The mean Σ w x and variance Σ w |x - mean|² of the particles, or of `of(particle)`.

    >>> import smcjax
    >>> model = smcjax.models.local_level(1.0, 1.0, initial_variance=1.0)
    >>> result = smcjax.particle_filter(
    ...     jax.random.key(0), model, [0.1, 0.4], num_particles=50, record=moments())
    >>> result.records.mean.shape
    (2, 1)
    """
    return _Moments(of)


def quantiles(levels: ArrayLike, of: Feature = None) -> Record:
    """Weighted quantiles of each component, shape (T, len(levels), ...).

    The quantile at level q is the least value with a weight of at least q at or below it.

    >>> band = quantiles([0.05, 0.5, 0.95])
    """
    require_between("levels", levels, 0, 1)
    return _Quantiles(jnp.asarray(levels, float), of)


def delayed(lag: int, record: RecordLike = None, of: Feature = None) -> Record:
    """Fixed-lag estimates: `record` (moments by default) of x[t], given y[0..t + lag].

    Row t of the result is about x[t]; the last `lag` rows use all the data there are. Online,
    step t reports on x[t - lag], which means nothing while t < lag. Each stream carries its last
    lag + 1 values, so pass `of(particle)` to keep only the part you need. A row that rests on a
    few ancestors counts as a collapse.

    >>> smoothed_median = delayed(5, quantiles(0.5))
    """
    inner = as_record(moments() if record is None else record)
    if _is_delayed(inner):
        raise ValueError("A delayed record cannot hold another: add their lags instead.")
    return _Delayed(inner, require_count("lag", lag, minimum=0), of)


def history(of: Feature = None) -> Record:
    """Keep every particle, or `of(particle)`, with its weight and ancestor, in O(T·N) memory.

    >>> everything = history()
    """
    return _History(of)


def trace_paths(history: History) -> PyTree:
    """The whole path of each final particle, shape (T, N, ...), found through its ancestors.

    With the final weights, the paths are a weighted sample of x[0..T-1] given all of y. Going
    back they merge, and outside `jit` a `CollapseWarning` says where only a few are left.

    >>> kept = History(jnp.array([[1, 2], [3, 4]]), jnp.zeros((2, 2)), jnp.array([[0, 1], [1, 1]]))
    >>> trace_paths(kept).tolist()
    [[2, 2], [3, 4]]
    """
    if not isinstance(history, History):
        raise ValueError("trace_paths takes result.records of a run with record=smcjax.history().")
    if history.ancestors is None:
        raise ValueError("Rejection control keeps no ancestors: use smcjax.replay_paths.")
    warn_if_paths_merge(history.ancestors, history.log_weights)

    def step_back(lineage: jax.Array, row: tuple[PyTree, jax.Array]) -> tuple[jax.Array, PyTree]:
        particles, ancestors = row
        return ancestors[lineage], take(particles, lineage)

    last = jnp.arange(history.ancestors.shape[1], dtype=history.ancestors.dtype)
    return lax.scan(step_back, last, (history.particles, history.ancestors), reverse=True)[1]


def as_record(record: RecordLike) -> Record:
    """The one record that a `record` argument stands for."""
    if isinstance(record, Record):
        return record
    if record is None:
        return _Nothing()
    if callable(record):
        return _Function(record)
    if not isinstance(record, dict | list | tuple):
        raise ValueError(
            "record must be such as smcjax.moments(), a function (particles, log_weights), or a "
            f"dict of those; got {record!r}."
        )
    parts, layout = jax.tree.flatten(record, is_leaf=lambda node: node is not record)
    return _Several([as_record(part) for part in parts], layout)


def keeps_nothing(record: Record) -> bool:
    """Whether this stands for `record=None`."""
    return isinstance(record, _Nothing)


def summarises(record: Record) -> bool:
    """Whether its numbers rest on the weights of each step. A history only keeps those."""
    if isinstance(record, _Several):
        return any(map(summarises, record.parts))
    return not isinstance(record, _Nothing | _History)


def longest_lag(record: Record) -> int:
    """That of the `delayed` records in it, or 0."""
    if isinstance(record, _Several):
        return max(map(longest_lag, record.parts), default=0)
    return record.lag if isinstance(record, _Delayed) else 0


def _is_delayed(record: Record) -> bool:
    parts = record.parts if isinstance(record, _Several) else []
    return isinstance(record, _Delayed) or any(map(_is_delayed, parts))


def errors_of(record: Record, errors: MeanErrors) -> Record:
    """The record laid out like this one that holds the error of each mean, and None elsewhere."""
    if isinstance(record, _Several):
        return replace(record, parts=[errors_of(part, errors) for part in record.parts])
    if isinstance(record, _Delayed):
        return replace(record, record=errors_of(record.record, errors))
    if not isinstance(record, Averaging):
        return _Nothing()
    return _Function(lambda x, log_weights: errors(record.averaged(x), jnp.exp(log_weights)))


def features(of: Feature, particles: PyTree) -> PyTree:
    """`of` applied to each particle, or the particles themselves."""
    return particles if of is None else jax.vmap(of)(particles)


class Averaging(Record):
    """A record whose `mean` is the weighted mean of a value of each particle."""

    def averaged(self, particles: Particles) -> Particles:
        """Those values."""
        raise NotImplementedError


@pytree
class _Nothing(Record):
    pass


@pytree
class _Function(Record):
    function: Callable[[PyTree, jax.Array], PyTree] = static()

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        return self.function(sample.particles, sample.log_weights)


@pytree
class _History(Record):
    of: Feature = static()

    def measure(self, sample: History, memory: PyTree) -> History:
        return sample._replace(particles=features(self.of, sample.particles))


@pytree
class _Moments(Averaging):
    of: Feature = static()

    def averaged(self, particles: Particles) -> Particles:
        return features(self.of, particles)

    def measure(self, sample: History, memory: PyTree) -> Moments:
        leaves, layout = jax.tree.flatten(self.averaged(sample.particles))
        pairs = [weighted_moments(leaf, jnp.exp(sample.log_weights)) for leaf in leaves]
        return Moments(*(jax.tree.unflatten(layout, [pair[i] for pair in pairs]) for i in range(2)))


@pytree
class _Quantiles(Record):
    levels: jax.Array
    of: Feature = static()

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        weights = jnp.exp(sample.log_weights)
        of_columns = jax.vmap(weighted_quantile, (0, None, None))
        at_levels = jax.vmap(of_columns, (None, None, 0))

        def of_each_component(x: jax.Array) -> jax.Array:
            found = at_levels(x.reshape(len(x), -1).T, weights, self.levels.ravel())
            return found.reshape(self.levels.shape + x.shape[1:])

        return jax.tree.map(of_each_component, features(self.of, sample.particles))


@pytree
class _Delayed(Record):
    record: Record = mixed()
    lag: int = static()
    of: Feature = static()

    def new_memory(self, particle: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: jnp.zeros_like(x, shape=(self.lag + 1, *jnp.shape(x))), self._part(particle)
        )

    def remember(self, memory: PyTree, particle: PyTree) -> PyTree:
        return jax.tree.map(
            lambda window, x: jnp.concatenate([window[1:], jnp.asarray(x, window.dtype)[None]]),
            memory,
            self._part(particle),
        )

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        return self._measure_slot(sample, memory, 0)

    def finish(self, outputs: PyTree, sample: History, memory: PyTree) -> PyTree:
        if self.lag == 0:
            return outputs
        slots = jnp.arange(1, self.lag + 1)
        tail = lax.map(lambda slot: self._measure_slot(sample, memory, slot), slots)
        return jax.tree.map(lambda *rows: jnp.concatenate(rows)[self.lag :], outputs, tail)

    def _part(self, particle: PyTree) -> PyTree:
        return particle if self.of is None else self.of(particle)

    def _measure_slot(self, sample: History, memory: PyTree, slot: jax.Array | int) -> PyTree:
        past = jax.tree.map(lambda window: window[:, slot], memory)
        return self.record.measure(History(past, sample.log_weights, None), None)


@pytree
class _Several(Record):
    parts: list[Record] = mixed()
    layout: TreeStructure = static()

    def new_memory(self, particle: PyTree) -> PyTree:
        return [part.new_memory(particle) for part in self.parts]

    def remember(self, memory: PyTree, particle: PyTree) -> PyTree:
        return [part.remember(own, particle) for part, own in self._with(memory)]

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        return self.layout.unflatten(part.measure(sample, own) for part, own in self._with(memory))

    def finish(self, outputs: PyTree, sample: History, memory: PyTree) -> PyTree:
        pieces = zip(self._with(memory), self.layout.flatten_up_to(outputs), strict=True)
        return self.layout.unflatten(part.finish(rows, sample, own) for (part, own), rows in pieces)

    def _with(self, memory: PyTree) -> list[tuple[Record, PyTree]]:
        return list(zip(self.parts, memory or [None] * len(self.parts), strict=True))
