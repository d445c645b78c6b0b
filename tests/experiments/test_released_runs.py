"""Runs that release 7a86622 left unfinished keep what they had, and reach the exact answer."""

import json
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_problem as problem
from monte_carlo import assert_estimate, assert_unbiased
from numpy.testing import assert_allclose
from released_problem import assert_posterior
from released_runs import FAR, FINGERPRINT, FOLDER, KEPT, PROFILED, RUNS, estimates
from resuming import InMemory, LeavesOnly

from smcjax.experiments import FileCheckpoint

pytestmark = pytest.mark.slow


def stored_leaves(name):
    """The steps done and the leaves, read without the library."""
    archive, release = (np.load(FOLDER / name / f"{x}.npz") for x in ("checkpoint", "release"))
    leaves = [
        jax.random.wrap_key_data(archive[f"state_{i}"]) if is_key else archive[f"state_{i}"]
        for i, is_key in enumerate(release["are_keys"])
    ]
    return json.loads(archive["header"].item())["done"], leaves


def open_store(kind, name, tmp_path):
    if kind == "file":
        return FileCheckpoint(shutil.copytree(FOLDER / name, tmp_path / name), FINGERPRINT)
    done, leaves = stored_leaves(name)
    if kind == "leaves":
        return LeavesOnly(done, leaves)
    store, numbered = InMemory(), pickle.loads((FOLDER / name / "structure.pickle").read_bytes())
    store.saved = done, jax.tree.map(lambda i: jnp.array(leaves[i]), numbered)
    return store


@pytest.fixture(params=["file", "leaves", "pickle"])
def resume(request, tmp_path):
    """Goes on from a stored run, and checks that the result begins with what was stored."""

    def resume(name):
        run, steps = RUNS[name], []
        store = open_store(request.param, name, tmp_path)
        # Under another key than the release's, a run that started again could not give its draws.
        result = run.call(
            jax.random.key(1), checkpoint=store, progress=lambda done, _: steps.append(done)
        )
        assert not np.any(result.status)
        assert name.endswith("finished") or steps[0] >= run.done
        kept, expected = run.kept(result), released(name, "kept")
        assert set(kept) >= set(expected)
        # A state far from 0 is returned in float32, so it may be off by one rounding.
        rounding = {"gibbs_far": np.spacing(np.float32(FAR)), "smc2_far": 0.25}.get(name, 1e-5)
        for label, values in expected.items():
            atol = rounding if label in ("paths", "last_states", "states") else 1e-5
            assert_allclose(kept[label], values, rtol=1e-4, atol=atol, err_msg=label)
        return result

    return resume


def released(name, kind):
    arrays = np.load(FOLDER / name / "release.npz")
    return {k.partition(".")[2]: arrays[k] for k in arrays if k.startswith(f"{kind}.")}


def test_every_stored_run_is_listed():
    assert {path.name for path in FOLDER.iterdir()} == set(RUNS)


@pytest.mark.parametrize(
    "name", ["pmmh", "pmmh_in_warmup", "pmmh_paths", "gibbs", "gibbs_in_warmup", "gibbs_update"]
)
def test_a_particle_chain(resume, name):
    posterior = resume(name)
    assert_posterior(posterior.draws | {"last": posterior.last_states.states}, problem.posterior())
    if name.startswith("gibbs") or name == "pmmh_paths":
        assert_posterior({"last": posterior.paths[:, :, -1]}, problem.posterior())


def test_a_chain_on_a_panel(resume):
    draws = resume("pmmh_panel").draws
    drifts = {f"drift[{unit}]": draws["drift"][..., unit] for unit in range(2)}
    assert_posterior(drifts | {"phi": draws["phi"]}, problem.panel_posterior())


def test_a_chain_far_from_the_origin(resume):
    posterior = resume("gibbs_far")
    last = np.asarray(posterior.paths[:, :, -1], float) - FAR
    assert_posterior(posterior.draws | {"last": last}, problem.level_posterior())


@pytest.mark.parametrize("name", ["cubs", "cubs_in_warmup", "cubs_scheme"])
def test_cubs(resume, name):
    draws = resume(name).draws
    named = {"phi": draws["ar_coefficient"], "noise": draws["ar_variance"]}
    assert_posterior(named | {"last": draws["states"][:, :, -1]}, problem.count_posterior())


@pytest.mark.parametrize("name", ["smc2", "smc2_far", "temper", "temper_batches"])
def test_a_population(resume, name):
    """The errors are the spreads of 40 whole runs of the release."""
    exact = problem.level_posterior() if name == "smc2_far" else problem.posterior()
    found = estimates(resume(name))
    for label, error in released(name, "error").items():
        if label == "log_evidence":
            assert_estimate(found[label], exact.log_evidence, error, within=0.3)
        else:
            assert_estimate(found[label], exact.means[label], error, within=exact.sds[label] / 2)


@pytest.mark.parametrize("name", ["smc2_finished", "temper_finished"])
def test_a_finished_population_has_its_particles(resume, name):
    assert len(np.unique(resume(name).particles["phi"])) > KEPT


@pytest.mark.parametrize("name", ["fit_gradient", "fit_iterated"])
def test_a_search(resume, name):
    params = jax.tree.map(float, resume(name).params)
    assert problem.kalman(problem.LONG, **params)[0] > problem.maximum() - 0.25


def test_a_profile(resume):
    params = jax.tree.map(lambda x: np.asarray(x, float), resume("profile").params)
    assert_allclose(params["phi"], PROFILED, rtol=1e-5)
    highest = [problem.maximum(phi=phi) for phi in PROFILED]
    assert_allclose(problem.kalman(problem.LONG, **params)[0], highest, atol=0.25)


def test_a_batch(resume):
    exact = problem.kalman(problem.SERIES, **problem.START)[0]
    assert_unbiased(resume("batch").log_likelihood, exact, within=0.3)
