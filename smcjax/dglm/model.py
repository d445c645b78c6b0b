"""A dynamic generalised linear model."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp

from smcjax.core.inputs import PyTree, concrete
from smcjax.core.pytrees import pytree
from smcjax.dglm.components import require_parameters
from smcjax.dglm.families.base import Family
from smcjax.dglm.priors import Parameter, Prior
from smcjax.dglm.system import Components, Steps, System
from smcjax.linalg import Array, dot, invert_lower, matmul, matvec, triangularise
from smcjax.model import StateSpaceModel

FAMILY_PREFIX = "observation_"


@pytree
class Model(StateSpaceModel):
    """y[t] ~ family(η[t]), with η[t] = F[t] · θ[t] and θ[t] = G[t] θ[t-1] + N(0, W[t]).

    The components make up F, G and W, and the prior N(m₀, C₀) of the state one step before y[0].
    With no priors left in it, this is a state-space model whose state is θ[t], of shape (p,).
    Covariates may be longer than y, and have to be for a forecast.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(1, 0.1)) + dglm.seasonal(4))
    >>> list(model.priors), model.num_states
    (['level_variance'], 4)
    >>> model.fix({"level_variance": 0.05}).priors
    {}
    """

    family: Family
    components: Components

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name, as a number or a prior."""
        own = {
            block.label(k): x
            for block in self.components.blocks
            for k, x in block.parameters.items()
        }
        own |= {FAMILY_PREFIX + name: x for name, x in self.family.fields().items()}
        return dict(sorted(own.items()))

    @property
    def priors(self) -> dict[str, Prior]:
        """The unknown parameters."""
        return {name: x for name, x in self.parameters.items() if isinstance(x, Prior)}

    @property
    def covariates(self) -> dict[str, Array]:
        """The arrays that have a value for each time."""
        return self.family.covariates() | {
            f"{name} of {block.name}": block.arrays[name]
            for block in self.components.blocks
            for name in block.timed
        }

    @property
    def slices(self) -> dict[str, slice]:
        """Where the states of each component lie in the state vector."""
        return self.components.slices

    @property
    def num_states(self) -> int:
        """The length p of the state vector."""
        return sum(len(block.initial_mean) for block in self.components.blocks)

    def fix(self, values: Mapping[str, Parameter]) -> "Model":
        """The model with some parameters replaced. The values may be traced."""
        if unknown := [name for name in values if name not in self.parameters]:
            raise ValueError(
                f"The model has no parameter {unknown[0]!r}, only {', '.join(self.parameters)}."
            )
        blocks = tuple(
            dataclasses.replace(
                block,
                parameters={k: values.get(block.label(k), x) for k, x in block.parameters.items()},
            )
            for block in self.components.blocks
        )
        fields = {k: values.get(FAMILY_PREFIX + k, x) for k, x in self.family.fields().items()}
        return Model(self.family.replaced(fields), Components(blocks))

    def system(self, times: Steps) -> System:
        """F, G and a square root of W, at one time or at a slice of times."""
        return self.components.system(times)

    def validate(self, y: PyTree) -> None:
        self.check(y)
        if self.priors:
            raise ValueError(
                f"This call needs fixed parameters, but has a prior on {', '.join(self.priors)}"
                ". Give numbers, or use model.fix({name: value}); smcjax.cubs samples them."
            )

    def check(self, y: PyTree) -> None:
        """As `validate`, but priors are allowed."""
        if not isinstance(self.family, Family) or not isinstance(self.components, Components):
            raise ValueError(
                "dglm.Model takes a family and then components, as in Model(dglm.Poisson(), "
                f"dglm.level(0.1)); got {self.family!r} and {type(self.components).__name__}."
            )
        if not dataclasses.is_dataclass(self.family) or jax.tree_util.all_leaves([self.family]):
            name = type(self.family).__name__
            raise ValueError(
                f"{name} is not a pytree: declare it with @chex.dataclass(frozen=True)."
            )
        if not self.num_states:
            raise ValueError("The model has no state. For a constant, use dglm.level(variance=0).")
        for block in self.components.blocks:
            require_parameters(block)
        for name, prior in self.family.priors().items():
            prior.validate(FAMILY_PREFIX + name)
        for name, values in self.family.covariates().items():
            if values.ndim > 1:
                raise ValueError(f"{name} must be a number or have shape (T,), got {values.shape}.")
        if y is not None:
            if getattr(y, "ndim", None) != 1:
                raise ValueError(
                    f"y must be one series, of shape (T,), got {jax.tree.map(jnp.shape, y)}."
                )
            self.require_length(len(y))
        known = None if y is None else concrete(y)
        self.family.validate(None if known is None else known.astype(float))

    def require_length(self, length: int) -> None:
        """Refuse covariates that end before `length` steps."""
        for name, values in self.covariates.items():
            if len(values) < length:
                raise ValueError(
                    f"The covariate {name!r} has length {len(values)}, but {length} time steps "
                    "are needed. It must cover the whole series and any forecast: extend it."
                )

    def covers(self, times: jax.Array) -> jax.Array:
        """`require_length` for times that may be traced, where JAX would clamp the index."""
        lengths = [len(values) for values in self.covariates.values()]
        return times < min(lengths) if lengths else jnp.ones(times.shape, bool)

    def mean(self, states: jax.Array) -> jax.Array:
        """E[y[t] | θ[t]], (..., T), for states (..., T, p) of a model with fixed parameters."""
        times = slice(0, states.shape[-2])
        return self.family.at(times).mean(self.system(times).predictor(states))

    def sample_initial(self, key: jax.Array) -> jax.Array:
        mean, root = self.first_state()
        return mean + matvec(root, jax.random.normal(key, root.shape[1:]))

    def sample_transition(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        system = self.system(t)
        noise = jax.random.normal(key, system.loading.shape[1:])
        return system.expected(x) + matvec(system.loading, noise)

    def log_observation(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return self.family.at(t).log_density(jnp.asarray(y, float), self.system(t).predictor(x))

    def sample_observation(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return self.family.at(t).sample(key, self.system(t).predictor(x))

    def log_initial(self, x: jax.Array) -> jax.Array:
        mean, root = self.first_state()
        return _log_normal(root, x - mean)

    def log_transition(self, x_next: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        if len(self.components.noise) < self.num_states:
            raise ValueError(
                "Some states have no noise of their own, so the transition has no density. "
                "Use smcjax.cubs or dglm.smooth, which do not need one."
            )
        system = self.system(t)
        return _log_normal(system.loading, x_next - system.expected(x))

    def first_state(self) -> tuple[jax.Array, jax.Array]:
        """The prior mean of θ[0], and a factor L with L Lᵀ its covariance."""
        (mean, root), system = self.components.initial(), self.system(0)
        return system.expected(mean), jnp.hstack([matmul(system.transition, root), system.loading])


def require_model(model: Model) -> Model:
    """Refuse anything but a dynamic GLM."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a dglm.Model, got {type(model).__name__}.")
    return model


def _log_normal(factor: jax.Array, residual: jax.Array) -> jax.Array:
    """log N(residual; 0, factor factorᵀ), which is NaN if that is singular."""
    root = triangularise(factor)
    white, pivots = matvec(invert_lower(root), residual), jnp.diag(root)
    log_determinant = jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, jnp.nan)))
    return -0.5 * (dot(white, white) + len(root) * math.log(2 * math.pi)) - log_determinant
