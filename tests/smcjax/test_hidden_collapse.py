"""Too few distinct particles or ancestors are a collapse, whatever the ESS; nothing else is."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_unbiased
from scipy import stats
from toy_models import repeat

import smcjax

KEY, LENGTH, COUNT = jax.random.key(0), 150, 300


@smcjax.pytree
class TwoParts(smcjax.StateSpaceModel):
    """A noisy autoregression, and a part z that its fields make chaotic, constant, discrete, ...

    Both are seen, as `origin + unit * value`.
    """

    keep: float = 0.0
    growth: float = 0.0
    push: float = 0.0
    forcing: float = 0.0
    noise: float = 0.0
    floor: float = -np.inf
    switching: float = 0.0
    first_range: float = 0.8
    first_levels: float = 0.0
    other_noise: float = 1.0
    seen_sd: float = 0.1
    origin: float = 0.0
    unit: float = 1.0

    def sample_initial(self, key):
        other, u = jax.random.uniform(key, (2,))
        u = jnp.where(self.first_levels > 0, jnp.floor(u * self.first_levels) / 7, u)
        return {"other": self.other_noise * other, "z": self._whole(0.1 + self.first_range * u)}

    def sample_transition(self, key, x, t):
        z, e = (x["z"] - self.origin) / self.unit, jax.random.normal(key, (2,))
        new = self.keep * z + self.growth * z * (1 - z) + self.push + self.forcing * jnp.sin(t)
        new = jnp.maximum(new + self.noise * e[0], self.floor)
        new = jnp.where(self.switching > 0, jnp.where(e[0] > 0, 0.3, 0.7), new)
        new = jnp.where(new == z, x["z"], self._whole(new))
        return {"other": 0.5 * x["other"] + self.other_noise * e[1], "z": new}

    def log_observation(self, y, x, t):
        of_z = norm.logpdf(y[1], x["z"], self.unit * self.seen_sd)
        return norm.logpdf(y[0], x["other"], 1.0) + of_z

    def sample_observation(self, key, x, t):
        e = jnp.clip(jax.random.normal(key, (2,)), -1, 1)  # an outlier would be a plain collapse
        return jnp.array([x["other"] + e[0], x["z"] + self.unit * self.seen_sd * e[1]])

    def _whole(self, z):
        return self.origin + self.unit * z


CHAOS, CONSTANT = TwoParts(growth=3.9), TwoParts(keep=1.0)
LOST = {
    "logistic map": dataclasses.replace(CHAOS, other_noise=0.0, seen_sd=0.3),
    "logistic map beside noise": dataclasses.replace(CHAOS, seen_sd=0.3),
    "in other units": dataclasses.replace(CHAOS, seen_sd=0.3, origin=-3e9, unit=1e8),
    "a constant": CONSTANT,
    "a steady drift": TwoParts(keep=1.0, push=0.013),
}
SOUND = {
    "noisy": TwoParts(keep=0.9, noise=0.1, seen_sd=0.3),
    "two values": TwoParts(switching=1.0, seen_sd=0.3),
    "a constant of three values": TwoParts(keep=1.0, first_levels=3.0),
    "a known constant": TwoParts(keep=1.0, first_range=0.0),
    "time": TwoParts(keep=1.0, push=0.013, first_range=0.0),
    "contracting": TwoParts(keep=0.6, push=0.13, other_noise=0.0),
    "contracting beside noise": TwoParts(keep=0.6, push=0.13),
    "forced": TwoParts(keep=0.5, forcing=0.3, seen_sd=0.3),
    "a cycle of two": TwoParts(growth=3.2, other_noise=0.0, seen_sd=0.3),
    "mostly at a floor": TwoParts(keep=0.9, push=-0.1, noise=0.1, floor=0.123, seen_sd=0.3),
    "dying out": TwoParts(keep=1.0, push=-0.3, noise=0.02, floor=0.0, seen_sd=0.3),
}


@jax.jit
def series(model, key=KEY):
    return smcjax.simulate(key, model, LENGTH).observations


def stepped(sampler, key, y):
    return jax.lax.scan(sampler.step, sampler.init(key), y)[0]


@jax.jit
def runs(model):
    def run(key):
        data_key, key = jax.random.split(key)
        y = series(model, data_key)
        online = stepped(smcjax.ParticleFilter.of(model, COUNT), key, y)
        return smcjax.particle_filter(key, model, y, COUNT), online

    return jax.lax.map(run, jax.random.split(KEY, 12))


def distinct(values, log_weights):
    shares = np.bincount(np.unique(values, return_inverse=True)[1], np.exp(log_weights))
    return 1 / np.sum(shares**2)


@pytest.mark.parametrize("name", LOST)
def test_a_part_with_no_noise_that_dwindles_is_a_collapse(name):
    results, online = runs(LOST[name])
    few = np.array(list(map(distinct, results.particles["z"], results.log_weights))) < 2.5
    assert (few & (results.ess.min(axis=1) > 5)).sum() >= 6
    assert results.collapsed[few].all() and online.collapsed[few].all()


@pytest.mark.parametrize("name", SOUND)
def test_few_values_that_the_model_itself_gives_are_no_collapse(name):
    results, online = runs(SOUND[name])
    even = results.ess.min(axis=1) > 5
    assert even.sum() >= 8
    assert not results.collapsed[even].any() and not online.collapsed[even].any()


def from_python(key, model, y, count, **options):
    sampler = smcjax.ParticleFilter.of(model, count, **options)
    return functools.reduce(
        lambda s, row: sampler.step(s, row)[0], np.asarray(y), sampler.init(key)
    )


def in_pieces(key, model, y, count):
    first = smcjax.particle_filter(key, model, y[:2], count)
    return smcjax.particle_filter(key, model, y[2:], count, start=first)


def slow(method):
    return pytest.param(method, marks=pytest.mark.slow)


PARTIAL = functools.partial(smcjax.rejection_control, partial=True)


@pytest.mark.parametrize(
    "method",
    [
        smcjax.particle_filter,
        from_python,
        slow(in_pieces),
        slow(smcjax.sqmc),
        slow(functools.partial(smcjax.particle_filter, resampler="multinomial")),
        slow(functools.partial(smcjax.local_monte_carlo, method=smcjax.local_importance())),
        slow(PARTIAL),
    ],
)
def test_every_method_names_the_part_once(method):
    for model in (LOST["logistic map beside noise"], dataclasses.replace(CONSTANT, seen_sd=0.3)):
        with pytest.warns(smcjax.CollapseWarning, match=r"values of state\['z'\].*noise") as said:
            result = method(KEY, model, series(model), 100)
        assert len(said) == 1 and 0 < result.collapsed_at < LENGTH
    assert not method(KEY, SOUND["noisy"], series(SOUND["noisy"]), 100).collapsed


@pytest.mark.slow
def test_the_likelihood_and_a_batch_say_so_too():
    model = LOST["logistic map"]
    with pytest.warns(smcjax.CollapseWarning, match="no noise"):
        smcjax.log_likelihood(KEY, model, series(model), COUNT)
    with pytest.warns(smcjax.CollapseWarning, match=r"2 of 2 runs.*state\['z'\]"):
        run = functools.partial(smcjax.particle_filter, model=model, y=series(model))
        smcjax.batch(lambda key: run(key, num_particles=COUNT), jax.random.split(KEY, 2))


SHARP = TwoParts(keep=0.9, noise=0.1, seen_sd=0.1)


def ancestors_at_lag(history, lag):
    """The effective number of ancestors behind each row of a delayed record."""
    ancestors, numbers = np.asarray(history.ancestors), []
    for t in range(lag, len(ancestors)):
        lines = functools.reduce(
            lambda i, row: row[i], ancestors[t : t - lag : -1], np.arange(COUNT)
        )
        numbers.append(distinct(lines, np.asarray(history.log_weights[t])))
    return np.array(numbers)


def test_a_delayed_record_with_few_ancestors_is_a_collapse_but_keeps_the_likelihoods_error():
    record = {"late": smcjax.delayed(21, smcjax.quantiles([0.1, 0.9])), "all": smcjax.history()}
    with pytest.warns(smcjax.CollapseWarning, match=r"delayed\(21\).*shorter lag"):
        result = smcjax.particle_filter(
            KEY, SHARP, series(SHARP)[:60], COUNT, record=record, standard_error=True
        )
    numbers, row = ancestors_at_lag(result.records["all"], 21), int(result.collapsed_at)
    assert numbers[row] < 6 and np.all(numbers[:row] > 4) and result.ess.min() > 5
    assert np.isfinite(result.log_likelihood_error)

    with pytest.warns(smcjax.CollapseWarning, match="paths collapsed.*smcjax.smooth"):
        smcjax.trace_paths(result.records["all"])
    smcjax.trace_paths(jax.tree.map(lambda rows: rows[:3], result.records["all"]))


@pytest.mark.slow
@pytest.mark.parametrize("method", [smcjax.particle_filter, from_python, PARTIAL])
def test_a_delayed_record_is_judged_by_its_ancestors_and_not_its_values(method):
    record, model = smcjax.delayed(40, of=lambda x: x["z"] > 0), SOUND["noisy"]
    with pytest.warns(smcjax.CollapseWarning, match=r"delayed\(40\)"):
        method(KEY, model, series(model), 100, record=record)
    vague = dataclasses.replace(model, other_noise=0.1, seen_sd=3.0)
    assert not method(KEY, vague, series(vague), 100, record=record).collapsed


@smcjax.pytree
class TiltedSum(smcjax.DynamicSystem):
    """The chance that 50 standard normals sum to more than 35, from draws with a mean of 0.7."""

    def init(self, key):
        return 0.0

    def extend(self, key, total, y, t):
        x = 0.7 + jax.random.normal(key)
        log_event = jnp.where((t < 49) | (total + x > 35), 0.0, -jnp.inf)
        return smcjax.Step(total + x, log_event + 0.7**2 / 2 - 0.7 * x)


def rare_event(key, schedule=smcjax.never(), **options):  # noqa: B008
    return smcjax.particle_filter(
        key, TiltedSum(), np.zeros(50), 2000, schedule=schedule, standard_error=True, **options
    )


@pytest.mark.parametrize("schedule", [smcjax.never(), slow(smcjax.at_times([1]))])
def test_uneven_weights_that_even_out_unused_are_no_collapse(schedule):
    results = repeat(lambda key: rare_event(key, schedule), 40)
    assert np.mean(results.ess.min(axis=1) < 5) > 0.5 and not results.collapsed.any()
    assert_unbiased(results.log_likelihood, stats.norm.logsf(35 / np.sqrt(50)), within=0.06)
    spread = float(np.std(results.log_likelihood))
    assert float(np.mean(results.log_likelihood_error)) == pytest.approx(spread, rel=0.35)


def test_a_record_uses_the_weights_of_its_own_step():
    with pytest.warns(smcjax.CollapseWarning):
        result = rare_event(KEY, record=smcjax.moments())
    uneven = np.asarray(result.ess) < 5
    assert result.collapsed_at == uneven.argmax() and np.isfinite(result.log_likelihood_error)
    assert np.isinf(result.mean_errors[uneven]).all() and np.isfinite(result.mean_errors[-1])


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [smcjax.never(), smcjax.every(4)])
def test_a_collapse_that_lasts_is_dated_from_its_start(schedule):
    model = SOUND["noisy"]
    y = series(model)[:10].at[5, 0].set(300.0)
    with pytest.warns(smcjax.CollapseWarning, match="at step 5.*outlier"):
        smcjax.particle_filter(KEY, model, y, 2000, schedule=schedule)
