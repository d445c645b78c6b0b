"""The shrinking cube: Example 2.1 of Liu, Chen and Wong (1998)."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax.models._checks import known, require_positive, require_scalar_series, require_whole


class CubePoint(NamedTuple):
    """A stream: its largest |x[s]| so far, and the number of steps that it has survived."""

    reach: jax.Array
    survived: jax.Array


@chex.dataclass(frozen=True, mappable_dataclass=False)
class ShrinkingCube(smcjax.DynamicSystem):
    """The target after step t is uniform on [-y[t], y[t]] in t + 1 dimensions.

    The "observations" are the half-widths, which must not grow. x[t] is drawn uniformly on
    [-y[t], y[t]], and a stream weighs 1 until the cube leaves it outside, and then 0. So the
    likelihood is the chance of surviving, the product of y[T-1] / y[t] over t.

    >>> cube = ShrinkingCube()
    >>> result = smcjax.particle_filter(jax.random.key(0), cube, cube.half_widths(), 10_000)
    >>> print(f"{np.exp(result.log_likelihood):.2f}")
    0.05
    """

    @staticmethod
    def half_widths(num_steps: int = 20) -> np.ndarray:
        """The paper's 1 + 1/t for t = 1..T-1, and then 1. One stream in T survives them."""
        require_whole("num_steps", num_steps, 1)
        return np.append(1 + 1 / np.arange(1, num_steps), 1.0)

    def validate(self, y: jax.Array | None) -> None:
        require_scalar_series(self, y)
        require_positive("y, the half-widths,", y)
        widths = known(y)
        if widths is not None and (grows := widths[1:] > widths[:-1]).any():
            row = int(grows.argmax()) + 1
            raise ValueError(
                f"y[{row}] is {widths[row]}, more than the {widths[row - 1]} before it. The "
                "half-widths must not grow, or the streams would not cover the target."
            )

    def init(self, key: jax.Array) -> CubePoint:
        return CubePoint(jnp.zeros((), float), jnp.int32(0))

    def extend(self, key: jax.Array, stream: CubePoint, y: jax.Array, t: jax.Array) -> smcjax.Step:
        reach = jnp.maximum(stream.reach, y * jax.random.uniform(key))
        inside = reach <= y
        log_weight = jnp.where(y > 0, jnp.where(inside, 0.0, -jnp.inf), jnp.nan)
        return smcjax.Step(CubePoint(reach, stream.survived + inside), log_weight)
