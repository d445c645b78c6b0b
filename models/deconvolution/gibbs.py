"""The Gibbs start of Liu and Chen (1995): streams for the first samples, drawn by MCMC."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from smcjax.linalg import dot
from smcjax.models._checks import Numbers, require_whole
from smcjax.models._printing import summarised
from smcjax.models.deconvolution.channel import power
from smcjax.models.deconvolution.checks import as_samples
from smcjax.models.deconvolution.model import BlindDeconvolution, Hypothesis


@summarised
class GibbsStart(NamedTuple):
    """Equally weighted streams, which any `start=` accepts, and their symbols, shape (seen, N)."""

    particles: Hypothesis
    log_weights: jax.Array
    seen: jax.Array
    paths: jax.Array


class _Chain(NamedTuple):
    path: jax.Array  # the positions in the alphabet of x[-q-1..n-1]
    noise_variance: jax.Array


def gibbs_start(
    key: jax.Array,
    model: BlindDeconvolution,
    y: Numbers,
    num_particles: int,
    *,
    num_chains: int = 10,
    num_warmup: int = 500,
    thin: int = 20,
    discard: int = 0,
) -> GibbsStart:
    """Draw streams from p(x | y) for the first samples `y`, with the Gibbs sampler.

    A sweep draws the taps, the noise variance if `model.noise_dof` makes it unknown, any unknown
    probabilities, and each symbol. Chains stick in local modes, and need not agree: the weights of
    the filter that follows choose among them. The defaults are those of Liu and Chen (1995).

    Args:
        key: A random key.
        model: The model.
        y: The first samples, say 50. NaN is missing.
        num_particles: The number of streams, shared evenly among the chains.
        num_chains: How many chains start, each from random symbols.
        num_warmup: How many sweeps to drop. A known noise variance is lowered to its value from
            the power of y over the first half of them, or no chain would leave its start.
        thin: The sweeps from one kept draw to the next.
        discard: How many of the last symbols to drop, since few samples bear on them. The filter
            then takes in their samples a second time, so only 0 leaves it exact.

    Returns:
        Streams that have seen `len(y) - discard` samples.

    >>> model = BlindDeconvolution(alphabet=[0, 1, 3], order=1, noise_variance=1.0, noise_dof=1.0)
    >>> y = [1.0, 3.5, 1.6, 0.1, 2.9, 2.5]
    >>> gibbs_start(jax.random.key(0), model, y, 20, num_warmup=50).paths.shape
    (6, 20)
    """
    y = as_samples(model, y)
    counts = {"num_particles": num_particles, "num_chains": num_chains, "thin": thin}
    for name, value in counts.items():
        require_whole(name, value, 1)
    require_whole("num_warmup", num_warmup, 0)
    require_whole("discard", discard, 0)
    if discard >= len(y):
        raise ValueError(f"y has {len(y)} samples, but needs more than discard = {discard}.")
    chains = min(num_chains, num_particles)
    return _run(key, model, y, int(num_warmup), int(thin), num_particles, chains, len(y) - discard)


@functools.partial(jax.jit, static_argnames=("num_warmup", "thin", "count", "num_chains", "seen"))
def _run(
    key: jax.Array,
    model: BlindDeconvolution,
    y: jax.Array,
    num_warmup: int,
    thin: int,
    count: int,
    num_chains: int,
    seen: int,
) -> GibbsStart:
    hottest = jnp.maximum(jnp.nan_to_num(jnp.nanmean(power(y))), model.noise_variance)

    def run_chain(key: jax.Array) -> _Chain:
        start_key, key = jax.random.split(key)

        def sweep(i: jax.Array, chain: _Chain) -> _Chain:
            if model.noise_dof is None:
                progress = jnp.asarray(i + 1, float) / max(num_warmup, 1)
                heat = jnp.maximum(1 - 2 * progress, 0)
                cooled = model.noise_variance * (hottest / model.noise_variance) ** heat
                chain = chain._replace(noise_variance=cooled)
            return _sweep(jax.random.fold_in(key, i), model, y, chain)

        def record(i: jax.Array, carry: tuple[_Chain, _Chain]) -> tuple[_Chain, _Chain]:
            # Every sweep writes, and the last to write a row is the one kept.
            chain, row = sweep(i, carry[0]), jnp.maximum(i - num_warmup, 0) // thin
            return chain, jax.tree.map(lambda rows, new: rows.at[row].set(new), carry[1], chain)

        first = _Chain(model.source.sample(start_key, len(y) + model.order + 1), hottest)
        num_draws = -(-count // num_chains)
        room = jax.tree.map(lambda leaf: lax.broadcast(leaf, (num_draws,)), first)
        return lax.fori_loop(0, num_warmup + num_draws * thin, record, (first, room))[1]

    def as_stream(draw: _Chain) -> tuple[Hypothesis, jax.Array]:
        before, later = jnp.split(draw.path, [model.order + 1])
        symbols = model.levels[later[:seen]]
        stream = model.begin(before, None if model.noise_dof is None else draw.noise_variance)
        stream, _ = lax.scan(
            lambda s, row: (model.absorb(s, *row), None), stream, (symbols, y[:seen])
        )
        return stream, symbols

    draws = jax.vmap(run_chain, out_axes=1)(jax.random.split(key, num_chains))
    draws = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], draws)
    streams, paths = jax.vmap(as_stream, out_axes=(0, 1))(draws)
    return GibbsStart(streams, jnp.full(count, -np.log(count), float), jnp.int32(seen), paths)


def _sweep(key: jax.Array, model: BlindDeconvolution, y: jax.Array, chain: _Chain) -> _Chain:
    tap_key, noise_key, law_key, symbol_key = jax.random.split(key, 4)
    path, noise_variance = chain
    design, target = _regression(model, path, y)
    taps = _sample_taps(tap_key, model, design, target, noise_variance)
    if model.noise_dof is not None:
        squares = jnp.sum(power(target - dot(design, taps)))
        noise_variance = model.sample_noise_variance(noise_key, squares, jnp.sum(~jnp.isnan(y)))
    log_law = model.source.sample_log_probabilities(law_key, path)

    # Symbols this far apart share no sample and no transition, so they are drawn together.
    stride = max(model.order + 1, 2)
    sites = jnp.arange(-(-len(path) // stride) * stride).reshape(-1, stride).T
    uniforms = jax.random.uniform(symbol_key, sites.shape)

    def redraw(path: jax.Array, group: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        sites, uniforms = group
        log_odds = _log_prior(log_law, path, sites)
        log_odds += _log_fit(model, y, taps, path, sites) / noise_variance
        sums = jnp.cumsum(jnp.exp(log_odds - jnp.max(log_odds, axis=1, keepdims=True)), axis=1)
        drawn = jnp.sum(sums[:, :-1] <= uniforms[:, None] * sums[:, -1:], axis=1)
        return path.at[sites].set(drawn.astype(path.dtype), mode="drop"), None

    return _Chain(lax.scan(redraw, path, (sites, uniforms))[0], noise_variance)


def _regression(
    model: BlindDeconvolution, path: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Rows (x[t], ..., x[t-q]) and their samples, both zero where the sample is missing."""
    places = np.arange(len(y))[:, None] + model.order + 1 - np.arange(model.order + 1)
    missing = jnp.isnan(y)
    return jnp.where(missing[:, None], 0, model.levels[path][places]), jnp.where(missing, 0, y)


def _sample_taps(
    key: jax.Array,
    model: BlindDeconvolution,
    design: jax.Array,
    target: jax.Array,
    noise_variance: jax.Array,
) -> jax.Array:
    """Draw h given the symbols, by QR: the normal equations would square the condition number."""
    prior, size = model.channel_prior, model.order + 1
    residual = target - dot(design, prior.mean)
    rows = jnp.column_stack([jnp.matmul(design, prior.root, precision="highest"), residual])
    rows /= jnp.sqrt(noise_variance).astype(model.dtype)
    stacked = jnp.concatenate([rows, jnp.eye(size, size + 1, dtype=model.dtype)])
    upper = jnp.linalg.qr(stacked, mode="r")[:size]
    noise = jax.random.normal(key, (size,), model.dtype)
    whitened = solve_triangular(upper[:, :size], upper[:, size] + noise)
    return prior.mean + dot(prior.root, whitened)


def _log_prior(log_law: jax.Array, path: jax.Array, sites: jax.Array) -> jax.Array:
    """The log odds of each value at each site, given its neighbours."""
    if log_law.ndim == 1:
        return log_law[None]
    before = jnp.where((sites > 0)[:, None], log_law[path.at[sites - 1].get(mode="clip")], 0)
    after = log_law.T[path.at[sites + 1].get(mode="clip")]
    return before + jnp.where((sites < len(path) - 1)[:, None], after, 0)


def _log_fit(
    model: BlindDeconvolution, y: jax.Array, taps: jax.Array, path: jax.Array, sites: jax.Array
) -> jax.Array:
    """The change in log likelihood, times the noise variance, from each value at each site."""
    design, target = _regression(model, path, y)
    times = sites[:, None] - (model.order + 1) + jnp.arange(model.order + 1)[None]

    def around(series: jax.Array) -> jax.Array:
        return series.at[times].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    pull = dot(around(target - dot(design, taps)), taps.conj())
    stiffness = dot(around(~jnp.isnan(y)).astype(float), power(taps))
    moves = model.levels[None] - model.levels[path.at[sites].get(mode="clip")][:, None]
    gain = 2 * (moves.conj() * pull[:, None]).real - power(moves) * stiffness[:, None]
    return model.dimensions / 2 * gain
