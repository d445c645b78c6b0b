import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_estimate, assert_mean, assert_unbiased
from scipy import special, stats

import smcjax
from smcjax.models import CollapsedDirichletBinomial, DirichletBinomial, thumbtacks

KEY = jax.random.key(0)
KINDS = pytest.mark.parametrize("kind", [DirichletBinomial, CollapsedDirichletBinomial])
Y, TRIALS = np.array([7, 0, np.nan, 6, 1, 3]), np.array([9, 5, 4, 6, 8, 7])
CONCENTRATION, RATES = 1.7, np.array([0.1, 0.45, 0.8])


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, block in enumerate(rest):
            yield [*rest[:i], [items[0], *block], *rest[i + 1 :]]


def enumerated():
    """p(y), and the posterior means of the clusters, of dF and of F, over all 52 partitions."""
    seen = np.flatnonzero(~np.isnan(Y))
    ways = special.comb(TRIALS[seen], Y[seen]).prod() / special.poch(CONCENTRATION, len(seen))
    masses, clusters, densities, distributions = [], [], [], []
    for blocks in partitions(list(seen)):
        sizes = np.array([len(block) for block in blocks])
        a = 1 + np.array([Y[block].sum() for block in blocks])
        b = 1 + np.array([(TRIALS - Y)[block].sum() for block in blocks])
        masses.append(ways * np.prod(CONCENTRATION * special.gamma(sizes) * special.beta(a, b)))
        clusters.append(len(blocks))
        shares = np.append(sizes, CONCENTRATION) / (len(seen) + CONCENTRATION)
        laws = stats.beta(np.append(a, 1), np.append(b, 1))
        densities.append(laws.pdf(RATES[:, None]) @ shares)
        distributions.append(laws.cdf(RATES[:, None]) @ shares)
    means = (np.average(part, 0, masses) for part in (clusters, densities, distributions))
    return np.log(np.sum(masses)), *means


@KINDS
def test_against_enumeration_of_partitions(kind, precision):
    model = kind(TRIALS, CONCENTRATION, capacity=5)
    log_likelihood, clusters, density, distribution = enumerated()
    collapsed = kind is CollapsedDirichletBinomial

    def run(key):
        result = smcjax.particle_filter(key, model, Y, 20, schedule=smcjax.never())
        law = model.log_density if collapsed else lambda z, urn: jnp.log(model.distribution(z, urn))
        mean_clusters = jnp.exp(result.log_weights) @ result.particles.num_clusters
        curve = smcjax.mixture_density(law, RATES).estimate(result)
        return result.log_likelihood, jnp.append(mean_clusters, curve)

    log_estimates, means = jax.jit(jax.vmap(run))(jax.random.split(KEY, 2000))
    assert_unbiased(log_estimates, log_likelihood, within=0.015)
    scale = np.exp(log_estimates - log_likelihood)[:, None]
    assert_mean(
        scale * means, np.append(clusters, density if collapsed else distribution), within=0.05
    )


def test_the_two_models_never_share_a_compiled_program():
    drawn, collapsed = DirichletBinomial(9), CollapsedDirichletBinomial(9)
    assert jax.tree.structure(drawn) != jax.tree.structure(collapsed)


@pytest.mark.parametrize(("ups", "trials"), [(0, 0), (0, 9), (7, 9), (2, 2000)])
def test_a_new_cluster_draws_its_rate_from_the_beta_posterior(ups, trials):
    result = smcjax.particle_filter(KEY, DirichletBinomial(trials, capacity=1), [ups], 20_000)
    rates = np.exp(np.asarray(result.particles.success[:, 0], float))
    assert stats.kstest(rates, stats.beta(ups + 1, trials - ups + 1).cdf).pvalue > 1e-4


@KINDS
def test_too_many_clusters_and_unchecked_counts_are_statuses(kind):
    run = jax.jit(lambda y: smcjax.particle_filter(KEY, kind(40, capacity=2), y, 50))
    # Counts this far apart cannot share a cluster, and the third finds no room.
    crowded = run(jnp.array([0.0, 40.0, 20.0]))
    assert crowded.status == smcjax.Status.CAPACITY_EXCEEDED
    assert crowded.failed_at == 2
    with pytest.raises(smcjax.RunError, match="capacity"):
        crowded.check()
    for count in (41.0, -1.0, 2.5):
        result = run(jnp.array([0.0, count, np.nan]))
        assert (result.status, result.failed_at) == (smcjax.Status.MODEL_NAN, 1)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (DirichletBinomial(9), [3, 10], r"y\[1\]"),
        (DirichletBinomial(9), [-1, 3], r"y\[0\]"),
        (DirichletBinomial(9), [3, 3, 2.5], r"y\[2\]"),
        (DirichletBinomial(np.array([9, 9])), [3, 3, 3], "trials"),
        (DirichletBinomial(9, concentration=0.0), [3], "concentration"),
        (DirichletBinomial(9, capacity=0), [3], "capacity"),
    ],
)
def test_bad_input_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, model, y, 10)


def test_the_built_in_tacks_are_the_published_ones(shared_data):
    published = np.loadtxt(shared_data / "thumbtacks.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_array_equal(np.sort(thumbtacks()), np.sort(published))


@pytest.mark.slow
@KINDS
@pytest.mark.full_size
def test_the_tack_likelihood_is_the_reference_value(kind):
    # The reference, -648.04 with an error of 0.03, is itself a Monte Carlo estimate.
    model, y = kind(9, capacity=24), thumbtacks()
    keys = jax.random.split(KEY, 10)
    results = smcjax.batch(lambda key: smcjax.particle_filter(key, model, y, 2000), keys).check()
    ratios = np.exp(np.asarray(results.log_likelihood, float) + 648.04)
    error = np.hypot(stats.sem(ratios), 0.03)
    assert_estimate(ratios.mean(), 1.0, error, within=0.6)
