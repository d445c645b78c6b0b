"""The two ways to write a model, each for a single particle."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.status import Status


class Step(NamedTuple):
    """What `DynamicSystem.extend` returns.

    Attributes:
        stream: The extended stream, with the shapes and types of the old one.
        log_weight: The log incremental weight, without `log_ratio`. `-inf` drops the stream.
        log_ratio: The log of target over proposal, which is the part that truncation caps.
        status: Anything but `Status.OK` fails the run, for example `Status.CAPACITY_EXCEEDED`.

    >>> Step(stream=3, log_weight=-0.7).log_ratio
    0.0
    """

    stream: PyTree
    log_weight: ArrayLike
    log_ratio: ArrayLike = 0.0
    status: ArrayLike = Status.OK


class Model:
    """What both kinds of model share."""

    def validate(self, y: Series | None) -> None:
        """Optional: raise `ValueError` for parameters or data that are known to be wrong.

        It is called once before a run. Under `jit`, `vmap` or `grad` any value may be a tracer,
        and `y` is None where there are no data yet, as in a simulation.
        """


class StateSpaceModel(Model):
    """A hidden Markov chain x[0], x[1], ... in which y[t] depends on x[t] alone.

    Subclass it as a pytree whose leaves are the parameters. States and observations are any
    pytrees, and covariates are fields indexed by `t`. The first three methods are required.

    >>> import jax, smcjax
    >>> @smcjax.pytree
    ... class RandomWalk(smcjax.StateSpaceModel):
    ...     step_sd: float
    ...     def sample_initial(self, key):
    ...         return jax.random.normal(key)
    ...     def sample_transition(self, key, x, t):
    ...         return x + self.step_sd * jax.random.normal(key)
    ...     def log_observation(self, y, x, t):
    ...         return jax.scipy.stats.norm.logpdf(y, x)
    """

    def sample_initial(self, key: Key) -> PyTree:
        """Draw x[0], the state that y[0] observes."""
        raise _undefined(self, "sample_initial")

    def sample_transition(self, key: Key, x: PyTree, t: Scalar) -> PyTree:
        """Draw x[t] given x[t-1] = `x`, for t >= 1."""
        raise _undefined(self, "sample_transition")

    def log_observation(self, y: PyTree, x: PyTree, t: Scalar) -> Scalar:
        """The scalar log p(y[t] | x[t]). Wholly missing observations are skipped for you."""
        raise _undefined(self, "log_observation")

    def sample_observation(self, key: Key, x: PyTree, t: Scalar) -> PyTree:
        """Optional, for simulation and forecasts: draw y[t] given x[t]."""
        raise _undefined(self, "sample_observation")

    def log_initial(self, x: PyTree) -> Scalar:
        """Optional, for the score by Fisher's identity: log p(x[0])."""
        raise _undefined(self, "log_initial")

    def log_transition(self, x_next: PyTree, x: PyTree, t: Scalar) -> Scalar:
        """Optional, for smoothing: log p(x[t] = `x_next` | x[t-1] = `x`)."""
        raise _undefined(self, "log_transition")

    def propose(self, key: Key, x: PyTree, y: PyTree, t: Scalar) -> tuple[PyTree, Scalar]:
        """Optional, for `guided`: draw x[t] from some q( . | x[t-1] = `x`, y[t]), for t >= 1.

        Returns the draw and log p(x[t] | x[t-1]) - log q(x[t] | x[t-1], y[t]).
        """
        raise _undefined(self, "propose")

    def propose_initial(self, key: Key, y: PyTree) -> tuple[PyTree, Scalar]:
        """Optional, for `guided`: as `propose`, for x[0]. Without it x[0] comes from its prior."""
        raise _undefined(self, "propose_initial")

    def log_look_ahead(self, y: PyTree, x: PyTree, t: Scalar) -> Scalar:
        """Optional, for `auxiliary`: a guess of log p(y[t] | x[t-1] = `x`), for t >= 1."""
        raise _undefined(self, "log_look_ahead")

    def recentred(self, y: Series) -> tuple["StateSpaceModel", PyTree, PyTree]:
        """Optional, for float32: the model of x - a and y - b, with the origins a and b.

        Every method then works near zero, where small steps are not rounded away, and reports in
        the original coordinates. The values in `y` may be traced, or NaN. A method that cannot see
        the whole series passes one row.
        """
        raise _undefined(self, "recentred")


class DynamicSystem(Model):
    """A sequence of targets π[0], π[1], ..., explored by streams that grow a step at a time.

    This is the general form: a stream may hold a whole past, its sufficient statistics or a static
    parameter. A draw x[t] from a proposal g earns the incremental weight

        u[t] = π[t](x[0..t]) / (π[t-1](x[0..t-1]) g(x[t] | x[0..t-1])).

    `extend` sees every observation, NaN included, and so decides what a missing one means.

    >>> import jax, smcjax
    >>> @smcjax.pytree
    ... class UnknownMean(smcjax.DynamicSystem):
    ...     prior_sd: float
    ...     def init(self, key):
    ...         return self.prior_sd * jax.random.normal(key)
    ...     def extend(self, key, stream, y, t):
    ...         return smcjax.Step(stream, jax.scipy.stats.norm.logpdf(y, stream))
    """

    def init(self, key: Key) -> PyTree:
        """Draw a stream before any data."""
        raise _undefined(self, "init")

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        """Grow the stream by step t, for t = 0..T-1, and weigh it."""
        raise _undefined(self, "extend")

    def log_look_ahead(self, y: PyTree, stream: PyTree, t: Scalar) -> Scalar:
        """Optional: log u[t], or a guess of it, computed before the draw.

        The filter then resamples by weight times look-ahead before it draws, and divides the
        look-ahead out again, so `extend` still returns the whole weight. A system whose weight
        does not depend on the new draw says so by returning that weight here.
        """
        raise _undefined(self, "log_look_ahead")


class Wrapper(DynamicSystem):
    """A system built around a model, as those of `guided`, `auxiliary` and `with_moves` are.

    A subclass is a `pytree` whose first field is what it wraps. Each method that it does not
    override passes on to that, and `unwrap` finds the user's model under any number of wrappers.

    >>> import smcjax
    >>> @smcjax.pytree
    ... class Tempered(Wrapper):
    ...     system: smcjax.DynamicSystem
    ...     power: float
    ...     def extend(self, key, stream, y, t):
    ...         step = self.system.extend(key, stream, y, t)
    ...         return step._replace(log_weight=self.power * step.log_weight)
    >>> model = smcjax.models.local_level(1.0, 1.0)
    >>> unwrap(Tempered(smcjax.guided(model), 0.5)) is model
    True
    """

    transparent: ClassVar[bool] = False
    """Whether its draws and weights are exactly those of the system inside."""

    @property
    def wrapped(self) -> Model:
        """The model or system one level down."""
        return getattr(self, self._first_field())

    def around(self, model: Model) -> Self:
        """The same wrapper around another model."""
        return dataclasses.replace(self, **{self._first_field(): model})  # type: ignore[type-var]

    def validate(self, y: Series | None) -> None:
        self.wrapped.validate(y)

    def for_series(self, y: Series) -> DynamicSystem:
        """Optional, for a wrapper that needs all of y: the system to run on this series.

        It is called before each run, from the innermost wrapper outwards, and after any recentring
        of the model and `y`. Calls that take one observation at a time refuse such a wrapper.
        """
        return self

    def init(self, key: Key) -> PyTree:
        return self._system().init(key)

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        return self._system().extend(key, stream, y, t)

    def log_look_ahead(self, y: PyTree, stream: PyTree, t: Scalar) -> Scalar:
        return self._system().log_look_ahead(y, stream, t)

    def _first_field(self) -> str:
        return dataclasses.fields(self)[0].name  # type: ignore[arg-type]

    def _system(self) -> DynamicSystem:
        if not isinstance(inner := self.wrapped, DynamicSystem):
            raise ValueError(
                f"{type(self).__name__} wraps a {type(inner).__name__}, which is not a "
                "DynamicSystem. Wrap smcjax.bootstrap(model) instead."
            )
        return inner


def unwrap(model: Model) -> Model:
    """The model inside any wrappers, such as `guided` and `with_moves`; else the model itself.

    >>> import smcjax
    >>> model = smcjax.models.local_level(1.0, 1.0)
    >>> unwrap(smcjax.auxiliary(smcjax.guided(model))) is model
    True
    """
    return unwrap(model.wrapped) if isinstance(model, Wrapper) else model


def rewrap(wrapped: Model, model: Model) -> DynamicSystem:
    """`model` inside the wrappers of `wrapped`."""
    if isinstance(wrapped, Wrapper):
        return wrapped.around(rewrap(wrapped.wrapped, model))
    return model  # type: ignore[return-value]  # a system's wrappers make a system again


def defines(model: Model, method: str) -> bool:
    """Whether the model has its own version of an optional method."""
    own = getattr(type(model), method, None)
    if isinstance(model, Wrapper) and method == "log_look_ahead" and own is Wrapper.log_look_ahead:
        return isinstance(model.wrapped, DynamicSystem) and defines(model.wrapped, method)
    placeholders = (getattr(base, method, None) for base in (StateSpaceModel, DynamicSystem))
    return own is not None and own not in placeholders


def require_methods(model: Model, purpose: str, *methods: str) -> None:
    """Raise a `ValueError` that names the methods which `purpose` needs and the model lacks."""
    if lacking := [method for method in methods if not defines(model, method)]:
        raise ValueError(
            f"{purpose} needs {' and '.join(lacking)}, which {type(model).__name__} does not "
            "define. The signatures are in help(smcjax.StateSpaceModel) and "
            "help(smcjax.DynamicSystem)."
        )


def _undefined(model: Model, method: str) -> ValueError:
    return ValueError(f"{type(model).__name__} does not define {method}, which this call needs.")
