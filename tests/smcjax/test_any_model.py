"""Models as users write them: with functions, networks, sizes and integer starts."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, assert_unbiased
from toy_models import DRIFT_SERIES, Drift, repeat

import smcjax
from smcjax.experiments.machine.precision import in_precision
from smcjax.models import kalman_filter

eqx, nnx = pytest.importorskip("equinox"), pytest.importorskip("flax.nnx")

KEY, Y = jax.random.key(0), np.array([1.0, 2.2, np.nan, 4.1, 7.3, 5.0])
EXACT = kalman.exact(Drift().linear(), Y).log_likelihood


class Methods(smcjax.StateSpaceModel):
    """`Drift`, with the mean of its transition left to `self.mean`."""

    def sample_initial(self, key):
        return 2.0 * jax.random.normal(key, (1,))

    def sample_transition(self, key, x, t):
        return self.mean(x) + jax.random.normal(key, (1,))

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, self.mean(x)).sum()

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x[0], 1.5)

    def sample_observation(self, key, x, t):
        return x[0] + 1.5 * jax.random.normal(key)


@chex.dataclass(frozen=True)
class Holder(Methods):
    mean: Any
    notes: Any = None


class EquinoxModel(Methods, eqx.Module):
    mean: Any


class FlaxModel(Methods, nnx.Module):
    def __init__(self, mean):
        self.mean = mean


def equinox_net(offset=3.0):
    net = eqx.nn.MLP(1, 1, 1, 0, key=KEY)
    values = jnp.full((1, 1), 0.5), jnp.full(1, offset)
    return eqx.tree_at(lambda net: (net.layers[0].weight, net.layers[0].bias), net, values)


def flax_net():
    constant = jax.nn.initializers.constant
    return nnx.Linear(1, 1, kernel_init=constant(0.5), bias_init=constant(3.0), rngs=nnx.Rngs(0))


MODELS = {
    "functions": lambda: Holder(mean=lambda x: 0.5 * x + 3, notes={"a": ["text", None, True]}),
    "equinox": lambda: EquinoxModel(equinox_net()),
    "flax": lambda: FlaxModel(flax_net()),
    "flax inside": lambda: Holder(mean=flax_net()),
}
SAMPLERS = {
    "rejection": lambda key, m: smcjax.rejection_control(key, m, Y, 20, schedule=smcjax.every(2)),
    "local": lambda key, m: smcjax.local_monte_carlo(key, m, Y, 20, method=smcjax.local_chain()),
    "smooth": lambda key, m: smcjax.smooth(key, m, Y, 20),
    "simulate": lambda key, m: smcjax.simulate(key, m, 3),
    "forecast": lambda key, m: smcjax.forecast(key, m, smcjax.particle_filter(key, m, Y, 20), 2),
    "moves": lambda key, m: smcjax.particle_filter(
        key, smcjax.with_moves(m, lambda key, x, t: x), Y, 20
    ),
}


@pytest.mark.parametrize("name", ["functions", "flax"])
def test_the_likelihood_is_kalmans(name):
    model = MODELS[name]()
    estimates = repeat(lambda key: smcjax.particle_filter(key, model, Y, 50).log_likelihood, 500)
    assert_unbiased(estimates, EXACT, within=0.05)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_traces_what_it_does_for_a_plain_model(sampler):
    def shapes(model):
        return jax.eval_shape(lambda key: SAMPLERS[sampler](key, model), KEY)

    ours, plain = (shapes(MODELS[name]()) for name in ("flax inside", "functions"))
    assert jax.tree.leaves(ours) == jax.tree.leaves(plain)


def exact_slope():
    return jax.grad(lambda offset: kalman_filter(Drift(offset=offset).linear(), Y).log_likelihood)(
        2.0
    )


def test_a_filtered_gradient_is_the_score():
    model = EquinoxModel(equinox_net(2.0))

    def slope(key):
        score = eqx.filter_grad(lambda model: smcjax.log_likelihood(key, model, Y, 2000))(model)
        return score.mean.layers[0].bias[0]

    assert_mean(repeat(slope, 50), exact_slope(), within=0.08)


def test_a_function_that_closes_over_a_parameter_is_differentiated():
    def estimate(offset, key):
        return smcjax.log_likelihood(key, Holder(mean=lambda x: 0.5 * x + offset), Y, 2000)

    assert_mean(repeat(lambda key: jax.grad(estimate)(2.0, key), 50), exact_slope(), within=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["equinox", "flax"])
def test_fit_takes_a_network_as_its_parameters(name):
    model = MODELS[name]()
    weight = {"equinox": "mean.layers.0.weight", "flax": "mean.kernel"}[name]
    result = smcjax.fit(KEY, lambda model: model, model, Y, 1000, fixed=[weight], num_steps=100)
    offsets = np.linspace(2, 4, 401)
    heights = [kalman.exact(Drift(offset=o).linear(), Y).log_likelihood for o in offsets]
    found = float(result.params.mean(jnp.zeros(1))[0])
    assert max(heights) - kalman.exact(Drift(offset=found).linear(), Y).log_likelihood < 0.02
    assert "log likelihood" in str(result)


def test_a_batch_of_networks_keeps_its_functions():
    models = eqx.filter_vmap(lambda offset: EquinoxModel(equinox_net(offset)))(
        jnp.array([2.0, 3.0])
    )
    means = smcjax.batch(lambda model: model.mean(jnp.ones(1)), models)
    np.testing.assert_allclose(means, [[2.5], [3.5]])


def vector_walk(decorate, field):
    @decorate
    class Walk(smcjax.StateSpaceModel):
        size: int = field

        def sample_initial(self, key):
            return jnp.zeros(self.size)

        def sample_transition(self, key, x, t):
            return x + jax.random.normal(key, x.shape)

        def log_observation(self, y, x, t):
            return norm.logpdf(y, x.sum(), 3.0)

    return Walk(size=3)


def test_a_size_is_marked_static_and_forgetting_that_gives_the_remedy():
    model = vector_walk(smcjax.pytree, smcjax.static())
    assert smcjax.ParticleFilter.of(model, 7).init(KEY).particles.shape == (7, 3)
    for wrong in (vector_walk(smcjax.pytree, 3), vector_walk(chex.dataclass, 3)):
        with pytest.raises(ValueError, match=r"Walk needs a plain value.*smcjax\.static\(\)"):
            smcjax.particle_filter(KEY, wrong, Y, 7)
    with pytest.raises(ValueError, match=r"Walk\.size is marked static.*@smcjax\.pytree"):
        smcjax.particle_filter(KEY, vector_walk(chex.dataclass, smcjax.static()), Y, 7)


def test_a_check_after_init_runs_once_or_gives_the_remedy():
    class Checking(Drift):
        def __post_init__(self):
            if self.step_sd <= 0:
                raise ValueError("step_sd must be positive")

    with pytest.raises(ValueError, match="not in __post_init__"):
        smcjax.particle_filter(KEY, chex.dataclass(Checking, frozen=True)(), Y, 7)

    @smcjax.pytree
    class Checked(Methods):
        offset: float

        def __post_init__(self):
            if self.offset <= 0:
                raise ValueError("offset must be positive")

        def mean(self, x):
            return x + self.offset

    assert smcjax.ParticleFilter.of(Checked(1.0), 7).init(KEY).status == smcjax.Status.OK


@smcjax.pytree
class Lagged(smcjax.DynamicSystem):
    """Starts as integers. One part is real after a step, and the other only after two."""

    def init(self, key):
        return 0, 0

    def extend(self, key, stream, y, t):
        return smcjax.Step((stream[0] + 0.25, stream[0]), 0.0)


def test_a_state_that_starts_as_integers_is_promoted():
    y, record = np.zeros(3), smcjax.delayed(1)
    result = smcjax.particle_filter(KEY, Lagged(), y, 2, record=record)
    np.testing.assert_array_equal(result.records.mean, [[0.25, 0.5, 0.75], [0, 0.25, 0.5]])
    np.testing.assert_array_equal(smcjax.rejection_control(KEY, Lagged(), y, 2).particles[1], 0.5)
    online = smcjax.ParticleFilter.of(Lagged(), 2, record=record)
    state, info = online.step(online.step(online.init(KEY), 0.0)[0], 0.0)
    assert (state.particles[1][0], info.record.mean[0]) == (0.25, 0.25)
    start = smcjax.WeightedStreams(np.zeros(4, int), np.zeros(4), 1)
    assert np.any(smcjax.particle_filter(KEY, Drift(), [3.0], 4, start=start).particles % 1)


@pytest.mark.parametrize(
    ("method", "wrong", "cause"),
    [
        (
            "sample_transition",
            lambda *_: jnp.zeros(2),
            "sample_transition returns a state of shape",
        ),
        ("log_observation", lambda *_: jnp.zeros(2), "log_observation must give one number"),
        ("log_observation", lambda *_: None, "log_observation .* returned None"),
        ("propose", lambda *_: 0.0, "propose must return a pair"),
        ("propose", lambda *_: (jnp.zeros(2), 0.0), "propose returns a state of shape"),
    ],
)
def test_an_error_names_the_method_that_the_user_wrote(method, wrong, cause):
    model = chex.dataclass(type("Wrong", (Drift,), {method: wrong}), frozen=True)()
    with pytest.raises(ValueError, match=cause) as raised:
        smcjax.particle_filter(KEY, smcjax.guided(model) if method == "propose" else model, Y, 7)
    assert "extend" not in str(raised.value)


def strict_calls():
    linear, y, plain = kalman.asymmetric_model(), kalman.SERIES, Drift()
    records = [smcjax.moments(), smcjax.quantiles([0.1, 0.9]), smcjax.delayed(2), smcjax.history()]
    adapted = smcjax.auxiliary(smcjax.guided(linear))
    filtering, control = smcjax.particle_filter, smcjax.rejection_control
    local, mix = smcjax.local_monte_carlo, smcjax.weight_mix(0.2, 0.6, 0.2)
    power, geometric = smcjax.cv2_power(0.5, 1, 0.5), smcjax.cv2_geometric(1.0, 1.2)
    calls = {
        "records": lambda k: filtering(k, linear, y, 9, record=records, standard_error=True),
        "adapted": lambda k: filtering(k, adapted, y, 9, truncation=smcjax.truncate(sharpness=1)),
        "integers": lambda k: filtering(k, Lagged(), np.arange(3), 9, record=records),
        "pilot": lambda k: control(k, linear, y, 9, pilot=True, schedule=power).estimate(),
        "partial": lambda k: control(
            k, plain, Y, 9, partial=True, threshold=mix, schedule=geometric
        ),
        "rejection": lambda k: local(k, plain, Y, 9, method=smcjax.local_rejection(0.0)),
        "marginal": lambda k: local(k, adapted, y, 9, method=smcjax.local_marginal_rejection()),
        "chain": lambda k: local(k, plain, Y, 9, method=smcjax.local_chain(), schedule=power),
        "importance": lambda k: local(
            k, plain, Y, 9, method=smcjax.local_importance(), num_draws=18
        ),
        "smooth": lambda k: smcjax.smooth(k, linear, y, 9),
        "simulate": lambda k: smcjax.simulate(k, linear, 3),
        "score": lambda k: jax.grad(smcjax.log_likelihood, 1)(k, plain, Y, 9, discount=0.9),
        "fisher": lambda k: jax.grad(smcjax.log_likelihood, 1)(k, linear, y, 9, estimator="fisher"),
        "kalman": lambda k: jax.grad(lambda m: kalman_filter(m, y).log_likelihood)(linear),
        "batch": lambda k: smcjax.batch(
            lambda k: filtering(k, plain, Y, 9), jax.random.split(k, 3)
        ),
        "moves": lambda k: filtering(k, smcjax.with_moves(plain, lambda k, x, t: x), Y, 9),
        "sample": lambda k: smcjax.importance_sample(
            k, lambda x: -(x @ x), lambda k: (jax.random.normal(k, (2,)), 0.0), 50
        ),
    }
    for name in ("stratified", "residual", "multinomial"):
        calls[name] = lambda k, name=name: filtering(k, plain, DRIFT_SERIES, 9, resampler=name)
    return calls


@pytest.mark.parametrize("name", strict_calls())
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_correct_models_pass_jaxs_strict_checks(name, x64):
    with (
        in_precision("float64" if x64 else "float32"),
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        # All three checks are made while tracing, so nothing has to be compiled.
        assert jax.tree.leaves(jax.jit(strict_calls()[name]).eval_shape(jax.random.key(0)))


def test_the_key_reuse_check_does_see_a_models_own_fault():
    class Reusing(Drift):
        def sample_transition(self, key, x, t):
            return jax.random.normal(key) + jax.random.normal(key)

    model = chex.dataclass(Reusing, frozen=True)()
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: smcjax.particle_filter(key, model, Y, 9)).eval_shape(jax.random.key(0))
