"""Priors against SciPy, and other libraries' distributions in their place."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from smcjax import dglm, priors
from smcjax.experiments.config.priors import Prior as PriorTable
from smcjax.experiments.options import parse
from smcjax.priors.base import as_prior
from smcjax.priors.joint import JointPrior

LAWS = [
    ({"normal": [2, 9]}, stats.norm(2, 3)),
    ({"normal": {"mean": -1, "sd": 0.1}}, stats.norm(-1, 0.1)),
    ({"student_t": [3, -1, 2]}, stats.t(3, -1, 2)),
    ({"log_normal": {"mean": 2, "variance": 0.25}}, stats.lognorm(0.5, scale=np.exp(2))),
    ({"gamma": [0.5, 3e10]}, stats.gamma(0.5, scale=1 / 3e10)),
    ({"inverse_gamma": [2.5, 1e20]}, stats.invgamma(2.5, scale=1e20)),
    ({"exponential": 4}, stats.expon(scale=0.25)),
    ({"half_normal": [0.1]}, stats.halfnorm(scale=0.1)),
    ({"half_cauchy": 5}, stats.halfcauchy(scale=5)),
    ({"uniform": [2, 5]}, stats.uniform(2, 3)),
    ({"beta": [20, 1.5, -1, 1]}, stats.beta(20, 1.5, -1, 2)),
    ({"sd": {"half_normal": 3}}, stats.chi2(1, scale=9)),
    ({"sd": {"normal": [1, 1]}}, stats.ncx2(1, 1)),
    ({"sd": {"uniform": [0, 2]}}, stats.beta(0.5, 1, 0, 4)),
]
LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
KEYS = 4000

each_law = pytest.mark.parametrize(("table", "law"), LAWS, ids=[str(table) for table, _ in LAWS])


def built(table):
    return parse(PriorTable, table).build()


@each_law
def test_density_support_and_draws_are_scipys(table, law):
    prior, points = built(table), law.ppf(LEVELS)
    assert prior.support == law.support()
    beyond = [side + step for side, step in zip(law.support(), (-1, 1), strict=True)]

    @jax.jit
    def evaluate(prior, key):
        draws = jax.vmap(prior.sample)(jax.random.split(key, KEYS))
        return prior.log_prob(points), prior.log_prob(np.array(beyond)), draws

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        inside, outside, draws = evaluate(prior, jax.random.key(0))
    assert_allclose(inside, law.logpdf(points), atol=1e-4)
    assert np.all(outside == -np.inf)
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4


@each_law
def test_the_free_coordinate_has_the_same_law(table, law):
    prior = built(table)

    @jax.jit
    def on_a_grid(prior):
        x = jnp.linspace(*prior.coordinate(law.ppf([0.01, 0.99])), 2001)
        return x, prior.log_density(x), prior.value(x), prior.log_density(prior.start(0.5))

    x, log_density, values, at_start = map(np.float64, on_a_grid(prior))
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), x, initial=0)
    assert_allclose(0.01 + 0.98 * mass / mass[-1], law.cdf(values), atol=1e-3)
    assert np.isfinite(at_start)


def test_vague_priors_draw_within_their_support_and_hold_in_any_units():
    vague = priors.InverseGamma(0.001, 0.001)
    draws = jax.jit(jax.vmap(vague.sample))(jax.random.split(jax.random.key(1), KEYS))
    assert np.isfinite(vague.log_prob(draws)).all()
    points = np.array([1e-3, 1e30])
    assert_allclose(vague.log_prob(points), stats.invgamma(1e-3, scale=1e-3).logpdf(points), 1e-5)
    assert np.isfinite(vague.log_density(np.log(1e30)))
    assert_allclose(priors.HalfCauchy(1.0).log_prob(1e30), stats.halfcauchy.logpdf(1e30), 1e-6)


@pytest.mark.parametrize("sd", [1e-25, 0.1, 1e25])
def test_a_spread_is_a_variance_unless_it_is_named_sd(sd):
    log_prob = jax.jit(lambda prior, value: prior.log_prob(value))
    assert_allclose(log_prob(priors.Normal(0.0, sd=sd), sd), stats.norm(0, sd).logpdf(sd), 1e-6)
    assert_allclose(log_prob(priors.Normal(0.0, 0.25), 1.0), stats.norm(0, 0.5).logpdf(1), 1e-6)
    assert_allclose(log_prob(priors.LogNormal(0, sd=3), sd), stats.lognorm(3).logpdf(sd), 0, 1e-4)
    assert repr(priors.LogNormal(0, sd=3)) == "LogNormal(mean=0, sd=3)"


def stated(name, *arguments):
    """SciPy's law, with our arguments."""
    if name == "Gamma":
        return stats.gamma(arguments[0], scale=1 / arguments[1])
    if name == "InverseGamma":
        return stats.invgamma(arguments[0], scale=arguments[1])
    return {"Beta": stats.beta, "StudentT": stats.t}[name](*arguments)


def slopes(name, x, a, b):
    """The derivatives of the log density in the value and in the first argument."""
    psi = special.digamma
    match name:
        case "Gamma":
            return (a - 1) / x - b, np.log(b * x) - psi(a)
        case "InverseGamma":
            return (b / x - a - 1) / x, np.log(b / x) - psi(a)
        case "Beta":
            return (a - 1) / x - (b - 1) / (1 - x), np.log(x) - psi(a) + psi(a + b)
    ratio = (x - b) ** 2 / a
    in_df = psi((a + 1) / 2) - psi(a / 2) - np.log1p(ratio) + (ratio * a - 1) / a / (1 + ratio)
    return -(a + 1) * (x - b) / a / (1 + ratio), in_df / 2


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("Gamma", [(95e4, 95e4), (1e8, 4.0), (3e3, 2.0**-60), (1.0, 1.0), (0.2, 8.0)]),
        ("InverseGamma", [(95e4, 95e4), (1e8, 4.0), (3e3, 2.0**60), (1.0, 1.0), (0.5, 8.0)]),
        ("Beta", [(1e6, 3e6), (2.0, 1e8), (4e5, 3e3), (1.0, 3.0), (0.5, 2.5)]),
        ("StudentT", [(1e8, 0.0), (1e6, 0.0), (3e3, 1.0), (13.0, 0.0), (0.5, 0.0)]),
    ],
)
def test_densities_and_gradients_keep_their_digits_at_large_shapes(name, pairs, precision):
    a, b = np.repeat(pairs, len(LEVELS), axis=0).T
    law = stated(name, a, b)
    x = law.ppf(np.tile(LEVELS, len(pairs))).astype(np.float32).astype(float)

    def log_prob(x, a, b):
        return getattr(priors, name)(a, b).log_prob(x)

    found, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_prob, (0, 1))))(x, a, b)
    assert_allclose(found, law.logpdf(x), atol=2e-3 if precision == "float32" else 2e-6)
    in_x, in_shape = slopes(name, x, a, b)
    width = law.ppf(0.6) - law.ppf(0.4)
    assert_allclose(gradients[0] * width, in_x * width, rtol=1e-3, atol=1e-3)
    assert_allclose(gradients[1] * np.sqrt(a), in_shape * np.sqrt(a), rtol=1e-3, atol=2e-3)


def test_gradients_are_finite_outside_the_support():
    assert jax.grad(lambda v: priors.Gamma(2.0, 1.0).log_prob(v))(-1.0) == 0
    assert jax.grad(lambda v: priors.Squared(priors.HalfNormal(1.0)).log_prob(v))(-1.0) == 0


def test_a_dict_mixes_ours_numpyros_and_a_users_own():
    numpyro = pytest.importorskip("numpyro.distributions")

    @dataclasses.dataclass(frozen=True)
    class Pair:
        def sample(self, key):
            return dict(zip("ab", jax.random.normal(key, (2,)), strict=True))

        def log_prob(self, value):
            return jax.scipy.stats.norm.logpdf(jnp.stack([value["a"], value["b"]]))

    prior = JointPrior.of(
        {
            "slopes": priors.Normal(np.zeros(3), 4.0),
            "noise": {"sd": numpyro.HalfNormal(2.0)},
            "shares": numpyro.Uniform(jnp.zeros(2), 4.0).to_event(1),
            "pair": Pair(),
        }
    )
    bounds = prior.bounds()
    assert sorted(bounds) == ["noise.sd", "shares", "slopes"]
    assert bounds["noise.sd"] == (0, np.inf)
    log_prob, draw = (
        jax.jit(JointPrior.log_prob),
        jax.jit(JointPrior.sample)(prior, jax.random.key(0)),
    )
    exact = stats.norm(0, 2).logpdf(draw["slopes"]).sum() + 2 * np.log(1 / 4)
    exact += stats.halfnorm(scale=2).logpdf(draw["noise"]["sd"])
    exact += stats.norm.logpdf(list(draw["pair"].values())).sum()
    assert_allclose(log_prob(prior, draw), exact, rtol=1e-5)
    assert log_prob(prior, draw | {"noise": {"sd": -draw["noise"]["sd"]}}) == -np.inf
    assert log_prob(prior, draw | {"shares": jnp.array([1.0, 5.0])}) == -np.inf
    prior.require_covering(["slopes", "pair.a", "noise.sd"])
    with pytest.raises(ValueError, match=r"'noise\.df' has no prior"):
        prior.require_covering(["noise.df"])
    with pytest.raises(ValueError, match="within an interval"):
        JointPrior.of({"shares": numpyro.Dirichlet(jnp.ones(3))})


def test_a_distribution_from_numpyro_serves_as_a_variances_prior():
    numpyro = pytest.importorskip("numpyro.distributions")
    x = jnp.linspace(-3.0, 3.0, 5)
    for theirs, ours in [
        (as_prior(numpyro.InverseGamma(2.0, 3.0)), priors.InverseGamma(2.0, 3.0)),
        (priors.Squared(numpyro.HalfNormal(2.0)), priors.Gamma(0.5, 0.125)),
    ]:
        dglm.level(theirs)
        log_density = jax.jit(lambda prior: prior.log_density(x))
        assert_allclose(log_density(theirs), log_density(ours), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.Normal(0.0, -1.0).log_prob(0.0), "variance of the Normal"),
        (lambda: JointPrior.of({"p": priors.Beta(1, 1, 2, 1)}), "high of the Beta for p"),
        (lambda: priors.Normal(0.0, sd=-1.0).log_prob(0.0), "sd of the Normal"),
        (lambda: priors.Normal(0.0, 4.0, sd=2.0), "either sd= or variance=, got both"),
        (lambda: priors.LogNormal(0.0), "either sd= or variance=, got neither"),
        (lambda: built({"normal": {"mean": 0, "sd": -2}}), "sd that is a number above 0"),
        (lambda: built({"normal": {"mean": 0, "scale": 2}}), "either sd or variance"),
        (lambda: JointPrior.of({"p": 0.5}), r"prior\['p'\] must have sample"),
        (lambda: JointPrior.of({}), "prior must have sample"),
        (lambda: JointPrior.of({"p": priors.Beta(1, 1)}).log_prob({"q": 0.5}), "no such"),
        (lambda: priors.Squared(2.0), "takes a prior"),
        (lambda: dglm.level(priors.HalfNormal(np.ones(2))), r"has the shape \(2,\)"),
        (lambda: built({"sd": {"half_norml": 1}}), "Did you mean 'half_normal'"),
    ],
)
def test_a_wrong_prior_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_names_in_dglm_are_these_priors():
    assert (dglm.Prior, dglm.InverseGamma) == (priors.Prior, priors.InverseGamma)
    assert dglm.NormalPrior(mean=0.0, variance=4.0) == priors.Normal(0.0, 4.0)
