"""Checks of the deconvolution model's arguments."""

import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax.models._checks import Numbers, known, oldest_first, require

if TYPE_CHECKING:
    from smcjax.models.deconvolution.model import BlindDeconvolution

# The noise's standard deviation has to span this many floats at the size of the samples.
_FINEST_NOISE = 20
# Samples may have this many times the power that the prior gives the largest symbol.
_LOUDEST = 4


def as_samples(model: "BlindDeconvolution", y: Numbers) -> jax.Array:
    """Check the model and a series for it, and return the series in the model's type."""
    y = oldest_first(y)
    if hasattr(y, "isna"):
        y = list(y.to_numpy(dtype=object, na_value=np.nan))
    if isinstance(y, list | tuple):
        y = [np.nan if sample is None else sample for sample in y]
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y * 1.0, np.nan)
    _shape("y", y)
    largest = np.finfo(model.dtype).max
    require("y", y, lambda y: ~(abs(y) > largest), f"finite in {model.dtype}, or NaN where missing")
    model.validate(jnp.asarray(y))
    return jnp.asarray(y, model.dtype)


def warn_of_scales(model: "BlindDeconvolution", y: jax.Array) -> None:
    """Warn of samples that are too large for the prior of the taps, or for the precision."""
    parts = y, model.alphabet, model.channel_mean, model.channel_covariance, model.noise_variance
    arrays = [array for part in parts if (array := known(part)) is not None]
    if len(arrays) < len(parts) or np.isnan(arrays[0]).all():
        return
    samples, levels, mean, covariance, noise = (np.abs(array).astype(float) for array in arrays)
    variances = np.diag(covariance) if covariance.ndim == 2 else covariance
    reach = np.broadcast_to(mean, model.order + 1).sum() ** 2
    reach += np.broadcast_to(variances, model.order + 1).sum()
    ratio = np.nanmean(samples**2) / (reach * levels.max() ** 2 + noise)
    if ratio > _LOUDEST:
        _warn(
            f"y has {ratio:.3g} times the power that the prior of the taps allows for, so the "
            "decisions may be wrong. Rescale y, or raise channel_covariance to the square of the "
            "largest tap that you expect."
        )
    if np.sqrt(noise) < _FINEST_NOISE * np.finfo(model.dtype).eps * np.nanmax(samples):
        _warn(
            f"A noise of standard deviation {np.sqrt(noise):.3g} is lost in the rounding of "
            f"samples up to {np.nanmax(samples):.3g} in {model.dtype}, so the likelihood and the "
            "probabilities may be wrong. Enable float64, or raise noise_variance."
        )


def require_start(model: "BlindDeconvolution", start: object) -> None:
    """Refuse streams that were made for a model of other sizes."""
    own = jax.tree.map(lambda leaf: leaf.shape, jax.eval_shape(model.init, jax.random.key(0)))
    given = jax.tree.map(lambda leaf: jnp.shape(leaf)[1:], getattr(start, "particles", None))
    if given != own:
        raise ValueError(
            "start must come from gibbs_start with the same model: its order, delay and unknown "
            f"parts set a stream's shapes, {own}, but got {given}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, smcjax.RunWarning, stacklevel=3)


def _shape(name: str, value: Numbers) -> tuple[int, ...]:
    try:
        return (
            jnp.shape(jnp.asarray(value))
            if known(value) is None
            else np.isnan(np.asarray(value)).shape
        )
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, got {value!r}.") from None


def require_shape(name: str, value: Numbers, *allowed: tuple[int, ...]) -> None:
    """Refuse anything but numbers in one of the allowed shapes."""
    if (shape := _shape(name, value)) not in allowed:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, allowed))}, got {shape}.")


def require_alphabet(alphabet: Numbers) -> None:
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


def require_channel_prior(mean: Numbers, covariance: Numbers, taps: int) -> None:
    """Refuse a mean or covariance of the wrong size, or a covariance that is none."""
    require_shape("channel_mean", mean, (), (taps,))
    require("channel_mean", mean, np.isfinite, "finite")
    require_shape("channel_covariance", covariance, (), (taps,), (taps, taps))
    require("channel_covariance", covariance, np.isfinite, "finite")
    require("channel_covariance", covariance, _is_covariance, "at least 0, or positive definite")


def require_probabilities(probabilities: Numbers, size: int) -> None:
    """Refuse anything but a law on the alphabet, or a transition matrix."""
    require_shape("probabilities", probabilities, (size,), (size, size))
    require("probabilities", probabilities, _are_laws, "at least 0, with row sums 1")


def _is_covariance(value: np.ndarray) -> np.ndarray | bool:
    if value.ndim < 2:
        return (value.imag == 0) & (value.real >= 0)
    hermitian = np.allclose(value, value.conj().T, atol=1e-5 * np.abs(value).max())
    return hermitian and bool(np.linalg.eigvalsh(value).min() > 0)


def _are_laws(rows: np.ndarray) -> np.ndarray | bool:
    return np.isrealobj(rows) and bool(rows.min() >= 0) and np.allclose(rows.sum(-1), 1, atol=1e-5)
