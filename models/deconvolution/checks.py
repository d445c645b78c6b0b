"""Checks of the deconvolution model's arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.models._checks import known, require


def as_samples(model: Any, y: Any) -> jax.Array:
    """Check the model and a series for it, and return the series in the model's type."""
    y = y.to_numpy() if hasattr(y, "to_numpy") else y
    _shape("y", y)
    require("y", y, lambda samples: ~np.isinf(samples), "finite, or NaN where missing")
    model.validate(jnp.asarray(y))
    return jnp.asarray(y, model.dtype)


def require_start(model: Any, start: Any) -> None:
    """Refuse streams that were made for a model of other sizes."""
    own = jax.tree.map(lambda leaf: leaf.shape, jax.eval_shape(model.init, jax.random.key(0)))
    given = jax.tree.map(lambda leaf: jnp.shape(leaf)[1:], getattr(start, "particles", None))
    if given != own:
        raise ValueError(
            "start must come from gibbs_start with the same model: its order, delay and unknown "
            f"parts set a stream's shapes, {own}, but got {given}."
        )


def _shape(name: str, value: Any) -> tuple[int, ...]:
    try:
        return jnp.shape(jnp.asarray(value)) if known(value) is None else np.isnan(value).shape
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, got {value!r}.") from None


def require_shape(name: str, value: Any, *allowed: tuple[int, ...]) -> None:
    """Refuse anything but numbers in one of the allowed shapes."""
    if (shape := _shape(name, value)) not in allowed:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, allowed))}, got {shape}.")


def require_alphabet(alphabet: Any) -> None:
    """Refuse anything but two or more finite values that differ in the working precision."""
    shape = _shape("alphabet", alphabet)
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(f"alphabet must be a flat list of at least 2 values, got {alphabet!r}.")
    require("alphabet", alphabet, np.isfinite, "finite")
    stored = jax.dtypes.canonicalize_dtype(complex)
    require(
        "alphabet",
        alphabet,
        lambda values: len(np.unique(values.astype(stored))) == len(values),
        "free of repeats (to favour a value, use probabilities)",
    )


def require_channel_prior(mean: Any, covariance: Any, taps: int) -> None:
    """Refuse a mean or covariance of the wrong size, or a covariance that is none."""
    require_shape("channel_mean", mean, (), (taps,))
    require("channel_mean", mean, np.isfinite, "finite")
    require_shape("channel_covariance", covariance, (), (taps,), (taps, taps))
    require("channel_covariance", covariance, np.isfinite, "finite")
    require("channel_covariance", covariance, _is_covariance, "at least 0, or positive definite")


def require_probabilities(probabilities: Any, size: int) -> None:
    """Refuse anything but a law on the alphabet, or a transition matrix."""
    require_shape("probabilities", probabilities, (size,), (size, size))
    require("probabilities", probabilities, _are_laws, "at least 0, with row sums 1")


def _is_covariance(value: np.ndarray) -> Any:
    if value.ndim < 2:
        return (value.imag == 0) & (value.real >= 0)
    hermitian = np.allclose(value, value.conj().T, atol=1e-5 * np.abs(value).max())
    return hermitian and np.linalg.eigvalsh(value).min() > 0


def _are_laws(rows: np.ndarray) -> Any:
    return np.isrealobj(rows) and (rows >= 0).all() and np.allclose(rows.sum(-1), 1, atol=1e-5)
