"""The linear Gaussian part of a dynamic GLM, and the blocks that it is assembled from."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.inputs import concrete
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.priors import Parameter, Prior
from smcjax.linalg import Array, dot, matvec

Kind: TypeAlias = Literal[
    "level",
    "trend",
    "seasonal",
    "harmonics",
    "regression",
    "autoregression",
    "transfer",
    "intercept",
    "custom",
]
Steps: TypeAlias = int | slice | jax.Array

# The other names that a posterior's draws and tables use.
_RESERVED = (
    *(
        "states",
        "initial_state",
        "final_state",
        "predictor",
        "mean",
        "chain",
        "draw",
        "time",
        "state",
    ),
    *("observation_variance", "observation_shape", "observation_size"),
)
_RANKS = {"design": 1, "offset": 0, "transition": 2, "drift": 1, "loading": 2}


class System(NamedTuple):
    """η = design · θ + offset, where θ = transition θ' + drift + loading u and u ~ N(0, I).

    θ' is the state before, so W = loading loadingᵀ. With p states and k disturbances the shapes
    are (p,), (), (p, p), (p,) and (p, k); a field that varies in time has that axis in front.
    """

    design: jax.Array
    offset: jax.Array
    transition: jax.Array
    drift: jax.Array
    loading: jax.Array

    def predictor(self, states: jax.Array) -> jax.Array:
        """η."""
        return dot(self.design, states) + self.offset

    def expected(self, earlier: jax.Array) -> jax.Array:
        """The mean of θ given θ'."""
        moved = matvec(self.transition, earlier)
        return moved + jnp.broadcast_to(
            self.drift, jnp.broadcast_shapes(moved.shape, self.drift.shape)
        )

    def varying(self) -> dict[str, jax.Array]:
        """The fields that have a time axis: scan over these, and `_replace` them at each step."""
        return {name: x for name, x in self._asdict().items() if x.ndim > _RANKS[name]}


@pytree
class Block:
    """One component: its share of the system, and the parameters that complete it.

    Attributes:
        arrays: The design, offset, transition and loading at unit variances, and the inputs that
            "gain" multiplies.
        parameters: Numbers and priors.
        noise: For each column of the loading, the parameter that is its variance.
        lags: The parameters that make up the first row of the transition, if any do.
        timed: The arrays that have a time axis.
        kind: The function that made it, which says what form the transition has.
        columns: The names of a regression's covariates, if they came with any.
    """

    arrays: dict[str, Array]
    initial_mean: Array
    initial_root: Array
    parameters: dict[str, Parameter]
    name: str = static()
    noise: tuple[str, ...] = static()
    lags: tuple[str, ...] = static()
    timed: tuple[str, ...] = static()
    kind: Kind = static(default="custom")
    columns: tuple[str, ...] = static(default=())

    @property
    def state_names(self) -> list[str]:
        """What results call its states."""
        if self.kind == "trend":
            return [f"{self.name}_level", f"{self.name}_slope"]
        size = len(self.initial_mean)
        numbered = [self.name] if size == 1 else [f"{self.name}[{j}]" for j in range(size)]
        return list(self.columns) or numbered

    @property
    def constant_states(self) -> list[int]:
        """The coefficients of a regression that have no variance, or a known one of zero."""
        if self.kind != "regression":
            return []
        size = len(self.initial_mean)
        return [j for j in range(size) if not self.noise or self.is_zero(self.noise[j])]

    def observation_terms(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The design (T, states) and the known offset (T,), on the host."""
        design, offset = (
            np.asarray(self.arrays[name], float)[:length]
            if name in self.timed
            else np.asarray(self.arrays[name], float)
            for name in ("design", "offset")
        )
        return np.broadcast_to(design, (length, design.shape[-1])), np.broadcast_to(offset, length)

    def is_zero(self, parameter: str) -> bool:
        """Whether a parameter is known to be zero."""
        value = self.parameters[parameter]
        return not isinstance(value, Prior) and bool(concrete(value) == 0)

    def label(self, parameter: str) -> str:
        """What the model calls one of this block's parameters."""
        return self.name if parameter == "value" else f"{self.name}_{parameter}"

    def system(self, times: Steps) -> System:
        """The block's system at a time or a slice of times. Its parameters must be numbers."""
        arrays = {name: jnp.asarray(x, float) for name, x in self.arrays.items()}
        arrays |= {name: arrays[name][times] for name in self.timed}
        values = {name: jnp.asarray(x, float) for name, x in self.parameters.items()}
        transition, loading = arrays["transition"], arrays["loading"]
        drift = jnp.zeros(len(self.initial_mean))
        if self.noise:
            variances = jnp.stack([values[name] for name in self.noise])
            # The inner choice keeps the gradient finite at a variance of zero.
            scales = jnp.where(
                variances == 0, 0.0, jnp.sqrt(jnp.where(variances == 0, 1, variances))
            )
            loading = loading * jnp.broadcast_to(scales, loading.shape)
        if self.lags:
            first_row = jnp.stack([values[name] for name in self.lags])
            transition = jnp.concatenate([first_row[None], transition[1:]])
        if "gain" in values:
            drift = values["gain"] * arrays["inputs"][..., None]
        offset = arrays["offset"] + values.get("value", 0.0)
        return System(arrays["design"], offset, transition, drift, loading)


@pytree
class Components:
    """A sum of components, as `dglm.level(...) + dglm.seasonal(12)` makes. States keep its order.

    >>> from smcjax import dglm
    >>> (dglm.level(variance=0.1) + dglm.seasonal(4)).slices
    {'level': slice(0, 1, None), 'seasonal': slice(1, 4, None)}
    """

    blocks: tuple[Block, ...]

    def __add__(self, other: "Components") -> "Components":
        if not isinstance(other, Components):
            return NotImplemented
        blocks = list(self.blocks)
        for block in other.blocks:
            name, number = block.name, 1
            while any(name == earlier.name for earlier in blocks):
                number += 1
                name = f"{block.name}_{number}"
            blocks.append(dataclasses.replace(block, name=name))
        return Components(tuple(blocks))

    def __radd__(self, other: int) -> "Components":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    @property
    def slices(self) -> dict[str, slice]:
        """Where the states of each component lie in the state vector."""
        ends = np.cumsum([0, *(len(block.initial_mean) for block in self.blocks)]).tolist()
        return {block.name: slice(ends[i], ends[i + 1]) for i, block in enumerate(self.blocks)}

    @property
    def noise(self) -> list[str]:
        """For each disturbance, the name of its variance."""
        return [block.label(name) for block in self.blocks for name in block.noise]

    @property
    def state_names(self) -> list[str]:
        """A name for each state. A covariate's name that is taken gets its component's in front."""
        pairs = [(block, name) for block in self.blocks for name in block.state_names]
        taken = [name for _, name in pairs]
        taken += [block.label(name) for block in self.blocks for name in block.parameters]
        return [
            f"{block.name}.{name}"
            if block.kind == "regression" and (taken.count(name) > 1 or name in _RESERVED)
            else name
            for block, name in pairs
        ]

    @property
    def coefficients(self) -> dict[str, int]:
        """The place in the state of each static regression coefficient, by its name."""
        names, starts = self.state_names, [states.start for states in self.slices.values()]
        places = [
            i + j for i, b in zip(starts, self.blocks, strict=True) for j in b.constant_states
        ]
        return {names[i]: i for i in places}

    def disturbances(self, times: Steps) -> tuple[jax.Array, jax.Array]:
        """The loading at unit variances, (p, k), and the variances, (k,).

        W is smooth in these at a variance of zero, where its square root is not.
        """
        units = [
            dataclasses.replace(b, parameters=b.parameters | dict.fromkeys(b.noise, 1.0))
            for b in self.blocks
        ]
        variances = [jnp.asarray(b.parameters[k], float) for b in self.blocks for k in b.noise]
        return Components(tuple(units)).system(times).loading, jnp.array(variances or [0.0])

    def system(self, times: Steps) -> System:
        """The whole system, with at least one disturbance, so that no array is empty."""
        parts = [block.system(times) for block in self.blocks]
        loading = _block_diagonal([part.loading for part in parts])
        return System(
            design=_joined([part.design for part in parts]),
            offset=jnp.asarray(sum(part.offset for part in parts)),
            transition=_block_diagonal([part.transition for part in parts]),
            drift=_joined([part.drift for part in parts]),
            loading=loading if self.noise else jnp.zeros((loading.shape[-2], 1)),
        )

    def initial(self) -> tuple[jax.Array, jax.Array]:
        """The mean of the state before the first step, and a square root of its covariance."""
        mean = _joined([jnp.asarray(block.initial_mean, float) for block in self.blocks])
        return mean, _block_diagonal([jnp.asarray(b.initial_root, float) for b in self.blocks])


def _joined(vectors: Sequence[jax.Array]) -> jax.Array:
    times = jnp.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    return jnp.concatenate([jnp.broadcast_to(v, (*times, v.shape[-1])) for v in vectors], axis=-1)


def _block_diagonal(matrices: Sequence[jax.Array]) -> jax.Array:
    times = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    edges = np.cumsum([0, *(matrix.shape[-1] for matrix in matrices)])
    rows = [
        jnp.pad(
            jnp.broadcast_to(matrix, (*times, *matrix.shape[-2:])),
            [*[(0, 0)] * (len(times) + 1), (edges[i], edges[-1] - edges[i + 1])],
        )
        for i, matrix in enumerate(matrices)
    ]
    return jnp.concatenate(rows, axis=-2)
