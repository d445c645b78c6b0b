"""Checks and conversions of what the caller passes in, before anything runs."""

import inspect
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, LogWeights, PyTree, Series
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.labels import in_time_order
from smcjax.core.partition import lift_tracers

# What rounding to float32 takes from a series, as a share of its typical step.
_NEGLIGIBLE_ROUNDING, _TOLERABLE_ROUNDING = 1e-4, 0.02
_SURELY_FINITE = 1e38
_LARGEST_COUNT = 2**31 - 1


def concrete(value: PyTree) -> np.ndarray | None:
    """The value as a NumPy array, or None where it is traced and so cannot be inspected."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int. It sets a shape, so it has to be known when compiling."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} is traced, but it sets a shape: make it a static argument.")
    # Other counts are upper limits, which may be as high as one likes.
    if name.startswith("num_") and isinstance(value, numbers.Real) and value > _LARGEST_COUNT:  # type: ignore[operator]
        raise ValueError(
            f"{name} = {value} is too large: no memory holds that many, and they are numbered by "
            f"32-bit integers. Use at most {_LARGEST_COUNT:,}."
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def require_between(name: str, value: ArrayLike, low: float, high: float = np.inf) -> None:
    """Refuse NaN and anything outside the closed interval. A traced value passes."""
    known = concrete(value)
    if known is not None and not np.all((known >= low) & (known <= high)):
        allowed = f"at least {low}" if high == np.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, got {value!r}.")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`."""
    options = list(choices)
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def as_key(key: Key) -> Key:
    """One typed random key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise ValueError(
            f"key must be one JAX random key, such as jax.random.key(0), got {key!r}. "
            "For several keys, use jax.vmap or smcjax.batch."
        )
    return key


def as_partial(name: str, function: Callable[..., Any], signature: str) -> Partial:
    """A function as a pytree, so that new values of its bound arguments never recompile."""
    if not callable(function):
        raise ValueError(f"{name} must be a function {signature}, got {function!r}.")
    if not isinstance(function, Partial):  # what it closes over would be hidden in a `Partial`
        function = lift_tracers(function)  # type: ignore[assignment]
    if isinstance(function, Partial):
        return function
    # A callable pytree, such as a network, keeps its arrays as leaves.
    is_plain = jax.tree_util.all_leaves([function])
    return Partial(function) if is_plain else Partial(operator.call, function)


def as_function(name: str, function: Callable[..., Any], signature: str) -> Partial:
    """As `as_partial`, and a model's method keeps the model's parameters as leaves."""
    if inspect.ismethod(function) and not jax.tree_util.all_leaves([function.__self__]):
        return Partial(function.__func__, function.__self__)
    return as_partial(name, function, signature)


def as_log_weights(log_weights: ArrayLike) -> LogWeights:
    """One sample's log weights as a float array."""
    values = jnp.asarray(log_weights, float)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"log_weights must have shape (N,) with N >= 1, got {values.shape}. "
            "For several samples, use jax.vmap."
        )
    return values


def require_usable_weights(name: str, log_weights: jax.Array) -> None:
    """Refuse weights that are known to have no positive, finite sum."""
    known = concrete(log_weights)
    if known is not None and not np.isfinite(known.max()):
        raise ValueError(
            f"The largest of {name} is {known.max()}: at least one weight must be positive, "
            "and none NaN or infinite."
        )


def as_series(y: Series) -> tuple[Series, int]:
    """The observations as a pytree of arrays with time first, and their number T.

    Lists and pandas objects become arrays, with None and NA as NaN. Tuples and dicts of series
    keep their structure. The rows keep their order, whatever their labels.
    """
    series, _, length = split_series(y, keeps_remainder=False, ordered=True)
    return series, length


def split_series(
    y: Series, keeps_remainder: bool, ordered: bool = False
) -> tuple[Series, Series | None, int]:
    """As `as_series`, and between the two what rounding to float32 took from y, if that matters.

    A caller that does not keep the remainder is warned where it is large. The rows of pandas
    objects are put in the order of time, unless the caller says that they are `ordered`.
    """
    _refuse_panel(y)
    y = y if ordered else in_time_order(y).y
    if isinstance(y, tuple) and all(isinstance(item, numbers.Number) for item in y):
        y = list(y)
    exact = jax.tree.map(_as_numbers, y, is_leaf=_is_list)
    series = jax.tree.map(lambda leaf: jnp.asarray(_finite(leaf)), exact)
    leaves = jax.tree.leaves(series)
    if not leaves or any(leaf.ndim == 0 for leaf in leaves):
        raise ValueError(f"y must be a series with time as its first axis, got {y!r}.")
    lengths = sorted({leaf.shape[0] for leaf in leaves})
    if len(lengths) > 1:
        raise ValueError(f"The parts of y differ in length ({lengths}): pad them with NaN.")
    if lengths[0] == 0:
        raise ValueError("y is empty (T = 0): pass at least one observation.")
    shares = [share for leaf in jax.tree.leaves(exact) for share in _shares_rounded_off(leaf)]
    lost = max((share for share in shares if share is not None), default=0.0)
    if keeps_remainder and (lost > _NEGLIGIBLE_ROUNDING or None in shares):
        return series, jax.tree.map(_remainder, exact), lengths[0]
    if lost > _TOLERABLE_ROUNDING:
        warn_caller(
            RunWarning(
                f"y is too far from zero for float32: rounding changes it by {lost:.0%} of its "
                f"typical step. Subtract a constant from it, or {USE_FLOAT64}."
            )
        )
    return series, None, lengths[0]


def as_observation(y: Any) -> PyTree:
    """A pytree of arrays that hold only finite numbers and NaN."""
    return jax.tree.map(jnp.asarray, checked_observation(y))


def checked_observation(y: PyTree) -> PyTree:
    """As `as_observation`, but left on the host, from where a compiled call takes it faster."""
    if isinstance(y, float) and not abs(y) > _SURELY_FINITE:
        return np.float64(y)
    _refuse_panel(y)
    is_array = isinstance(y, jax.Array) and not isinstance(y, jax.core.Tracer)
    if is_array and not np.count_nonzero(np.isinf(np.asarray(y))):
        return y
    return jax.tree.map(lambda leaf: _finite(_as_numbers(leaf)), y, is_leaf=_is_list)


def rounded_off(y: PyTree) -> PyTree:
    """What storing one observation takes from it, in the shape of `checked_observation(y)`."""
    if isinstance(y, float):
        return np.float64(0 if jax.config.jax_enable_x64 or y != y else y - float(np.float32(y)))  # type: ignore[attr-defined]
    return jax.tree.map(lambda leaf: _remainder(_as_numbers(leaf)), y, is_leaf=_is_list)


def _refuse_panel(y: object) -> None:
    if getattr(y, "is_panel", False) is True:
        raise ValueError(
            "A panel goes to log_likelihood, fit, pmmh or particle_gibbs. Run this on one of its "
            "series."
        )


def _is_list(node: object) -> bool:
    return isinstance(node, list)


def _as_numbers(values: Any) -> np.ndarray | jax.Array:
    if isinstance(values, jax.Array):
        return values
    if hasattr(values, "columns"):
        for name in values.select_dtypes(["datetime", "datetimetz"]).columns:
            raise ValueError(
                f"The column {name!r} of y holds dates. Make it the index, with "
                f".set_index({name!r})."
            )
    if hasattr(values, "isna") and np.any(values.isna()):
        values = values.to_numpy(dtype=object, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    try:
        known = concrete(values)
        if known is None:
            return jnp.asarray(values)
        return known.astype(float) if known.dtype.kind in "OUS" else known
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y must be a rectangular array of numbers: {error}. Several series of different "
            "lengths go to log_likelihood, fit or pmmh as smcjax.panel([y1, y2, ...])."
        ) from None


def _stored(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)


def _finite(values: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    if isinstance(values, jax.core.Tracer):
        return values
    known = np.asarray(values)
    stored = _stored(known)
    unusable = np.isinf(stored) if stored.dtype.kind in "fc" else stored != known
    if unusable.any():
        position = tuple(np.argwhere(unusable)[0])
        where = f"y[{', '.join(map(str, position))}]" if position else "y"
        raise ValueError(
            f"{where} is {known[position]}, which is not a finite {stored.dtype}. "
            "Rescale it, or use NaN to mark it as missing."
        )
    return values if isinstance(values, jax.Array) else stored


def _remainder(values: np.ndarray | jax.Array) -> np.ndarray:
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return np.zeros(values.shape)
    return np.nan_to_num(values - _stored(values))


def _shares_rounded_off(values: np.ndarray | jax.Array) -> list[float | None]:
    """For each column that is rounded, the size of its errors over that of its steps.

    It is None for a column that is too short or too flat to show its steps.
    """
    if not isinstance(values, np.ndarray) or not (remainder := _remainder(values)).any():
        return []
    seen, shares = ~np.isnan(values), []
    columns = zip(*(a.reshape(len(a), -1).T for a in (values, remainder, seen)), strict=True)
    for column, errors, rows in columns:
        if errors[rows].any():
            error = np.abs(errors[rows]).mean()
            step = np.abs(np.diff(column[rows])).mean() if rows.sum() > 1 else 0.0
            # Steps that are themselves float64 rounding, as in a constant column, are no variation.
            shares.append(error / step if step > 1e-6 * error else None)
    return shares
