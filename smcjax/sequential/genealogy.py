"""Monte Carlo errors from the genealogy of one run (Chan and Lai 2013; Lee and Whiteley 2018).

Group the particles into families by their ancestor in some early generation. The families are
nearly independent, so the variance of an estimate is the sum of the squares of their parts in its
error. For the log likelihood, a family's part is its share of the weight, less the share that it
was handed at the start and by the luck of each resampling.

On a long series only one family is left, and that sum says nothing. So two generations are
followed, an elder and a younger. Once the younger has few families, and the state has forgotten
which one it is in, the variance that arose between the two is known: it is the difference of their
sums. It is put by, the younger becomes the elder, and the present generation the younger.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Indices, Particles, PyTree, Scalar
from smcjax.core.pytrees import is_key, leading, take
from smcjax.weights.cumulative import prefix
from smcjax.weights.summaries import weighted_moments

# A generation is succeeded at this many times √N families, so that lag and families grow with N.
_FAMILIES_OVER_ROOT = 1.5
_FEWEST_FAMILIES = 3
_GROUPS_OVER_ROOT, _BLOCK = 4, 8
# The state remembers its family while that explains more than this share of its variance.
_MOST_REMEMBERED = 0.5


class Families(NamedTuple):
    """Each particle's family (N,), and the share of the weight that each family was handed (N,)."""

    labels: Indices
    handed: jax.Array

    @classmethod
    def of(cls, weights: jax.Array) -> "Families":
        """Each particle a family of its own."""
        return cls(jnp.arange(len(weights), dtype=jnp.int32), weights)

    def totals(self, values: jax.Array) -> jax.Array:
        """The sums of values (N, ...) within each family."""
        rows = jnp.zeros_like(values).at[self.labels]
        return rows.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def resampled(self, shares: jax.Array, ancestors: Indices) -> "Families":
        """After a resampling before which the families had these shares of the odds."""
        after = self._replace(labels=take(self.labels, ancestors))
        won = after.totals(jnp.full_like(shares, 1 / len(shares)))
        return after._replace(handed=self.handed + won - shares)

    def variance(self, shares: jax.Array) -> Scalar:
        """That of the log likelihood since this generation, given the families' shares now."""
        return jnp.sum((shares - self.handed) ** 2)


class Groups(NamedTuple):
    """Whole families, merged into a few groups of about one size, which are quick to sum.

    Attributes:
        order: The particles sorted by family, or None if resampling keeps them so.
        edges: Where each group begins in that order, and last where the last one ends.
    """

    order: Indices | None
    edges: jax.Array

    @classmethod
    def of(cls, labels: Indices, is_sorted: bool) -> "Groups":
        order = None if is_sorted else jnp.argsort(labels).astype(jnp.int32)
        labels = labels if order is None else take(labels, order)
        size = len(labels)
        count = min(size, math.ceil(_GROUPS_OVER_ROOT * math.sqrt(size)))
        starts = jnp.searchsorted(labels, labels[np.arange(count) * size // count])
        return cls(order, jnp.append(starts.astype(jnp.int32), size))

    @property
    def shares(self) -> jax.Array:
        """Each group's share of the particles."""
        return jnp.diff(self.edges).astype(float) / self.edges[-1].astype(float)

    def totals(self, values: jax.Array) -> jax.Array:
        """The sums of values (N, ...) within each group, by blocks: a scatter is far slower."""
        values = values if self.order is None else take(values, self.order)
        padding = [(0, -len(values) % _BLOCK)] + [(0, 0)] * (values.ndim - 1)
        blocks = jnp.pad(values, padding).reshape(-1, _BLOCK, *values.shape[1:])
        through = prefix(jnp.add, blocks.sum(axis=1), jnp.zeros(values.shape[1:], values.dtype))
        block = jnp.minimum(self.edges // _BLOCK, len(blocks) - 1)
        is_after = (block * _BLOCK - self.edges)[:, None] + jnp.arange(_BLOCK, dtype="i4")[
            None
        ] >= 0
        after = jnp.where(leading(is_after, blocks.ndim), take(blocks, block), 0).sum(axis=1)
        return jnp.diff(take(through, block) - after, axis=0)


class Genealogy(NamedTuple):
    """The two generations, and what is kept of those before them.

    Attributes:
        groups: The elder families, merged.
        settled: The variance that has been put by.
        successions: How often the younger generation has become the elder.
    """

    elder: Families
    younger: Families
    groups: Groups
    settled: Scalar
    successions: Scalar

    @classmethod
    def of(cls, weights: jax.Array, stays_sorted: bool) -> "Genealogy":
        """At the start. `stays_sorted` says that the ancestors will always come in order."""
        families = Families.of(weights)
        groups = Groups.of(families.labels, stays_sorted)
        return cls(families, families, groups, jnp.zeros((), float), jnp.int32(0))

    def resampled(self, particles: Particles, odds: jax.Array, ancestors: Indices) -> "Genealogy":
        """After `ancestors` were drawn from the particles by odds that sum to 1."""
        elder_shares, shares = self.elder.totals(odds), self.younger.totals(odds)
        younger = self.younger.resampled(shares, ancestors)
        is_few = _count(shares) < _FAMILIES_OVER_ROOT * math.sqrt(len(odds))
        succeeds = lax.cond(
            is_few, lambda: _has_forgotten(particles, odds, self.younger), lambda: jnp.bool_(False)
        )

        def succeed() -> Genealogy:
            between = self.elder.variance(elder_shares) - self.younger.variance(shares)
            # As in a sample variance, few families understate their own scatter.
            between /= jnp.maximum(1 - 1 / _count(elder_shares), 1 / _FEWEST_FAMILIES)
            present = Families.of(jnp.full_like(odds, 1 / len(odds)))
            return Genealogy(
                younger, present, self.groups, self.settled + between, self.successions + 1
            )

        def go_on() -> Genealogy:
            elder = self.elder.resampled(elder_shares, ancestors)
            return self._replace(elder=elder, younger=younger)

        after = lax.cond(succeeds, succeed, go_on)
        return after._replace(groups=Groups.of(after.elder.labels, self.groups.order is None))

    def log_likelihood_error(self, weights: jax.Array) -> Scalar:
        """The root mean squared error, given the normalised weights; inf with too few families."""
        shares = self.elder.totals(weights)
        variance = jnp.maximum(self.settled, 0) + _sum_of_squares(
            shares - self.elder.handed, shares
        )
        # The log of an unbiased estimate is too low by half its variance.
        error = jnp.sqrt(variance + variance**2 / 4)
        return jnp.where(_is_enough(shares), error, jnp.inf)

    def mean_errors(self, values: Particles, weights: jax.Array) -> PyTree:
        """The standard error of the weighted mean of each component; inf where it is unknown."""
        # The shares only scale the parts, so those of the last resampling serve, at no cost.
        shares = self.groups.shares

        def error(rows: jax.Array) -> jax.Array:
            parts, remembered = _parts_of_error(rows, weights, self.groups, shares)
            # What a dropped generation handed down is in none of the families that are left.
            is_known = _is_enough(shares) & ((self.successions < 2) | ~remembered)
            return jnp.where(is_known, jnp.sqrt(_sum_of_squares(parts, shares)), jnp.inf)

        return jax.tree.map(error, values)


def _count(shares: jax.Array) -> Scalar:
    """The effective number of families."""
    return 1 / jnp.sum(shares**2)


def _is_enough(shares: jax.Array) -> Scalar:
    return _count(shares) >= _FEWEST_FAMILIES


def _sum_of_squares(parts: jax.Array, shares: jax.Array) -> jax.Array:
    # A large family drags the estimate towards itself, which hides that share of its part.
    unseen = leading(jnp.maximum(1 - shares, 1 / len(shares)), parts.ndim)
    return jnp.sum(jnp.abs(parts) ** 2 / unseen, axis=0)


def _parts_of_error(
    rows: jax.Array, weights: jax.Array, families: Families | Groups, shares: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each family's part in the error of a mean, and whether the values remember their family."""
    rows = rows if jnp.issubdtype(rows.dtype, jnp.inexact) else rows.astype(float)
    mean, variance = weighted_moments(rows, weights)
    each = leading(weights, rows.ndim).astype(mean.dtype)
    parts = families.totals(each * jnp.where(each != 0, rows - mean[None], 0))
    sizes = leading(jnp.where(shares > 0, shares, 1), rows.ndim)
    return parts, jnp.sum(jnp.abs(parts) ** 2 / sizes, axis=0) > _MOST_REMEMBERED * variance


def _has_forgotten(particles: Particles, weights: jax.Array, families: Families) -> Scalar:
    shares = families.totals(weights)
    remembered = [
        jnp.any(_parts_of_error(rows, weights, families, shares)[1])
        for rows in jax.tree.leaves(particles)
        if not is_key(rows)
    ]
    return ~jnp.any(jnp.array(remembered, bool))
