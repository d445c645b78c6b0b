"""Which estimator a model gets. These tests only trace."""

import chex
import jax
import jax.numpy as jnp
import kalman
import pytest
from jax import random
from jax.scipy import stats

import smcjax
from smcjax.sequential.adapters import as_system
from smcjax.sequential.gradients.estimators import choose_estimator


def walk(key, x, a):
    return x + a * random.normal(key)


def noisy(y, x, b):
    return stats.norm.logpdf(y, x, b)


def model_of(move=walk, weigh=noisy, density=None, first=0.0):
    @chex.dataclass(frozen=True)
    class Sketch(smcjax.StateSpaceModel):
        a: float
        b: float

        def sample_initial(self, key):
            return first(key, self.a) if callable(first) else first

        def sample_transition(self, key, x, t):
            return move(key, x, self.a)

        def log_observation(self, y, x, t):
            return weigh(y, jax.tree.leaves(x)[0], self.b)

    if density is not None:
        Sketch.log_transition = lambda self, x_next, x, t: density(x_next, x, self.a)
    return Sketch(a=0.5, b=0.5)


def choice(model, asked="auto", moving=(True, True)):
    flags = [moving[path[-1].name == "b"] for path, _ in jax.tree.leaves_with_path(model)]
    return choose_estimator(asked, as_system(model), jnp.zeros(3), [*flags, False])


def substeps(move):
    def run(key, x, a):
        return jax.lax.scan(lambda x, key: (move(key, x, a), None), x, random.split(key, 3))[0]

    return run


DISCRETE = {
    "jump": lambda key, x, a: walk(key, x, a) + random.bernoulli(key, a),
    "poisson": lambda key, x, a: a * x + random.poisson(key, a),
    "binomial": lambda key, x, a: a * x + random.binomial(key, 5, a),
    "categorical": lambda key, x, a: a * x + random.categorical(key, jnp.array([a, 0.0])),
    "choice": lambda key, x, a: random.choice(key, jnp.array([1.0, 2.0]), p=jnp.array([a, 1 - a])),
    "geometric": lambda key, x, a: x + random.geometric(key, a),
    "rounding": lambda key, x, a: jnp.round(walk(key, x, a)),
    "in a loop": substeps(lambda key, x, a: a * x + random.bernoulli(key, a)),
}


def clamped(key, x, a):
    x = walk(key, x, a)
    return jnp.where(x < 0, 0, x)


SMOOTH = {
    "gamma": lambda key, x, a: random.gamma(key, a + x**2),
    "beta": lambda key, x, a: x * random.beta(key, a, 2.0),
    "student": lambda key, x, a: x + random.t(key, 3 + a),
    "laplace": lambda key, x, a: x + a * random.laplace(key),
    "truncated": lambda key, x, a: random.truncated_normal(key, x - a, x + a),
    "fixed odds": lambda key, x, a: x + a * random.bernoulli(key, 0.1),
    "clamp": substeps(clamped),
    "maximum": lambda key, x, a: jnp.maximum(jax.nn.softplus(walk(key, x, a)), 0.1),
    "test of a parameter": lambda key, x, a: walk(key, x, jnp.where(a > 1, 1.0, 2 * a)),
    "solve": lambda key, x, a: jnp.linalg.solve(jnp.eye(2) + walk(key, x, a), jnp.ones(2))[0],
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_draw_is_refused(name):
    with pytest.raises(ValueError, match=r"discrete draw.*needs the model to define log_trans"):
        choice(model_of(DISCRETE[name]))


@pytest.mark.parametrize("name", SMOOTH)
def test_a_continuous_draw_is_differentiated(name):
    assert choice(model_of(SMOOTH[name])) == "pathwise"


def test_only_differentiated_parameters_count():
    assert choice(model_of(DISCRETE["poisson"]), moving=(False, True)) == "pathwise"


def test_fisher_takes_over_where_it_can_but_not_against_the_caller():
    model = model_of(DISCRETE["jump"], density=noisy)
    assert choice(model) == "fisher"
    with pytest.raises(ValueError, match="pathwise gradient would be wrong"):
        jax.grad(smcjax.log_likelihood, argnums=1)(
            random.key(0), model, [0.0], 5, estimator="pathwise"
        )


def test_fisher_names_what_it_lacks():
    model = model_of(density=noisy, first=lambda key, a: a * random.normal(key))
    with pytest.raises(ValueError, match="needs the model to define log_initial"):
        choice(model, "fisher")


def test_a_moving_support_is_refused_unless_fisher_holds_it_still():
    def boxed(y, x, b):
        return stats.uniform.logpdf(y, x - b, 2 * b)

    with pytest.raises(ValueError, match="support moves"):
        choice(model_of(weigh=boxed), moving=(True, False))
    model = model_of(weigh=boxed, density=noisy)
    assert choice(model, moving=(True, False)) == "fisher"
    with pytest.raises(ValueError, match="support moves"):
        choice(model)
    with pytest.warns(smcjax.RunWarning, match="support moves"):
        choice(model, "fisher")


def no_density(x_next, x, a):
    raise ValueError("The transition is singular.")


@pytest.mark.parametrize("density", [None, no_density])
def test_a_branch_warns_until_the_caller_vouches_for_it(density):
    def move(key, x, a):
        return walk(key, jnp.where(x > 0, 0.9 * x, 0.2 * x), a)

    model = model_of(move, density=density)
    with pytest.warns(smcjax.RunWarning, match="branches.*estimator='pathwise'"):
        assert choice(model) == "pathwise"
    assert choice(model, "pathwise") == "pathwise"


@pytest.mark.parametrize("asked", ["auto", "fisher"])
def test_the_fully_adapted_gaussian_filter_raises_no_alarm(asked):
    system = smcjax.auxiliary(smcjax.guided(kalman.asymmetric_model()))
    moving = [True] * len(jax.tree.leaves(system)) + [False]
    chosen = choose_estimator(asked, system, jnp.asarray(kalman.SERIES), moving)
    assert chosen == {"auto": "pathwise"}.get(asked, asked)


@smcjax.pytree
class Thinning(smcjax.StateSpaceModel):
    survival: float
    noise_sd: float

    def sample_initial(self, key):
        return 50.0

    def sample_transition(self, key, x, t):
        return jax.random.binomial(key, x, self.survival)

    def log_observation(self, y, x, t):
        return stats.norm.logpdf(y, x, self.noise_sd)


def test_the_filter_refuses_a_gradient_through_a_discrete_draw():
    def height(survival, noise_sd):
        return smcjax.particle_filter(
            jax.random.key(0), Thinning(survival, noise_sd), [50, 41.0], 20
        ).log_likelihood

    def online(survival):
        sampler = smcjax.ParticleFilter.of(Thinning(survival, 3.0), 20)
        return sampler.step(sampler.init(jax.random.key(0)), 50.0)[0].log_likelihood

    for function in (lambda survival: height(survival, 3.0), online):
        with pytest.raises(ValueError, match="Thinning makes a discrete draw"):
            jax.eval_shape(jax.grad(function), 0.8)
    assert jax.eval_shape(jax.grad(height, argnums=1), 0.8, 3.0).shape == ()


def test_a_model_that_adds_its_own_score_term_is_warned_and_not_refused():
    @smcjax.pytree
    class Coin(smcjax.DynamicSystem):
        chance: float

        def init(self, key):
            return 0.0

        def extend(self, key, stream, y, t):
            heads = random.bernoulli(key, self.chance)
            log_mass = jnp.log(jnp.where(heads, self.chance, 1 - self.chance))
            own = log_mass - jax.lax.stop_gradient(log_mass)
            return smcjax.Step(heads.astype(float), own + jnp.where(heads, y, 0.0))

    def height(chance):
        return smcjax.particle_filter(random.key(0), Coin(chance), [1.0], 20).log_likelihood

    with pytest.warns(smcjax.RunWarning, match="wrong if the model jumps"):
        jax.eval_shape(jax.grad(height), 0.3)
