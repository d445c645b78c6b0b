"""The components of a dynamic GLM, which add up with `+`.

A variance or a coefficient is a number or a prior. `initial_mean` and `initial_variance` describe
the state one step before the first observation: each is a number or one for each state, and the
variance may be a covariance matrix. `name` starts the names of the component's parameters.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.inputs import concrete, require_count
from smcjax.dglm.families.base import require_rows
from smcjax.dglm.labels import Numbers, as_columns, as_numbers, column_names
from smcjax.dglm.priors import Parameter, as_parameter, require_parameter
from smcjax.dglm.system import Block, Components, Kind
from smcjax.linalg import Array, cholesky
from smcjax.priors.base import is_prior

_RANKS = {"design": 1, "offset": 0, "transition": 2, "loading": 2, "inputs": 0}


def level(
    variance: Parameter,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 100.0,
    name: str = "level",
) -> Components:
    """A random walk, θ[t] = θ[t-1] + N(0, variance). With variance 0 it is a constant.

    >>> level(variance=0.05).noise
    ['level_variance']
    """
    arrays = {"design": np.ones(1), "transition": np.eye(1), "loading": np.eye(1)}
    return _component(
        "level", name, arrays, initial_mean, initial_variance, [("variance", variance)]
    )


def trend(
    level_variance: Parameter,
    slope_variance: Parameter,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 100.0,
    name: str = "trend",
) -> Components:
    """A level that moves by a slope, each with its own noise. The states are (level, slope).

    >>> trend(level_variance=0.0, slope_variance=1e-4).noise
    ['trend_level_variance', 'trend_slope_variance']
    """
    arrays = {"design": np.eye(2)[0], "transition": np.triu(np.ones((2, 2))), "loading": np.eye(2)}
    noise = [("level_variance", level_variance), ("slope_variance", slope_variance)]
    return _component("trend", name, arrays, initial_mean, initial_variance, noise)


def seasonal(
    period: float,
    variance: Parameter | None = None,
    *,
    harmonics: int | None = None,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 100.0,
    name: str = "seasonal",
) -> Components:
    """A pattern that repeats, fixed unless it has a `variance`.

    The states are the latest `period - 1` effects, and a period's effects sum to N(0, variance).
    With `harmonics`, they are that many sine waves instead, each disturbed by N(0, variance), and
    the period need not be whole.

    >>> seasonal(12).slices, seasonal(365.25, harmonics=2).slices
    ({'seasonal': slice(0, 11, None)}, {'seasonal': slice(0, 4, None)})
    """
    if not isinstance(period, numbers.Real) or not 2 <= period < math.inf:
        raise ValueError(f"period must be a number of steps, at least 2, got {period!r}.")
    if harmonics is None:
        if period != int(period):
            raise ValueError(f"period is {period}, which is not whole: give harmonics as well.")
        size = int(period) - 1
        transition = np.eye(size, k=-1)
        transition[0] = -1
        design, loading = np.eye(size)[0], np.eye(size, 1)
    else:
        if require_count("harmonics", harmonics) > period / 2:
            raise ValueError(
                f"harmonics must be at most half the period {period}, got {harmonics}."
            )
        size = 2 * harmonics - (2 * harmonics == period)  # the fastest wave only alternates
        transition = np.zeros((2 * harmonics, 2 * harmonics))
        for j in range(harmonics):
            angle = 2 * math.pi * (j + 1) / period
            cos, sin = math.cos(angle), math.sin(angle)
            transition[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = [[cos, sin], [-sin, cos]]
        transition = transition[:size, :size]
        design, loading = 1.0 - np.arange(size) % 2, np.eye(size)
    noise = [] if variance is None else [("variance", variance)] * loading.shape[1]
    arrays = {"design": design, "transition": transition, "loading": loading[:, : len(noise)]}
    kind: Kind = "seasonal" if harmonics is None else "harmonics"
    return _component(kind, name, arrays, initial_mean, initial_variance, noise)


def regression(
    covariates: Numbers,
    variance: Parameter | Sequence[Parameter] | None = None,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 100.0,
    name: str = "regression",
) -> Components:
    """Covariates of shape (T,) or (T, k), whose coefficients are the states.

    They are static unless they have a `variance`: one for all, or a list with one for each. The
    columns of a data frame give the coefficients their names.

    >>> regression(np.ones((30, 2)), variance=[0.0, 0.01]).noise
    ['regression_variance_1', 'regression_variance_2']
    """
    design = as_columns(_finite(f"{name} covariates", covariates, (1, 2), "(T,) or (T, k)"))
    size = design.shape[1]
    noise = [] if variance is None else _numbered("variance", variance, size)
    if noise and len(noise) != size:
        raise ValueError(f"{name} has {size} covariates but {len(noise)} variances: match them.")
    arrays = {"design": design, "transition": np.eye(size), "loading": np.eye(size, len(noise))}
    names = column_names(covariates)
    return _component(
        "regression", name, arrays, initial_mean, initial_variance, noise, columns=names
    )


def autoregression(
    coefficients: Parameter | Sequence[Parameter],
    variance: Parameter,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 1.0,
    name: str = "ar",
) -> Components:
    """x[t] = Σ coefficients[j] x[t-1-j] + N(0, variance). The states are the latest values of x.

    >>> autoregression([0.5, 0.2], variance=0.1).slices
    {'ar': slice(0, 2, None)}
    """
    lags = dict(_numbered("coefficient", coefficients, 1))
    size = require_count("The number of coefficients", len(lags))
    arrays = {
        "design": np.eye(size)[0],
        "transition": np.eye(size, k=-1),
        "loading": np.eye(size, 1),
    }
    return _component(
        "autoregression",
        name,
        arrays,
        initial_mean,
        initial_variance,
        [("variance", variance)],
        lags,
    )


def transfer(
    inputs: Numbers,
    decay: Parameter,
    gain: Parameter,
    variance: Parameter,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 1.0,
    name: str = "transfer",
) -> Components:
    """The fading effect of an input: E[t] = decay E[t-1] + gain inputs[t] + N(0, variance).

    >>> transfer([3.0, 0.0, 1.5], decay=0.7, gain=0.2, variance=0.01).noise
    ['transfer_variance']
    """
    arrays: dict[str, Array] = {"design": np.ones(1), "transition": np.eye(1), "loading": np.eye(1)}
    arrays["inputs"] = _finite(f"{name} inputs", inputs, (1,), "(T,)")
    noise, lags = [("variance", variance)], {"decay": decay}
    return _component(
        "transfer", name, arrays, initial_mean, initial_variance, noise, lags, {"gain": gain}
    )


def intercept(value: Parameter, *, name: str = "intercept") -> Components:
    """A term with no state: a number, a prior, or a known offset with one value for each time.

    >>> intercept(1.5).slices
    {'intercept': slice(0, 0, None)}
    """
    arrays = {"design": np.zeros(0), "transition": np.eye(0), "loading": np.eye(0)}
    if not is_prior(value) and np.ndim(as_numbers(name, value)):
        return _component(
            "intercept", name, arrays | {"offset": _finite(name, value, (1,), "(T,)")}, 0, 0, []
        )
    return _component("intercept", name, arrays, 0, 0, [], others={"value": value})


def custom(
    design: Numbers,
    transition: Numbers,
    covariance: Numbers,
    *,
    variance: Parameter = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 100.0,
    name: str = "custom",
) -> Components:
    """Raw matrices: η[t] = F[t] · θ[t], θ[t] = G[t] θ[t-1] + N(0, variance × W[t]).

    F is `design`, (p,) or (T, p); G is `transition` and W is `covariance`, each (p, p) or
    (T, p, p). W may be singular. G[0] and W[0] lead from the initial state to the first observed.

    >>> custom([1.0, 0.0], [[1.0, 1.0], [0.0, 0.9]], np.diag([0.0, 0.01])).slices
    {'custom': slice(0, 2, None)}
    """
    design = _finite(f"{name} design", design, (1, 2), "(p,) or (T, p)")
    size = design.shape[-1]
    matrices = {}
    for label, given in (("transition", transition), ("covariance", covariance)):
        matrices[label] = value = _finite(f"{name} {label}", given, (2, 3), "(p, p) or (T, p, p)")
        if value.shape[-2:] != (size, size):
            raise ValueError(
                f"{name} {label} has shape {value.shape}, but the design has {size} states, so "
                f"it must end in ({size}, {size})."
            )
    loading = _root(f"{name} covariance", matrices["covariance"])
    arrays = {"design": design, "transition": matrices["transition"], "loading": loading}
    return _component(
        "custom", name, arrays, initial_mean, initial_variance, [("variance", variance)] * size
    )


def _component(
    kind: Kind,
    name: str,
    arrays: Mapping[str, Array],
    initial_mean: Numbers,
    initial_variance: Numbers,
    noise: list[tuple[str, Parameter]],
    lags: dict[str, Parameter] | None = None,
    others: dict[str, Parameter] | None = None,
    columns: tuple[str, ...] = (),
) -> Components:
    size, lags = arrays["design"].shape[-1], lags or {}
    mean = _finite(f"{name} initial_mean", initial_mean, (0, 1), f"() or ({size},)")
    spread = _finite(f"{name} initial_variance", initial_variance, (0, 1, 2), "(), (p,) or (p, p)")
    for label, value in (("initial_mean", mean), ("initial_variance", spread)):
        if set(value.shape) - {size}:
            raise ValueError(f"{name} has {size} states, but its {label} has shape {value.shape}.")
    arrays = {"offset": np.zeros(()), **arrays}
    parameters = dict(noise) | lags | (others or {})
    block = Block(
        arrays=dict(arrays),
        initial_mean=mean * np.ones(size),
        initial_root=_root(
            f"{name} initial_variance",
            spread if spread.ndim == 2 else spread.reshape(1, -1) * np.eye(size),
        ),
        parameters={k: as_parameter(x) for k, x in parameters.items()},
        name=name,
        noise=tuple(label for label, _ in noise),
        lags=tuple(lags),
        timed=tuple(label for label, value in arrays.items() if value.ndim > _RANKS[label]),
        kind=kind,
        columns=columns,
    )
    require_parameters(block)
    return Components((block,))


def require_parameters(block: Block) -> None:
    """Refuse a parameter that is neither a fitting number nor a fitting prior."""
    for name, value in block.parameters.items():
        require_parameter(block.label(name), value, "non-negative" if name in block.noise else "")


def _numbered(label: str, values: Any, repeats: int) -> list[tuple[str, Parameter]]:
    if isinstance(values, list | tuple) or (not is_prior(values) and np.shape(values) != ()):
        return [(f"{label}_{i}", value) for i, value in enumerate(values, start=1)]
    return [(label, values)] * repeats


def _finite(name: str, values: Numbers, ranks: tuple[int, ...], shapes: str) -> Array:
    array = as_numbers(name, values)
    if array.ndim not in ranks or array.size == 0:
        raise ValueError(f"{name} must have shape {shapes}, got {array.shape}.")
    if (known := concrete(array)) is not None:
        require_rows(name, known, ~np.isfinite(known), "it must be finite: fill it in")
    return array


def _root(name: str, covariance: Array) -> Array:
    """A square root of each covariance matrix, found in float64 where the values are known."""
    if (known := concrete(covariance)) is None:
        return jnp.vectorize(cholesky, signature="(p,p)->(p,p)")(covariance)
    if not known.size:
        return known
    # On the scale of correlations, variances of very different sizes do not disturb each other.
    scales = np.sqrt(np.abs(np.diagonal(known, axis1=-2, axis2=-1)))[..., None]
    divisors = np.where(scales == 0, 1.0, scales)
    correlation = known / divisors / divisors.mT
    values, vectors = np.linalg.eigh(correlation)
    tolerance = 1e-6 * known.shape[-1]  # the entries may have been rounded to float32
    if values.min() < -tolerance or np.abs(correlation - correlation.mT).max() > tolerance:
        raise ValueError(
            f"{name} must be non-negative, and as a matrix symmetric and positive semidefinite; "
            f"got {np.array2string(known.squeeze(), threshold=20)}."
        )
    values = np.where(values < 1e-12, 0.0, values)
    return scales * vectors * np.sqrt(values)[..., None, :]
