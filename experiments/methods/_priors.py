"""Priors in a config: a table with one key, as `{normal = [0, 10]}`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import pydantic

from smcjax.experiments.options import Positive, Section


class Prior(Section):
    """A law for a parameter, or for each element of one.

    normal and log_normal take a mean and a variance (of the log), gamma a shape and a rate,
    and inverse_gamma a shape and a scale. beta is stretched over the parameter's bounds.
    """

    normal: tuple[float, Positive] | None = None
    log_normal: tuple[float, Positive] | None = None
    gamma: tuple[Positive, Positive] | None = None
    inverse_gamma: tuple[Positive, Positive] | None = None
    beta: tuple[Positive, Positive] | None = None
    uniform: tuple[float, float] | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _require_one(cls, value: Any) -> Any:
        if not isinstance(value, dict) or len(value) != 1:
            raise ValueError(f"should be a table with one key of {', '.join(cls.model_fields)}")
        return value

    @property
    def support(self) -> tuple[float, float]:
        """Where the density is positive."""
        if self.log_normal or self.gamma or self.inverse_gamma:
            return 0.0, math.inf
        return self.uniform or (-math.inf, math.inf)

    def log_density(self, x: jax.Array, low: float, high: float) -> jax.Array:
        """Up to a constant, for x between the bounds."""
        family, (a, b) = next((name, pair) for name, pair in self if pair is not None)
        match family:
            case "normal":
                terms = -((x - a) ** 2) / (2 * b)
            case "log_normal":
                terms = -((jnp.log(x) - a) ** 2) / (2 * b) - jnp.log(x)
            case "gamma":
                terms = (a - 1) * jnp.log(x) - b * x
            case "inverse_gamma":
                terms = -(a + 1) * jnp.log(x) - b / x
            case "beta":
                terms = (a - 1) * jnp.log(x - low) + (b - 1) * jnp.log(high - x)
            case _:
                terms = jnp.zeros_like(x)
        # Rounding can put x on a bound.
        return jnp.sum(jnp.where((low < x) & (x < high), terms, -jnp.inf))
