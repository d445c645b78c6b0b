"""The dynamic system of Liu and Chen (1995), with the channel integrated out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

import smcjax
from smcjax.models._checks import (
    Numbers,
    Real,
    require,
    require_positive,
    require_scalar_series,
    require_whole,
)
from smcjax.models.deconvolution.channel import Channel, power
from smcjax.models.deconvolution.checks import (
    require_alphabet,
    require_channel_prior,
    require_probabilities,
    require_shape,
    warn_of_scales,
)
from smcjax.models.deconvolution.source import Source, pick, running_sums, stored


class Hypothesis(NamedTuple):
    """A stream: the latest symbols of one imputed sequence, and what the sequence implies.

    Attributes:
        symbols: x[t], x[t-1], ..., as far back as the order and the delay need.
        channel: The law of the taps, given the sequence and y[0..t].
        counts: How often each symbol or transition occurred; None if their law is known.
        noise_variance: The stream's own draw; None if it is known.
    """

    symbols: jax.Array
    channel: Channel
    counts: jax.Array | None
    noise_variance: jax.Array | None


class Transmission(NamedTuple):
    """The symbols x[0..T-1] that were sent, and the observations y[0..T-1]."""

    symbols: jax.Array
    observations: jax.Array


@smcjax.pytree
class BlindDeconvolution(smcjax.DynamicSystem):
    """y[t] = h[0] x[t] + ... + h[q] x[t-q] + noise, with discrete x and unknown Gaussian taps h.

    A stream is a `Hypothesis`. It draws x[t] from its exact conditional law given y[t], and is
    weighed by p(y[t] | x[..t-1], y[..t-1]), which is known before the draw. A step costs
    O(K + q²). If the alphabet or the channel's prior is complex, the taps and the noise are
    circular complex Gaussians, whose variance is E|z|². NaN in y is a lost sample.

    Attributes:
        alphabet: The K distinct values of a symbol.
        order: q, one less than the number of taps.
        noise_variance: The variance of the white Gaussian noise.
        channel_mean: The taps' prior mean: a number, or shape (q + 1,).
        channel_covariance: Their prior variance, a number or shape (q + 1,), in which 0 means a
            known tap; or a positive definite matrix.
        probabilities: Of the symbols, shape (K,); equal by default. Shape (K, K) makes them a
            Markov chain with a row for each previous symbol, which is uniform at x[-q-1].
        concentration: If given, the probabilities, or each row of them, are unknown, with the
            prior Dirichlet(concentration · probabilities).
        noise_dof: If given, the noise variance is unknown, with the prior
            InverseGamma(noise_dof / 2, noise_dof · noise_variance / 2). Each stream keeps one
            draw of it for good, so take the streams from `gibbs_start`.
        delay: How many more samples a real-time decision waits for; q + 1 by default.

    >>> model = BlindDeconvolution(alphabet=[0, 1, 3], order=2, noise_variance=0.09)
    >>> sent, y = model.simulate(jax.random.key(0), [1.0, 0.8, -0.4], 20)
    >>> smcjax.particle_filter(jax.random.key(1), model, y, 100).particles.channel.mean.shape
    (100, 3)
    """

    alphabet: Numbers
    order: int = smcjax.static()
    noise_variance: Real
    channel_mean: Numbers = 0.0
    channel_covariance: Numbers = 1000.0
    probabilities: Numbers | None = None
    concentration: Real | None = None
    noise_dof: Real | None = None
    delay: int | None = smcjax.static(default=None)

    @property
    def lag(self) -> int:
        """The delay, with its default filled in."""
        return self.order + 1 if self.delay is None else self.delay

    @property
    def dtype(self) -> np.dtype:
        """The type of symbols, taps and observations: real or complex."""
        parts = jax.tree.leaves([self.alphabet, self.channel_mean, self.channel_covariance])
        return jax.dtypes.canonicalize_dtype(complex if any(map(np.iscomplexobj, parts)) else float)

    @property
    def dimensions(self) -> int:
        """How many real numbers a sample holds."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def levels(self) -> jax.Array:
        """The alphabet as an array of `dtype`."""
        return jnp.asarray(self.alphabet, self.dtype)

    @property
    def source(self) -> Source:
        """The law of the symbols."""
        size = len(self.levels)
        given = jnp.full(size, 1 / size) if self.probabilities is None else self.probabilities
        total = None if self.concentration is None else jnp.asarray(self.concentration, float)
        return Source(jnp.asarray(given, float), total)

    @property
    def channel_prior(self) -> Channel:
        """The law of the taps before any data."""
        mean = jnp.broadcast_to(jnp.asarray(self.channel_mean, self.dtype), (self.order + 1,))
        return Channel.of(mean, jnp.asarray(self.channel_covariance, self.dtype))

    def validate(self, y: jax.Array | None) -> None:
        require_whole("order", self.order, 0)
        require_whole("delay", self.lag, 0)
        require_alphabet(self.alphabet)
        for name in ("noise_variance", "concentration", "noise_dof"):
            if (value := getattr(self, name)) is not None or name == "noise_variance":
                require_shape(name, value, ())
                require(name, value, np.isrealobj, "real")
                require_positive(name, value)
        require_channel_prior(self.channel_mean, self.channel_covariance, self.order + 1)
        if self.probabilities is not None:
            require_probabilities(self.probabilities, len(self.levels))
        require_scalar_series(self, y)
        if y is not None:
            self._as_sample(y)
            warn_of_scales(self, y)

    def init(self, key: jax.Array) -> Hypothesis:
        noise_variance = None
        if self.noise_dof is not None:
            key, noise_key = jax.random.split(key)
            noise_variance = self.sample_noise_variance(noise_key, 0, 0)
        return self.begin(self._sample_presignal(key), noise_variance)

    def log_look_ahead(self, y: jax.Array, stream: Hypothesis, t: jax.Array) -> jax.Array:
        return self._weigh_candidates(stream, y)[1]

    def extend(self, key: jax.Array, stream: Hypothesis, y: jax.Array, t: jax.Array) -> smcjax.Step:
        odds, log_weight = self._weigh_candidates(stream, y)
        uniform, sums = jax.random.uniform(key), running_sums(odds)
        symbol = stored(pick(uniform, sums, self.levels), sums[-1])
        # A discrete draw has no derivative, so its score has to enter through the weight.
        score = _derivative_of_log(pick(uniform, sums, odds) / sums[-1])
        return smcjax.Step(self.absorb(stream, symbol, y), log_weight + score)

    def begin(self, path: jax.Array, noise_variance: jax.Array | None) -> Hypothesis:
        """The stream before y[0], from the positions in the alphabet of x[-q-1..-1]."""
        symbols = jnp.pad(self.levels[path[::-1]], (0, max(self.lag - self.order, 0)), "edge")
        return Hypothesis(symbols, self.channel_prior, self.source.count_path(path), noise_variance)

    def absorb(self, stream: Hypothesis, symbol: jax.Array, y: jax.Array) -> Hypothesis:
        """The stream after y[t], given that x[t] is `symbol`."""
        symbols = jnp.append(symbol, stream.symbols[:-1])
        return stream._replace(
            symbols=symbols,
            channel=stream.channel.update(symbols, self._as_sample(y), self._noise(stream)),
            counts=self.source.tally(
                stream.counts, *map(self.position, (stream.symbols[0], symbol))
            ),
        )

    def sample_noise_variance(
        self, key: jax.Array, squares: ArrayLike, count: ArrayLike
    ) -> jax.Array:
        """Draw an unknown noise variance, given `count` residuals with Σ |r|² = `squares`."""
        assert self.noise_dof is not None
        shape = (self.noise_dof + self.dimensions * jnp.asarray(count, float)) / 2
        scale = (self.noise_dof * self.noise_variance + self.dimensions * squares) / 2
        # A vague prior draws beyond any float; such a stream has no weight either way.
        kind = jnp.finfo(self.dtype)
        draw = jnp.maximum(smcjax.random.gamma(key, shape), math.sqrt(kind.tiny))
        return jnp.minimum(scale / draw, float(kind.max) / 1e5)

    def simulate(self, key: jax.Array, channel: Numbers, num_steps: int) -> Transmission:
        """Send random symbols through the taps `channel`, with noise of `noise_variance`."""
        self.validate(None)
        require_whole("num_steps", num_steps, 1)
        require_shape("channel", channel, (self.order + 1,))
        require("channel", channel, np.isfinite, "finite")
        taps = self._as_sample(jnp.asarray(channel), "channel")
        symbol_key, noise_key = jax.random.split(key)
        symbols = self.levels[self.source.sample(symbol_key, num_steps + self.order + 1)]
        noise = jax.random.normal(noise_key, (num_steps,), self.dtype)
        blurred = jnp.convolve(symbols[1:], taps, "valid", precision="highest")
        y = blurred + jnp.sqrt(jnp.asarray(self.noise_variance, self.dtype)) * noise
        return Transmission(symbols[self.order + 1 :], y)

    def position(self, symbol: jax.Array) -> jax.Array:
        """The index of the nearest value of the alphabet, for each entry."""
        levels = jnp.expand_dims(self.levels, range(symbol.ndim))
        return lax.argmin(power(levels - symbol[..., None]), symbol.ndim, jnp.int32)

    def _sample_presignal(self, key: jax.Array) -> jax.Array:
        """Draw x[-q-1..-1]. Rejection control does so at every step, so equal odds go fast."""
        size, length = len(self.levels), self.order + 1
        if self.probabilities is not None or self.concentration is not None or size**length > 2**16:
            return self.source.sample(key, length)
        # The digits of one word. Outside a loop, a CPU would draw it anew for each digit.
        once = jnp.where(jnp.isnan(self.noise_variance), 0, 1)

        def draw(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return jax.random.clone(carry[0]), jax.random.bits(carry[0], (), "uint32")

        _, word = smcjax.by_platform(
            (key, jnp.uint32(0)),
            cpu=lambda carry: lax.fori_loop(0, once, draw, carry),
            gpu=lambda carry: draw(once, carry),
        )
        return (word // size ** np.arange(length, dtype=np.uint32) % size).astype(jnp.int32)

    def _weigh_candidates(self, stream: Hypothesis, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The odds of each value of x[t] given y[t], and log p(y[t] | the stream)."""
        y, missing = self._as_sample(y), jnp.isnan(y)
        # A missing sample becomes a zero that x[t] has no bearing on.
        gate = jnp.where(missing, 0, 1).astype(self.dtype)
        means, variances = stream.channel.predict(
            gate * self.levels, stream.symbols, self._noise(stream)
        )
        prior = self.source.predict(stream.counts, self.position(stream.symbols[0]))
        half = self.dimensions / 2
        misfit = half * power(jnp.where(missing, 0, y) - means) / variances
        misfit = misfit + jnp.where(prior > 0, 0.0, jnp.inf)
        least = lax.stop_gradient(jnp.min(misfit))
        heights = lax.rsqrt(variances) if half < 1 else 1 / variances
        odds = prior * heights * jnp.exp(least - misfit)
        log_weight = jnp.log(running_sums(odds)[-1]) - least - half * math.log(math.pi / half)
        return odds, jnp.where(missing, 0.0, log_weight)

    def _noise(self, stream: Hypothesis) -> jax.Array:
        if stream.noise_variance is not None:
            return stream.noise_variance
        # A traced value escapes `validate`, and the channel's spread would hide its sign.
        return jnp.where(self.noise_variance > 0, jnp.asarray(self.noise_variance, float), jnp.nan)

    def _as_sample(self, values: jax.Array, name: str = "y") -> jax.Array:
        if jnp.iscomplexobj(values) and self.dimensions == 1:
            raise ValueError(
                f"{name} is complex, but the alphabet is real. For real symbols sent through a "
                "complex channel, pass alphabet=numpy.asarray(alphabet, complex)."
            )
        return jnp.asarray(values, self.dtype)


@jax.custom_jvp
def _derivative_of_log(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of log(value). It costs nothing unless differentiated."""
    return jnp.zeros_like(value)


_derivative_of_log.defjvps(lambda tangent, _output, value: tangent / value)
