"""Whatever a user gives as a prior, in the one form that the samplers read."""

from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, GetAttrKey, KeyPath

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.pytrees import leaf_name, mixed, pytree
from smcjax.priors.base import Prior, Support, as_prior, is_prior


@pytree
class JointPrior:
    """Independent priors, laid out like the parameters. New numbers in them compile nothing.

    >>> from smcjax import priors
    >>> mu = priors.Normal(mean=0.0, sd=1.0)
    >>> prior = JointPrior.of({"mu": mu, "sd": priors.Exponential(1.0)})
    >>> prior.bounds()
    {'mu': (-inf, inf), 'sd': (0.0, inf)}
    >>> prior.log_prob(prior.sample(jax.random.key(0))).shape
    ()
    """

    parts: PyTree = mixed()

    @classmethod
    def of(cls, prior: PyTree, argument: str = "prior") -> Self:
        """Check one prior, or a dict of them (nested or not), that was passed as `argument`."""
        if isinstance(prior, cls):
            return prior
        paths, layout = jax.tree.flatten_with_path(
            prior, is_leaf=lambda node: node is None or is_prior(node)
        )
        for path, part in paths or [((), prior)]:
            if not is_prior(part):
                where = f"{argument}[{leaf_name(path)!r}]" if path else argument
                raise ValueError(
                    f"{where} must have sample(key) and log_prob(value), as those of "
                    f"smcjax.priors and NumPyro do, or be a dict of such; got {part!r}."
                )
            as_prior(part).validate(leaf_name(path))
        return cls(jax.tree.unflatten(layout, [as_prior(part) for _, part in paths]))

    def sample(self, key: Key) -> PyTree:
        """One draw of all the parameters."""
        parts, layout = jax.tree.flatten(self.parts, is_leaf=is_prior)
        keys = jax.random.split(key, len(parts))
        return jax.tree.unflatten(layout, [part.sample(keys[i]) for i, part in enumerate(parts)])

    def shapes(self) -> PyTree:
        """The shapes and types of a draw."""
        return _draw.eval_shape(self)

    def log_prob(self, params: PyTree) -> Scalar:
        """The log density, summed over all elements. `params` may also hold fixed parameters."""
        terms = (jnp.sum(part.log_prob(_entry(params, path))) for path, part in self._by_path())
        return sum(terms, jnp.zeros((), float))

    def by_name(self) -> dict[str, Prior]:
        """The parts, by the dotted names of their parameters."""
        return {leaf_name(path): part for path, part in self._by_path()}

    def without(self, names: Iterable[str]) -> Self:
        """The prior of the other parameters."""
        dropped = set(names)

        def kept(path: KeyPath, part: Prior) -> Prior | None:
            return None if leaf_name(path) in dropped else part

        return type(self)(jax.tree.map_with_path(kept, self.parts, is_leaf=is_prior))

    def bounds(self) -> dict[str, Support]:
        """The supports by parameter name, as `bounds=` takes them.

        A prior whose draw is itself a pytree has no entry.
        """
        arrays = [
            (path, part)
            for path, part in self._by_path()
            if type(part).sample is Prior.sample
            or jax.tree_util.all_leaves([JointPrior(part).shapes()])
        ]
        with jax.ensure_compile_time_eval():
            return {leaf_name(path): part.support for path, part in arrays}

    def require_covering(self, names: Iterable[str]) -> None:
        """Refuse a free parameter, given by its dotted name, that has no prior."""
        own = [leaf_name(path) if path else "" for path, _ in self._by_path()]
        for name in names:
            if not any(known in ("", name) or name.startswith(f"{known}.") for known in own):
                raise ValueError(
                    f"The parameter {name!r} has no prior. Give it one, or name it in fixed."
                )

    def _by_path(self) -> list[tuple[KeyPath, Prior]]:
        return jax.tree.leaves_with_path(self.parts, is_leaf=is_prior)


def holds_priors(candidate: PyTree) -> bool:
    """Whether an argument is a prior or a dict of them, and not a function such as `log_prior`."""
    return is_prior(candidate) or not callable(candidate)


@jax.jit
def _draw(prior: JointPrior) -> PyTree:
    return prior.sample(jax.random.key(0))


def _entry(params: PyTree, path: KeyPath) -> PyTree:
    try:
        for step in path:
            if isinstance(step, GetAttrKey):
                params = getattr(params, step.name)
            else:
                params = params[step.key if isinstance(step, DictKey) else step.idx]
    except (AttributeError, LookupError, TypeError):
        raise ValueError(
            f"There is a prior for {leaf_name(path)!r}, but no such parameter."
        ) from None
    return params
