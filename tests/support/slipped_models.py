"""Models for `check_model` whose densities make a chosen slip.

The slip is a traced number, so each class compiles once for all of its slips.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import smcjax


class Slipping(smcjax.StateSpaceModel):
    SLIPS = ()

    @classmethod
    def making(cls, slip=None, **fields):
        return cls(slip=-1 if slip is None else cls.SLIPS.index(slip), **fields)

    def choose(self, right, **wrong):
        for name, value in wrong.items():
            right = jnp.where(self.slip == self.SLIPS.index(name), value, right)
        return right


@smcjax.pytree
class Scalar(Slipping):
    """An autoregression about `origin`, with a covariate, seen through noise that grows with it."""

    SLIPS = (
        "variance", "root", "sign", "swapped", "late", "constant", "first_variance",
        "noise_variance", "no_log_scale", "no_ratio", "inverse_ratio", "ratio_scale",
        "ratio_with_y", "nan",
    )  # fmt: skip
    slip: int
    sd: float = 0.8
    origin: float = 0.0
    push: jax.Array = tuple(np.sin(np.arange(12.0)))
    sharpness: float = 1.0

    def mean(self, x, t, phi=0.7):
        return self.origin + (phi * (x - self.origin) + self.sd * jnp.asarray(self.push)[t])

    def noise(self, x):
        return self.sd / self.sharpness * jnp.exp(0.3 * jnp.tanh((x - self.origin) / self.sd))

    def sample_initial(self, key):
        return self.origin + self.sd * jax.random.normal(key)

    def log_initial(self, x):
        return norm.logpdf(x, self.origin, self.choose(self.sd, first_variance=self.sd**2))

    def sample_transition(self, key, x, t):
        return self.mean(x, t) + self.sd * jax.random.normal(key)

    def log_transition(self, x_next, x, t):
        x_next, x = self.choose(x_next, swapped=x), self.choose(x, swapped=x_next)
        mean = self.mean(x, self.choose(t, late=t - 1), self.choose(0.7, sign=-0.7))
        sd = self.choose(self.sd, variance=self.sd**2, root=self.sd**0.5, nan=jnp.sqrt(-self.sd))
        return norm.logpdf(x_next, mean, sd) + self.choose(0.0, constant=jnp.log(sd))

    def sample_observation(self, key, x, t):
        return x + self.noise(x) * jax.random.normal(key)

    def log_observation(self, y, x, t):
        sd = self.choose(self.noise(x), noise_variance=self.noise(x) ** 2)
        return norm.logpdf(y, x, sd) + self.choose(0.0, no_log_scale=jnp.log(sd / self.sd))

    def propose(self, key, x, y, t):
        prior, gain = self.mean(x, t), 1 / (1 + self.sharpness**-2)
        mean, sd = prior + gain * (y - prior), 1.2 * self.sd * gain**0.5 / self.sharpness
        new = mean + sd * jax.random.normal(key)
        log_q = norm.logpdf(new, mean, self.choose(sd, ratio_scale=1.25 * sd))
        ratio = norm.logpdf(new, prior, self.sd) - log_q
        with_y = ratio + self.log_observation(y, new, t)
        return new, self.choose(ratio, no_ratio=0.0, inverse_ratio=-ratio, ratio_with_y=with_y)


@smcjax.pytree
class Mixed(Slipping):
    """A regime, a vector, a positive size, a count, a lag and a function of the size.

    It is seen by a count and a censored time with its flag. No density is -inf off its support.
    """

    SLIPS = (
        "variance", "jacobian", "rate", "stay", "mean_for_sum", "forgotten", "count_rate", "hazard",
    )  # fmt: skip
    slip: int
    SCALES = np.array([1e-3, 1.2, 500.0])

    def sample_initial(self, key):
        start = {"regime": 0, "v": jnp.zeros(3), "size": 1.0, "count": 3.0, "lag": 0.0, "root": 1.0}
        return self.sample_transition(key, start, 0)

    def sample_transition(self, key, x, t):
        keys = jax.random.split(key, 4)
        regime = jnp.where(jax.random.bernoulli(keys[0], 0.9), x["regime"], 1 - x["regime"])
        size = x["size"] ** 0.5 * jnp.exp(0.4 * jax.random.normal(keys[1]))
        return {
            "regime": regime,
            "v": 0.5 * x["v"] + self.SCALES * (regime + jax.random.normal(keys[2], (3,))),
            "size": size,
            "count": smcjax.random.poisson(keys[3], 2 + 0.5 * x["count"]),
            "lag": x["v"][1],
            "root": jnp.sqrt(size),
        }

    def log_transition(self, new, x, t):
        stay = self.choose(0.9, stay=0.85)
        scales = self.choose(self.SCALES, variance=self.SCALES ** np.array([1, 2, 1]))
        each = norm.logpdf(new["v"], 0.5 * x["v"] + self.SCALES * new["regime"], scales)
        log_size = jnp.log(new["size"])
        return (
            jnp.log(jnp.where(new["regime"] == x["regime"], stay, 1 - stay))
            + self.choose(each.sum(), mean_for_sum=each.mean(), forgotten=each[:2].sum())
            + norm.logpdf(log_size, 0.5 * jnp.log(x["size"]), 0.4)
            - self.choose(log_size, jacobian=0.0)
            + smcjax.stats.poisson_logpmf(new["count"], self.choose(2, rate=2.4) + 0.5 * x["count"])
        )

    def sample_observation(self, key, x, t):
        count_key, time_key = jax.random.split(key)
        time = jax.random.exponential(time_key) / x["size"]
        cases = smcjax.random.poisson(count_key, 300 * x["size"])
        return {"cases": cases, "time": jnp.minimum(time, 1.5), "ended": 1.0 * (time < 1.5)}

    def log_observation(self, y, x, t):
        hazard = self.choose(1.0, hazard=1.3) * x["size"]
        cases = smcjax.stats.poisson_logpmf(
            y["cases"], self.choose(300, count_rate=306) * x["size"]
        )
        return cases + y["ended"] * jnp.log(hazard) - hazard * y["time"]
