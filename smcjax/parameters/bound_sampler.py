"""Any estimator of the likelihood together with its options, as a pytree."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import require_count
from smcjax.core.pytrees import pytree, static
from smcjax.model import Model, rewrap, unwrap
from smcjax.sequential.adapters import as_system
from smcjax.sequential.gradients.likelihood import Estimated
from smcjax.sequential.origins import Data, centre

Sampler: TypeAlias = Callable[..., Estimated]
"""A function like `particle_filter`, of a key, a model, a series and a number of particles."""


class Run(NamedTuple):
    """A sampler's result, and the origin from which it counts states, if not the model's own."""

    result: Estimated
    origin: PyTree


@pytree
class BoundSampler:
    """Floats and arrays among the options are leaves, and the other options are static."""

    numeric_options: list
    static_options: tuple = static()
    layout: PyTreeDef = static()
    function: Sampler = static()
    num_particles: int = static()

    @classmethod
    def of(cls, function: Sampler, num_particles: int, options: Mapping[str, PyTree]) -> Self:
        """Build one from the caller's arguments."""
        leaves, layout = jax.tree.flatten(dict(options))
        numeric = [x if isinstance(x, float | np.ndarray | jax.Array) else None for x in leaves]
        others = tuple(x if n is None else None for x, n in zip(leaves, numeric, strict=True))
        return cls(numeric, others, layout, function, require_count("num_particles", num_particles))

    @property
    def options(self) -> dict[str, PyTree]:
        """The keyword arguments."""
        pairs = zip(self.numeric_options, self.static_options, strict=True)
        return self.layout.unflatten(other if n is None else n for n, other in pairs)

    def without(self, *names: str) -> Self:
        """The same sampler with some options back at their defaults."""
        kept = {name: value for name, value in self.options.items() if name not in names}
        return self.of(self.function, self.num_particles, kept)

    def run(self, key: Key, model: Model, data: Data) -> Run:
        """The sampler's run. It gets a plain series, which holds a remainder only once centred."""
        y, origin = data.y, None
        if data.remainder is not None:
            centred = centre(as_system(model), data.y)
            model, origin = rewrap(model, unwrap(centred.system)), centred.origin
            y = data.less(centred.data_origin)
        return Run(self.function(key, model, y, self.num_particles, **self.options), origin)
