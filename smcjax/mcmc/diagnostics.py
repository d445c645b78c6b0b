"""How well chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Every function takes draws of shape (chains, samples, ...) and runs on the host, in float64. The
answer is NaN for a quantity that is constant or not finite, and for fewer than 4 samples. Under a
trace, as inside `batch`, the draws reach the host by a callback.
"""

import functools
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.compiling import is_traced

_MIN_SAMPLES = 4
_VALUES_PER_CHUNK = 2**21
# Importing SciPy takes longer than so many quantiles one at a time.
_MOST_WITHOUT_SCIPY = 2**13


def effective_draws(draws: ArrayLike) -> np.ndarray:
    """The bulk effective sample size: that of the normal scores of split chains, shape (...).

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(3500 < effective_draws(draws) < 4500)
    True
    """
    return _per_quantity(lambda chains: _effective_size(_normal_scores(_split(chains))), draws)


def r_hat(draws: ArrayLike) -> np.ndarray:
    """Rank-normalised split R-hat, the worse of location and spread. It is 1 for mixed chains.

    >>> draws = np.random.default_rng(0).normal(size=(2, 1000))
    >>> bool(r_hat(draws) < 1.01), bool(r_hat(draws + np.array([[0], [1]])) < 1.01)
    (True, False)
    """
    return _per_quantity(
        lambda chains: _r_hat(_split(chains), _normal_scores(_split(chains))), draws
    )


def r_hat_and_effective_draws(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, for a few varying quantities (chains, samples, n), at the cost of one ranking less."""
    if draws.shape[1] < _MIN_SAMPLES:
        return np.full(draws.shape[-1], np.nan), np.full(draws.shape[-1], np.nan)
    halves = _split(np.moveaxis(draws, -1, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = _normal_scores(halves)
        return _r_hat(halves, scores), _effective_size(scores)


def inefficiency(draws: ArrayLike) -> np.ndarray:
    """1 + 2 Σ ρ(lag): how many draws estimate the mean as well as one independent draw.

    The sum stops where noise takes over (Geyer's initial monotone sequence).

    >>> repeated = np.random.default_rng(0).normal(size=(4, 2000)).repeat(5, axis=1)
    >>> round(float(inefficiency(repeated)))
    5
    """

    def draws_per_effective_draw(chains: np.ndarray) -> np.ndarray:
        halves = _split(chains)
        return halves[0].size / _effective_size(halves)

    return _per_quantity(draws_per_effective_draw, draws)


def standard_error(draws: ArrayLike) -> np.ndarray:
    """The Monte Carlo standard error of the mean of all draws.

    >>> round(float(standard_error(np.random.default_rng(0).normal(size=(4, 2500)))), 2)
    0.01
    """
    return _per_quantity(
        lambda chains: chains.std(axis=(1, 2), ddof=1) / np.sqrt(_effective_size(_split(chains))),
        draws,
    )


def _as_draws(draws: ArrayLike) -> np.ndarray:
    values = np.asarray(draws)
    if values.ndim < 2:
        raise ValueError(
            f"draws must have shape (chains, samples, ...), got {values.shape}. "
            "For one chain, pass draws[None]."
        )
    return values


def _per_quantity(statistic: Callable[[np.ndarray], np.ndarray], draws: ArrayLike) -> np.ndarray:
    """Apply `statistic` to (quantities, chains, samples) arrays, a bounded amount at a time."""
    if is_traced(draws):  # as inside `batch`, where the host then takes each member's draws
        traced = jnp.asarray(draws)
        _as_draws(np.broadcast_to(0, traced.shape))
        like = jax.ShapeDtypeStruct(traced.shape[2:], jax.dtypes.canonicalize_dtype(float))

        def on_host(known: np.ndarray) -> np.ndarray:
            return _per_quantity(statistic, known).astype(like.dtype)

        return jax.pure_callback(on_host, like, lax.stop_gradient(traced), vmap_method="sequential")
    values = _as_draws(draws)
    num_chains, num_samples, *shape = values.shape
    result = np.full(int(np.prod(shape)), np.nan)
    if num_samples >= _MIN_SAMPLES:
        quantities = np.moveaxis(values.reshape(num_chains, num_samples, result.size), -1, 0)
        chunk = max(1, _VALUES_PER_CHUNK // (num_chains * num_samples))
        for start in range(0, result.size, chunk):
            chains = np.ascontiguousarray(quantities[start : start + chunk], dtype=float)
            with np.errstate(divide="ignore", invalid="ignore"):
                usable = np.isfinite(chains).all(axis=(1, 2)) & (np.ptp(chains, axis=(1, 2)) > 0)
                if usable.any():
                    result[start : start + chunk][usable] = statistic(chains[usable])
    return result.reshape(shape)


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    values = chains.reshape(len(chains), -1)
    size, order = values.shape[1], np.argsort(values, axis=1)
    rises = np.diff(np.take_along_axis(values, order, axis=1), axis=1) > 0
    # Tied values share the mean of their first and last places.
    places, edge = np.arange(size), np.ones((len(values), 1), bool)
    first = np.maximum.accumulate(np.where(np.hstack([edge, rises]), places, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.hstack([rises, edge]), places, size)[:, ::-1], axis=1)
    table, scores = _scores_of_ranks(size), np.empty(values.shape)
    np.put_along_axis(scores, order, table[first + last[:, ::-1]], axis=1)
    return scores.reshape(chains.shape)


@functools.lru_cache(maxsize=2)
def _scores_of_ranks(size: int) -> np.ndarray:
    """The normal quantile of each whole and half rank among so many draws."""
    levels = (np.arange(2 * size - 1) / 2 + 0.625) / (size + 0.25)
    if len(levels) <= _MOST_WITHOUT_SCIPY:
        return np.array(list(map(statistics.NormalDist().inv_cdf, levels.tolist())))
    from scipy.special import ndtri

    return ndtri(levels)


def _r_hat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_scale_reduction(scores), _scale_reduction(_normal_scores(folded)))


def _autocovariance(chains: np.ndarray) -> np.ndarray:
    length = chains.shape[-1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(chains - chains.mean(axis=-1, keepdims=True), padded)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, padded)[..., :length] / length


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that counts their disagreement too."""
    length = chains.shape[-1]
    within = chains.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (length - 1) / length + chains.mean(axis=-1).var(axis=-1, ddof=1)


def _scale_reduction(chains: np.ndarray) -> np.ndarray:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: np.ndarray) -> np.ndarray:
    within, total = _variances(chains)
    correlation = 1 - (within[:, None] - _autocovariance(chains).mean(axis=1)) / total[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, :-1:2] + correlation[:, 1::2]
    monotone = np.minimum.accumulate(np.maximum(pairs, 0), axis=1)
    size = chains[0].size
    # The floor keeps an antithetic chain from claiming an unbounded size.
    return size / np.maximum(2 * monotone.sum(axis=1) - 1, 1 / np.log10(size))
