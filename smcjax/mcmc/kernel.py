"""What a Markov kernel gives the chain driver, and what it is told in return."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from smcjax.core.annotations import Key, PyTree

_Target = TypeVar("_Target")
_Outcome = TypeVar("_Outcome")


class Clock(NamedTuple):
    """Where a run stands."""

    iteration: jax.Array
    num_warmup: jax.Array

    @property
    def in_warmup(self) -> jax.Array:
        """Whether the kernel may still tune itself."""
        return self.iteration < self.num_warmup

    @property
    def adaptation_rate(self) -> jax.Array:
        """A falling step size for tuning, which is 0 once warm-up is over."""
        return jnp.where(self.in_warmup, 4 * (self.iteration.astype(float) + 5) ** -0.6, 0.0)


class Transition(NamedTuple):
    """What one iteration gave. Every array has the chains as its first axis.

    Attributes:
        draws: What to keep of each chain.
        accepted: For each kind of move, the share accepted.
        status, failed_at: Whether the chain's point is unusable, and at which time in the series.
    """

    draws: PyTree
    accepted: dict[str, jax.Array]
    status: jax.Array
    failed_at: jax.Array


class Kernel(Generic[_Target, _Outcome]):
    """A transition of all chains at once that, after warm-up, leaves the target unchanged.

    The driver takes a kernel whose outcome is a `Transition`. One kernel may wrap another.
    """

    def init(self, key: Key, target: _Target, num_chains: int) -> PyTree:
        """The state before the first iteration."""
        raise NotImplementedError

    def step(
        self, key: Key, state: PyTree, target: _Target, clock: Clock
    ) -> tuple[PyTree, _Outcome]:
        """One iteration."""
        raise NotImplementedError

    def details(self, state: PyTree) -> dict[str, jax.Array]:
        """What warm-up chose."""
        return {}


def tuning_weights(is_sound: jax.Array) -> jax.Array:
    """1 for each chain that shared tuning may learn from: the sound ones, or all if none is."""
    return (is_sound | ~jnp.any(is_sound)).astype(float)
