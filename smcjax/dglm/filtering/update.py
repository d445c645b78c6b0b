"""One step of the forward filter, in a form that holds under any prior and in any units.

The state is split as θ = mean + response v + e (de Jong's augmented filter). The vector v stands
for the initial state and has the identity as its covariance, and e is what the disturbances add.
So a vague prior is only a large column of `response`, which is scaled down and never subtracted.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.dglm.families.base import Family
from smcjax.dglm.families.continuous import LogNormal, Normal
from smcjax.dglm.families.tilted import expanded, tilt
from smcjax.dglm.transition import Transition
from smcjax.linalg import divide, dot, matvec, outer, semidefinite_root, triangularise

Matching: TypeAlias = Literal["solved", "approximate", "linearised"]
Method: TypeAlias = Literal["auto", Matching]
Rule: TypeAlias = Literal["tilted", Method]

VAGUE = 10.0  # a variance of a log or a logit that no two-sided observation leaves


class Belief(NamedTuple):
    """θ = mean + response v + N(0, covariance), with v ~ N(weights, I).

    The initial state is its reference value plus `initial_response` v. Matrices are (p, p).
    """

    mean: jax.Array
    response: jax.Array
    covariance: jax.Array
    weights: jax.Array
    initial_response: jax.Array

    @property
    def state_mean(self) -> jax.Array:
        return self.mean + matvec(self.response, self.weights)

    def along(self, design: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """design · mean, what v adds to that, and the variance of design · θ."""
        seen = self._seen(design)
        variance = dot(seen, seen) + dot(matvec(self.covariance, design), design)
        return dot(design, self.mean), dot(seen, self.weights), variance

    @classmethod
    def of(cls, mean: jax.Array, root: jax.Array) -> "Belief":
        """N(mean, root rootᵀ), as the law of an initial state."""
        return cls(mean, root, jnp.zeros_like(root), jnp.zeros_like(mean), root)

    def predict(self, transition: Transition, drift: jax.Array, noise: jax.Array) -> "Belief":
        """The belief one step later, where `noise` is W."""
        covariance = transition.push_covariance(self.covariance) + noise
        return self._replace(
            mean=transition.push(self.mean) + drift,
            response=transition.push(self.response),
            covariance=0.5 * (covariance + covariance.T),
        )

    def condition(self, design: jax.Array, precision: jax.Array, slope: jax.Array) -> "Belief":
        """Multiply by a Gaussian site in design · θ, whose log has this slope at the mean."""
        cross, seen = matvec(self.covariance, design), self._seen(design)
        variance = dot(cross, design)
        kept = 1 / (1 + precision * variance)
        precision, slope = kept * precision, kept * slope
        # Removing a direction and adding it back, scaled, survives a tiny variance of the site.
        along = outer(divide(cross, jnp.where(variance > 0, variance, 1.0)), cross)
        given_initial = self._replace(
            mean=self.mean + cross * slope,
            response=self.response - outer(cross * precision, seen),
            covariance=(self.covariance - along) + kept * along,
        )
        return given_initial._learn_initial(seen, precision, slope)

    def _seen(self, design: jax.Array) -> jax.Array:
        """How design · θ responds to v."""
        seen = matvec(self.response.T, design)
        if len(seen) == 1:
            return seen
        return _less_rounding(seen, matvec(jnp.abs(self.response.T), jnp.abs(design)))

    def _learn_initial(self, seen: jax.Array, precision: jax.Array, slope: jax.Array) -> "Belief":
        """Take in a site in seen · v: reflect v so that the site is in one coordinate alone."""
        sizes = jnp.abs(lax.stop_gradient(seen))
        largest = sizes.max()
        limit = jnp.finfo(seen.dtype).eps
        matters = (largest * jnp.abs(slope) > limit) | (largest**2 * jnp.abs(precision) > limit**2)
        pivot = jnp.arange(len(seen)) == jnp.argmax(sizes)
        if len(seen) == 1:
            length, reflect = seen[0], lambda x: x
        else:
            scaled = jnp.where(
                matters, seen / jnp.where(matters, largest, 1.0), pivot.astype(float)
            )
            signed = jnp.sqrt(dot(scaled, scaled)) * jnp.sign(jnp.where(pivot, scaled, 0.0).sum())
            normal = scaled / signed + pivot.astype(float)
            length = jnp.where(matters, -signed * largest, 0.0)

            def reflect(x: jax.Array) -> jax.Array:
                along = jnp.where(matters, 2 * dot(x, normal) / dot(normal, normal), 0.0)
                return _less_rounding(x - outer(along[..., None], normal)[..., 0, :], jnp.abs(x))

        scales = jnp.where(pivot, lax.rsqrt(1 + precision * length * length), 1.0)
        return self._replace(
            response=reflect(self.response) * scales[None],
            weights=(reflect(self.weights) + jnp.where(pivot, length * slope, 0.0)) * scales,
            initial_response=reflect(self.initial_response) * scales[None],
        )


def _less_rounding(values: jax.Array, sizes: jax.Array) -> jax.Array:
    """Zero for what has cancelled to rounding, which would pass for a sight of a vague state."""
    fixed, limits = lax.stop_gradient((values, 12 * jnp.finfo(values.dtype).eps * sizes))
    return values - jnp.where(jnp.abs(fixed) <= limits, fixed, 0.0)


def joint_root(response: jax.Array, covariance: jax.Array) -> jax.Array:
    """A square root (..., p, p) of response responseᵀ + covariance."""

    def of_one(response: jax.Array, covariance: jax.Array) -> jax.Array:
        return triangularise(jnp.hstack([response, semidefinite_root(covariance)]))

    return jnp.vectorize(of_one, signature="(p,p),(p,p)->(p,p)")(response, covariance)


def is_gaussian(family: Family) -> bool:
    """Whether the family's update is exact."""
    return type(family) in (Normal, LogNormal)


def has_log_link(family: Family) -> bool:
    """Whether η is a log or a logit with a conjugate prior, which makes a quick and good update."""
    return family.negligible_variance() > 0 and type(family).update is not Family.update


def match_site(
    family: Family, y: jax.Array, base: jax.Array, f: jax.Array, q: jax.Array, moments: Rule
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The site that stands for y when η has the mean base + f and the variance q.

    Returns its precision, the slope of its logarithm at `base`, and the predictive log density.
    """
    if type(family) is Normal:
        precision = divide(1.0, jnp.asarray(family.variance, float))
        return precision, precision * (y - base), family.update(y - base, f, q, True).log_predictive
    if moments == "linearised":
        slope, precision = family.expand(y, base + f)
        return precision, slope + precision * f, match_moments(family, y, base + f, q, moments)[2]
    if moments == "tilted" or (
        moments == "auto" and not is_gaussian(family) and not has_log_link(family)
    ):
        ratio, kept, precision, log_predictive = tilt(family, y, base + f, q)
    else:
        ratio, kept, log_predictive = match_moments(family, y, base + f, q, moments)
        precision = (1 - kept) / (kept * jnp.where(q > family.negligible_variance(), q, 1.0))
    return precision, ratio / kept + precision * f, log_predictive


def match_moments(
    family: Family, y: jax.Array, f: jax.Array, q: jax.Array, moments: Rule
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(f* - f) / q, q* / q and the predictive log density, when η has the moments f and q."""
    if moments == "linearised":
        ratio, kept, _, log_predictive = expanded(family, y, f, q)
        return ratio, kept, log_predictive
    uncertain = q > family.negligible_variance()
    q = jnp.where(uncertain, q, 1.0)
    shift, variance, log_predictive = family.update(y, f, q, moments != "approximate")
    at = jnp.where(uncertain, 0.5, f)
    if moments == "auto" and has_log_link(family):
        # A vague prior is the user's normal one, whose height at f* is not the conjugate's.
        log_density = family.log_density(y, jnp.where(q > VAGUE, f + shift, at))
        laplace = log_density + 0.5 * (jnp.log(variance / q) - shift**2 / q)
        log_predictive = jnp.where(q > VAGUE, laplace, log_predictive)
    else:
        log_density = family.log_density(y, at)
    return (
        jnp.where(uncertain, shift / q, 0.0),
        jnp.where(uncertain, variance / q, 1.0),
        jnp.where(uncertain, log_predictive, log_density),
    )
