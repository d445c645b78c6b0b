"""Markov kernels that take their scale and shape from the particles."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core import metropolis
from smcjax.core.annotations import Indices, Key, Scalar, Seed
from smcjax.core.fusion import once
from smcjax.core.keys import key_at
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import select, take
from smcjax.linalg import cholesky, invert_lower, matmul
from smcjax.tempering.chains import Points

_MOST_LEAPFROGS, _LEAPFROGS_ON_A_GPU = 12, 6
# A quarter of a turn takes a normal target to an independent point.
_TRAJECTORY = 1.5
_HAMILTONIAN_ACCEPTANCE, _WALK_ACCEPTANCE = 0.72, 0.28
_DRAWS_FOR_QUARTILES = 128
_SHARE_OF_OUTLIERS = 0.15
_LOCAL, _LEAP = range(2)


class Shape(NamedTuple):
    """Equally weighted positions (n, d), their centre and scales, and their correlations' root."""

    pool: jax.Array
    centre: jax.Array
    scales: jax.Array
    root: jax.Array

    @classmethod
    def of(cls, pool: jax.Array) -> Self:
        """Measure a sample in any units. Far outliers are pulled in, as tails may be heavy."""
        count, size = pool.shape
        few = jnp.sort(pool[:: max(count // _DRAWS_FOR_QUARTILES, 1)], axis=0)
        low, middle, high = (few[len(few) * i // 4][None] for i in (1, 2, 3))
        # Copies of one particle have no spread, and the step size then has to find the scale.
        guess = jnp.where(middle == 0, 1.0, 1e-2 * jnp.abs(middle))
        unit = jnp.where(high > low, high - low, guess)
        standard = jnp.clip((pool - middle) / unit, -4, 4)
        mean = jnp.mean(standard, axis=0, keepdims=True)
        spread = jnp.std(standard, axis=0, keepdims=True)
        spread = jnp.where(spread > 0, spread, 1.0)
        standard = (standard - mean) / spread
        correlations = jnp.matmul(standard.T, standard, precision="highest") / count
        # With few particles for each dimension, a direction may seem far narrower than it is.
        ridge = 16 * size * jnp.finfo(pool.dtype).eps + (size / count) ** 2
        correlations = jnp.where(jnp.eye(size, dtype=bool), 1 + ridge, correlations)
        root = cholesky(correlations, min_pivot=ridge)
        return cls(pool, middle + unit * mean, unit * spread, root)

    def stretch(self, standard: jax.Array) -> jax.Array:
        """Rows of unit covariance as rows with the sample's covariance."""
        return self.scales * matmul(standard, self.root.T)

    def differences(self, pairs: jax.Array) -> jax.Array:
        """For random words (2, n), a symmetric step that can reach from one mode to another."""
        first, second = take(self.pool, (pairs % len(self.pool)).astype(jnp.int32))
        return first - second

    def outliers_last(self) -> Indices:
        """The pool's own order, but with its farthest members at the end, by distance.

        A light mode is then in one stretch, and cannot be passed over when chains are started.
        """
        distances = jnp.sum(((self.pool - self.centre) / self.scales) ** 2, axis=1)
        few = jnp.sort(distances[:: max(len(distances) // _DRAWS_FOR_QUARTILES, 1)])
        is_far = distances > few[int(len(few) * (1 - _SHARE_OF_OUTLIERS))]
        return jnp.argsort(jnp.where(is_far, distances, 0.0), stable=True).astype(jnp.int32)

    def draw_student(self, key: Key, count: int) -> jax.Array:
        """Draws from a Student law that is fitted to the sample."""
        size = len(self.root)
        normals = jax.random.normal(key, (size + self._freedom, count)).T
        widths = lax.rsqrt(jnp.mean(normals[:, size:] ** 2, axis=1, keepdims=True))
        return self.centre + self.stretch(widths * normals[:, :size])

    def log_student(self, positions: jax.Array) -> jax.Array:
        """The log density of `draw_student` at each row."""
        size, half = len(self.root), self._freedom / 2
        standard = matmul((positions - self.centre) / self.scales, invert_lower(self.root).T)
        log_volume = jnp.sum(jnp.log(self.scales)) + jnp.sum(jnp.log(jnp.diag(self.root)))
        log_height = math.lgamma(half + size / 2) - math.lgamma(half)
        log_height -= size / 2 * math.log(2 * math.pi * half)
        distances = jnp.sum(standard**2, axis=1) / self._freedom
        return log_height - log_volume - (half + size / 2) * jnp.log1p(distances)

    @property
    def _freedom(self) -> int:
        """In many dimensions, heavy tails would put most draws where a normal target has none."""
        return 4 + len(self.root)


class _Noise(NamedTuple):
    """What one step draws. The momenta are one long row, which a CPU draws far faster."""

    jitter: jax.Array
    levels: jax.Array
    pairs: jax.Array
    momenta: jax.Array

    @classmethod
    def of(cls, seed: Seed, number: Scalar, count: int, size: int) -> Self:
        key = functools.partial(key_at, seed, number)
        return cls(
            jax.random.uniform(key(0), (2, count)),
            jax.random.uniform(key(1), (2, count)),
            jax.random.bits(key(2), (2, count), jnp.uint32),
            jax.random.normal(key(3), (count * size,)),
        )


class Tuning(NamedTuple):
    """The step size, the gradient at each chain's point if it is used, and the moves accepted."""

    step_size: Scalar
    gradients: jax.Array | None
    accepted: Scalar


_Carry: TypeAlias = tuple[Points, Tuning]


def local_move_and_leap(
    seed: Seed,
    evaluate: Callable[[jax.Array], tuple[Points, jax.Array | None]],
    shape: Shape,
    exponent: Scalar,
    burn_in: int,
    points: Points,
    tuning: Tuning,
    number: Scalar,
) -> tuple[Points, Tuning]:
    """A Hamiltonian move, or with no gradients a random walk, and then a leap by a difference.

    Both are leapfrog trajectories, of which a walk and a leap have one step and feel no force. So
    the target is compiled once. The step size adapts while `number` is below `burn_in`.
    """
    count, size = points.position.shape
    has_forces, adapts = tuning.gradients is not None, number < burn_in
    noise = once(functools.partial(_Noise.of, seed, number, count, size), number)

    def kicked(momenta: jax.Array, gradients: jax.Array | None, sizes: jax.Array) -> jax.Array:
        if gradients is None:
            return momenta
        # Any force that depends on the position alone leaves the move exact.
        forces = jnp.where(jnp.isfinite(gradients), gradients * shape.scales, 0.0)
        return momenta + sizes / 2 * matmul(forces, shape.root)

    def move(turn: Scalar, num_steps: Scalar | int, points: Points, tuning: Tuning) -> _Carry:
        is_local, jitter = turn == _LOCAL, noise.jitter[turn][:, None]
        # The shortest steps serve the chains in a narrow mode, which are too few to tune the size.
        sizes = jnp.where(is_local, tuning.step_size * (0.25 + 1.5 * jitter), 0.0)
        # A whole difference changes mode, and a shortened one suits many dimensions.
        leaps = jnp.where(jitter < 0.5, 1.0, 1.7 / size**0.5) * shape.differences(noise.pairs)
        momenta = noise.momenta.reshape(count, size)  # of no effect on a leap

        def leapfrog(_: Scalar, state: tuple) -> tuple:
            points, gradients, momenta = state
            momenta = kicked(momenta, gradients, sizes)
            steps = jnp.where(is_local, sizes * shape.stretch(momenta), leaps)
            points, gradients = evaluate(points.position + steps)
            return points, gradients, kicked(momenta, gradients, sizes)

        start = points, tuning.gradients, momenta
        proposed, gradients, final = lax.fori_loop(0, num_steps, leapfrog, start)
        kinetic = jnp.sum((momenta - final) * (momenta + final), axis=1) / 2
        log_ratios = proposed.log_ratio(points, exponent) + kinetic
        accepted = metropolis.accepts_at(noise.levels[turn], log_ratios)
        points, gradients = select(accepted, (proposed, gradients), start[:2])

        rate = jnp.mean(accepted, dtype=float)
        excess = rate - (_HAMILTONIAN_ACCEPTANCE if has_forces else _WALK_ACCEPTANCE)
        step_size = tuning.step_size * jnp.exp(jnp.where(is_local & adapts, excess, 0.0))
        total = tuning.accepted + jnp.where(is_local & ~adapts, rate, 0.0)
        return points, Tuning(step_size, gradients, total)

    def as_far_as_needed(points: Points, tuning: Tuning) -> _Carry:
        needed = jnp.clip(jnp.round(_TRAJECTORY / tuning.step_size), 1, _MOST_LEAPFROGS)

        def take_turn(turn: Scalar, carry: _Carry) -> _Carry:
            num_steps = jnp.where(turn == _LOCAL, needed.astype(jnp.int32), 1)
            return move(turn, num_steps if has_forces else 1, *carry)

        return lax.fori_loop(jnp.int32(0), jnp.int32(2), take_turn, (points, tuning))

    def with_a_fixed_count(points: Points, tuning: Tuning) -> _Carry:
        """A GPU would wait for the host at every leapfrog of a trajectory of unknown length."""
        step_size = jnp.minimum(tuning.step_size, _TRAJECTORY / _LEAPFROGS_ON_A_GPU)
        tuning = tuning._replace(step_size=step_size)
        return move(
            jnp.int32(_LEAP), 1, *move(jnp.int32(_LOCAL), _LEAPFROGS_ON_A_GPU, points, tuning)
        )

    if not has_forces:
        return as_far_as_needed(points, tuning)
    return by_platform(points, tuning, cpu=as_far_as_needed, gpu=with_a_fixed_count)
