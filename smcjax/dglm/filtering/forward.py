"""The forward filter of a dynamic GLM, over a series or one step at a time."""

import warnings
from dataclasses import KW_ONLY
from typing import Self, get_args

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete, require_choice
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Checked, Status, warn_if_failed
from smcjax.dglm.filtering.centring import Centred, array_module, rounded
from smcjax.dglm.filtering.doubts import WORTH_A_WARNING, warn_if_strained
from smcjax.dglm.filtering.runs import first_online, run_series, step_online
from smcjax.dglm.filtering.step import Evidence, ForwardInfo, ForwardState, Predictor, state_table
from smcjax.dglm.filtering.update import Method
from smcjax.dglm.labels import Numbers, as_numbers
from smcjax.dglm.model import Model, require_model
from smcjax.dglm.observations import Observations, as_observations, require_finite, warn_if_rounded
from smcjax.dglm.results.bands import Band
from smcjax.linalg import Array, matmul

# Pickles name these classes by this module.
__all__ = ["Evidence", "ForwardInfo", "ForwardState", "Predictor"]

MOMENTS = get_args(Method)
_MOST_ACCEPTED = 1024


@pytree
class ForwardResult(Checked, Printable):
    """The outcome of `forward_filter`.

    Attributes:
        log_likelihood: The sum of the one-step predictive log densities.
        log_likelihood_increments: Those terms, (T,), with 0 where y is missing.
        means: The means of θ[t] given y[0..t], (T, p).
        roots: Square roots of their `covariances`, (T, p, p).
        predictor: The moments of η[t] before and after y[t], each (T,).
        status, failed_at: A `Status`, and the t of the first failed step or -1.
        data: The model, the series and its dates.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(0.1))
    >>> dglm.forward_filter(model, [3, 5, 4]).covariances.shape
    (3, 1, 1)
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    means: jax.Array
    roots: jax.Array
    predictor: Predictor
    status: jax.Array
    failed_at: jax.Array
    _: KW_ONLY
    data: Observations | None = None
    _evidence: Evidence | None = None

    @property
    def covariances(self) -> jax.Array:
        """The covariances of θ[t] given y[0..t], (T, p, p)."""
        return matmul(self.roots, self.roots.mT)

    def components(self, probability: float = 0.95) -> dict[str, Band]:
        """What each component adds to η[t], given y[0..t], by its name."""
        data, bands = self._data(), {}
        for block, states in zip(
            data.model.components.blocks, data.model.slices.values(), strict=True
        ):
            design, offset = block.observation_terms(len(self.means))
            mean = np.sum(design * np.asarray(self.means)[:, states], axis=1) + offset
            spread = np.einsum("tp,tpq->tq", design, np.asarray(self.roots)[:, states])
            mean += np.asarray(block.parameters.get("value", 0.0))
            bands[block.name] = Band.of_normal(
                mean, np.linalg.norm(spread, axis=1), probability, data.times
            )
        return bands

    def fitted(self, probability: float = 0.95) -> Band:
        """E[y[t] | η[t]] given y[0..t], with η[t] taken as normal."""
        data, (_, _, mean, variance) = self._data(), self.predictor
        band, family = (
            Band.of_normal(mean, np.sqrt(variance), probability, data.times),
            data.model.family,
        )
        return jax.tree.map(
            lambda eta: np.asarray(family.at(slice(0, len(eta))).mean(jnp.asarray(eta))), band
        )

    def _data(self) -> Observations:
        if self.data is None or concrete(self.status) is None or self.status.ndim:
            raise ValueError("This needs one result of dglm.forward_filter, outside jit and vmap.")
        return self.data

    def _summary(self) -> Summary:
        if self.status.ndim:
            failed = {"failed": str(np.count_nonzero(self.status))}
            return Summary(f"ForwardResult: a batch of shape {self.status.shape}", failed)
        facts = {
            "log likelihood": f"{self.log_likelihood:.6g}",
            "status": Status(int(self.status)).name,
        }
        names = None if self.data is None else self.data.model.components.state_names
        table = state_table(self.means[-1], self.roots[-1], names)
        return Summary(f"ForwardResult: the state after {len(self.means)} steps", facts, table)


@pytree
class ForwardFilter:
    """`forward_filter`, one observation at a time.

    >>> from smcjax import dglm
    >>> online = dglm.ForwardFilter.of(dglm.Model(dglm.Poisson(), dglm.level(variance=0.05)))
    >>> state = online.init()
    >>> for count in (4, 2, 5):
    ...     state, info = online.step(state, count)
    >>> round(float(state.mean[0]), 1)
    1.3
    """

    model: Model
    moments: Method = static()

    @classmethod
    def of(cls, model: Model, *, moments: Method = "auto") -> Self:
        """Check the options, which are those of `forward_filter`, and build the filter."""
        require_choice("moments", moments, MOMENTS)
        require_model(model).validate(None)
        return cls(model, moments)

    def init(self) -> ForwardState:
        """The state before any data."""
        return first_online(self._centred, self.moments)

    def step(self, state: ForwardState, y: Numbers) -> tuple[ForwardState, ForwardInfo]:
        """Take in the next observation, which is NaN or None if missing."""
        if not (isinstance(y, float | int) and abs(y) < 1e38):
            y = as_numbers("y", y)
            require_finite(y)
            if y.ndim:
                raise ValueError(f"y must be one observation, got shape {y.shape}.")
        seen = None if isinstance(state.seen, jax.core.Tracer) else int(np.asarray(state.seen))
        parts: Array
        if isinstance(y, jax.core.Tracer):
            parts, known = jnp.stack(_split(y)), None
        else:
            known = float(y)
            parts = np.array([known, 0], jax.dtypes.canonicalize_dtype(float))
            parts[1] = known - float(parts[0])
        if seen is not None:
            self._validate(seen, known)
        state, info, verdict = step_online(self._centred, self.moments, state, parts)
        if verdict is not None and verdict.failure:
            warnings.warn(
                f"The run failed at step {seen}: {Status(verdict.failure).message}. To skip this "
                "reading, go on from the state before this step, and pass None in its place.",
                RunWarning,
                stacklevel=2,
            )
        if verdict is not None and verdict.strain > WORTH_A_WARNING:
            warn_if_strained(np.array([verdict.strain]), self.moments, seen)
        return state, info

    def _validate(self, t: int, y: float | None) -> None:
        """Refuse a step past the covariates, or a y outside the support."""
        accepted = vars(self).get("_accepted", ())
        if y in accepted:
            return
        self.model.require_length(t + 1)
        if y is None:
            return
        try:
            self.model.family.at(t).validate(np.array([y]))
        except ValueError as error:
            raise ValueError(f"At step {t}: {error}") from None
        # Counts recur, and checking one costs a third of a step.
        if y.is_integer() and len(accepted) < _MOST_ACCEPTED and not self.model.covariates:
            vars(self).setdefault("_accepted", set()).add(y)

    @property
    def _centred(self) -> Centred:
        if "_kept" not in vars(self):
            if array_module(self) is jnp:
                return Centred.of(self.model)
            with jax.ensure_compile_time_eval():
                vars(self)["_kept"] = jax.device_put(Centred.of(self.model))
        return vars(self)["_kept"]


def forward_filter(model: Model, y: Numbers, *, moments: Method = "auto") -> ForwardResult:
    """Approximate the filtering moments and the likelihood, with a normal law for each state.

    With a and R the predicted moments of θ[t], and f and q those of η[t], conditioning η[t] on
    y[t] gives it the moments f* and q*. Then

        m = a + R F (f* - f) / q,        C = R - R F Fᵀ R (1 - q*/q) / q.

    It is exact for the normal and log-normal families, and differentiable. For the others, a
    `RunWarning` names a step that it could not follow.

    Args:
        model: A model with fixed parameters.
        y: Shape (T,), with NaN where missing.
        moments: "solved" is conjugate updating (West, Harrison and Migon, 1985), in which
            "approximate" takes ψ(x) as log x. "linearised" is the extended Kalman filter. "auto"
            is conjugate updating until that is in doubt. From then on it integrates
            N(η; f, q) p(y | η), and fits the earlier steps again after each surprise.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05, initial_variance=1.0))
    >>> dglm.forward_filter(model, [4, 2, None, 5]).means.shape
    (4, 1)
    """
    require_choice("moments", moments, MOMENTS)
    model, series, times = as_observations(model, y, fixed=True)
    (*fields, evidence), strains = run_series(Centred.of(model), moments, _split(series))
    result = ForwardResult(*fields, data=Observations.of(model, series, times), _evidence=evidence)
    warn_if_failed(result)
    warn_if_strained(strains, moments, 0)
    if isinstance(series, np.ndarray):
        warn_if_rounded(model, series)
    return result


def _split(y: Array) -> tuple[Array, Array]:
    """y as JAX will hold it, and what that rounds away."""
    return rounded(y), y - rounded(y)
