"""`Target`, and the algorithms that the manual builds on it, against Kalman filters."""

import ast
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_problem as problem
from jax.tree_util import Partial
from monte_carlo import assert_mean, assert_unbiased
from project import ROOT
from released_problem import BOUNDS, LEVEL_PRIOR, LEVEL_START, LONG, PRIOR, SERIES, START, build
from scipy import stats

import smcjax
from smcjax import Status, Target

KEY = jax.random.key(0)
ORIGINS = [pytest.param(0.0, marks=pytest.mark.slow), 3e6]


@functools.cache
def manual():
    """The imports and functions of the manual's page, without its calls."""
    page = (ROOT / "docs" / "adding-an-algorithm.md").read_text(encoding="utf-8")
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    kinds = ast.Import, ast.ImportFrom, ast.FunctionDef
    code.body, names = [node for node in code.body if isinstance(node, kinds)], {}
    exec(compile(code, "adding-an-algorithm.md", "exec"), names)
    return names


def level_target(origin):
    build_level = Partial(problem.build_level, origin)
    return Target.of(build_level, LEVEL_START, origin + SERIES, 32, LEVEL_PRIOR)


@pytest.fixture(scope="module")
def target():
    return Target.of(build, START, SERIES, 200, PRIOR)


@jax.jit
def values_and_gradients(target, z):
    one = jax.value_and_grad(target.log_density, argnums=1)
    return jax.vmap(one, (0, None))(jax.random.split(KEY, 400), z)


def exact_log_density(z, start=START):
    """In float64, with the map from z written out."""
    phi = -0.5 + 1.5 * (share := 1 / (1 + 2 * np.exp(-z[2])))
    drift_share = 1 / (1 + (3.0 - start["drift"]) / (start["drift"] - 0.2) * np.exp(-z[0]))
    noise = start["noise"] * np.exp(z[1])
    log_prior = np.log(share * (1 - share) * drift_share * (1 - drift_share) * noise)
    log_prior += stats.invgamma.logpdf(noise, 6.0, scale=2.0)
    return log_prior + problem.kalman(SERIES, phi, 0.2 + 2.8 * drift_share, noise)[0]


def test_the_density_and_its_gradient_are_those_of_the_posterior(target):
    z = np.array([0.8, 0.7, 0.9])
    values, gradients = values_and_gradients(target, z)
    assert_unbiased(values, exact_log_density(z), within=0.1)
    steps = 1e-5 * np.eye(3)
    slopes = [(exact_log_density(z + h) - exact_log_density(z - h)) / 2e-5 for h in steps]
    # Weighed by the estimate, the gradient is unbiased at any number of particles.
    ratios = np.exp(np.asarray(values) - exact_log_density(z))
    assert_mean(ratios[:, None] * (np.asarray(gradients) - slopes), 0.0, within=0.3)


def test_new_data_starts_and_priors_compile_nothing(target, caplog):
    values_and_gradients(target, target.start)
    prior = PRIOR | {"noise": smcjax.priors.InverseGamma(3.0, 1.0)}
    with jax.log_compiles():
        other = Target.of(build, START | {"phi": 0.1}, SERIES[::-1], 200, prior)
        z = other.unconstrain(START)
        values_and_gradients(other, z)
        back = other.constrain(z)
    assert "Compiling" not in caplog.text
    assert back == pytest.approx(START, rel=1e-6)


def test_without_a_prior_it_is_the_log_likelihood_alone():
    bare = Target.of(build, START, SERIES, 200, bounds=BOUNDS, fixed=["drift"])
    z = bare.unconstrain(params := START | {"noise": 0.9, "phi": 0.4})
    assert z.shape == (2,) and bare.log_prior(z) == 0
    expected = smcjax.log_likelihood(KEY, build(params), SERIES, 200)
    np.testing.assert_allclose(bare.log_density(KEY, z), expected, rtol=1e-5)
    np.testing.assert_allclose(bare.run(KEY, z).check().log_likelihood, expected, rtol=1e-5)
    assert "likelihood given 10 observations" in str(bare) and "noise, phi" in str(bare)


def test_the_model_is_never_run_where_the_prior_is_zero():
    seen = []

    def watched(noise):
        jax.debug.callback(seen.append, noise)
        return build(START | {"noise": noise})

    positive = Target.of(watched, 0.5, SERIES, 200, lambda v: jnp.where(v > 0, 0.0, -jnp.inf))
    z = positive.unconstrain(-1.0)
    seen.clear()
    assert positive.log_density(KEY, z) == -np.inf
    assert positive.run(KEY, z).status == Status.ZERO_WEIGHTS
    state, _ = positive.step(z, positive.init(KEY, z))
    assert state.status == Status.ZERO_WEIGHTS and state.log_likelihood == -np.inf
    jax.effects_barrier()
    assert seen and min(seen) > 0


def test_steps_end_with_the_series(target):
    state = target.init(KEY, target.start)
    for _ in SERIES:
        state, _ = target.step(target.start, state)
    assert state.status == Status.OK
    assert target.step(target.start, state)[0].status == Status.OUT_OF_DATA


def test_a_panel_keeps_the_digits_of_data_far_from_zero():
    series = [SERIES, problem.OTHER_SERIES[:7]]
    y, build_level = smcjax.panel([3e6 + s for s in series]), Partial(problem.build_level, 3e6)
    params = {"level": 0.7, "noise": np.array([0.3, 0.2])}
    far = Target.of(build_level, params, y, 2000, per_unit=["noise"])
    values = jax.vmap(far.log_density, (0, None))(jax.random.split(KEY, 200), far.start)
    terms = [problem.kalman(series[i], 1.0, 0.0, params["noise"][i], 0.7)[0] for i in (0, 1)]
    assert_unbiased(values, sum(terms), within=0.1)
    with pytest.raises(ValueError, match="follow one series"):
        far.init(KEY, far.start)
    with pytest.warns(smcjax.RunWarning, match="too far from zero"):
        Target.of(lambda phi: build(START | {"phi": phi}), 0.5, y, 10)


def test_another_sampler_gives_the_estimate_but_no_steps():
    quasi = Target.of(build, START, SERIES, 64, sampler=smcjax.sqmc)
    expected = smcjax.sqmc(KEY, build(START), SERIES, 64).log_likelihood
    np.testing.assert_allclose(quasi.log_density(KEY, quasi.start), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="cannot use this target's sampler="):
        quasi.init(KEY, quasi.start)


CALLS = {
    "Target.of": lambda **options: Target.of(build, START, SERIES, 8, **options),
    "fit": lambda **options: smcjax.fit(KEY, build, START, SERIES, 8, **options),
    "profile_likelihood": lambda **options: smcjax.profile_likelihood(
        KEY, build, START, SERIES, 8, "phi", np.linspace(0, 0.5, 6), **options
    ),
    "pmmh": lambda **options: smcjax.pmmh(KEY, build, PRIOR, START, SERIES, 8, 10, **options),
}


@pytest.mark.parametrize("call", CALLS)
def test_an_unknown_option_is_refused_in_the_words_of_the_call(call):
    with pytest.raises(TypeError, match=rf"^{call} got .* did you mean 'resampler'") as caught:
        CALLS[call](resample="stratified")
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("call", ["fit", "profile_likelihood"])
def test_a_search_refuses_another_sampler_and_a_gradient(call):
    with pytest.raises(ValueError, match=f"^{call} takes no sampler="):
        CALLS[call](sampler=smcjax.sqmc)
    rest = () if call == "fit" else ("phi", np.linspace(0, 0.5, 6))
    moving = {
        "closure": lambda a: (lambda params: build(params | {"drift": a}), START, SERIES),
        "start": lambda a: (build, START | {"drift": a}, SERIES),
        "data": lambda a: (build, START, a * SERIES),
    }
    for arguments in moving.values():
        with pytest.raises(ValueError, match=f"^{call} cannot be differentiated"):
            jax.grad(lambda a, f=arguments: getattr(smcjax, call)(KEY, *f(a), 8, *rest))(1.0)


def test_an_option_with_no_effect_warns():
    with pytest.warns(UserWarning, match="record= has no effect on Target.of"):
        assert not CALLS["Target.of"](record=smcjax.moments()).sampler.options


def test_what_is_not_a_vector_of_the_right_length_is_refused(target):
    for z in (START, np.zeros(2), np.zeros((5, 3))):
        with pytest.raises(ValueError, match=r"z must be a vector of shape \(3,\)"):
            target.log_density(KEY, z)


@pytest.mark.parametrize("origin", ORIGINS)
def test_the_manuals_pmmh_has_the_exact_posterior(origin):
    run = functools.partial(manual()["pmmh"], num_warmup=200, num_samples=4000)
    draws = jax.vmap(run, (0, None))(jax.random.split(KEY, 4), level_target(origin))
    problem.assert_posterior(draws, problem.level_posterior())


@pytest.mark.parametrize("origin", ORIGINS)
def test_the_manuals_smc2_has_the_exact_posterior_and_evidence(origin):
    target, exact = level_target(origin), problem.level_posterior()
    rng, runs = np.random.default_rng(0), []
    for key in jax.random.split(KEY, 64):
        noise = stats.invgamma.rvs(6.0, scale=2.0, size=400, random_state=rng)
        draws = {"level": rng.uniform(0.4, 3.0, 400), "noise": noise}
        runs.append(jax.device_get(manual()["smc2"](key, target, draws, len(SERIES))))
    assert_unbiased([run[2] for run in runs], exact.log_evidence, within=0.06)
    for name in LEVEL_START:
        means = [weights @ particles[name] for particles, weights, _ in runs]
        assert_mean(means, exact.means[name], within=0.1 * exact.sds[name])


def test_the_manuals_optax_optimiser_reaches_the_maximum():
    likelihood = Target.of(build, START, LONG, 500, bounds=BOUNDS)
    params = jax.device_get(likelihood.constrain(manual()["maximise"](KEY, likelihood, 300)))
    assert problem.kalman(LONG, **START)[0] < problem.maximum() - 1
    assert problem.kalman(LONG, **params)[0] > problem.maximum() - 0.1


@pytest.mark.slow
def test_with_a_fixed_key_it_drives_a_blackjax_kernel():
    blackjax = pytest.importorskip("blackjax")
    target, exact = Target.of(build, START, SERIES, 1000, PRIOR), problem.posterior()

    def chain(key):
        fixed_key, key = jax.random.split(key)
        log_density = functools.partial(target.log_density, fixed_key)
        walk = blackjax.additive_step_random_walk.normal_random_walk(log_density, jnp.full(3, 0.6))

        def step(state, key):
            state, _ = walk.step(key, state)
            return state, state.position

        zs = jax.lax.scan(step, walk.init(target.start), jax.random.split(key, 700))[1]
        return jax.tree.map(jnp.mean, jax.vmap(target.constrain)(zs[100:]))

    means = jax.jit(lambda keys: jax.lax.map(chain, keys))(jax.random.split(KEY, 24))
    for name in START:
        assert_mean(means[name], exact.means[name], within=0.25 * exact.sds[name])
