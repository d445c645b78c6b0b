"""`check_model` names each slip and its cause, and passes right models of every kind."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from slipped_models import Mixed, Scalar

import smcjax
from smcjax.checking.evidence import TOLERANCE, TOTAL, Evidence
from smcjax.checking.keys import key_fault

KEY = jax.random.key(0)
WIGGLE = np.array([0.3, 1.1, 1.4, np.nan, 0.2, -0.9, -1.3, 0.1, 0.8, 1.5, np.nan, -0.6])


def lines(result, outcome):
    return {f.subject: f.detail for f in result.findings if f.outcome == outcome}


def check_scalar(slip=None, key=KEY, **fields):
    model = Scalar.making(slip, **fields)
    return smcjax.check_model(key, model, np.float32(model.origin + model.sd * WIGGLE))


@functools.cache
def mixed_data():
    return smcjax.simulate(KEY, Mixed.making(), 12).observations


PLACES = [{}, {"sd": 1e-6}, {"sd": 3e7}, {"sd": 1.2, "origin": 3e6}, {"sharpness": 1000.0}]


@pytest.mark.parametrize("fields", PLACES, ids=str)
def test_a_right_model_passes_every_check_in_any_units(fields):
    result = check_scalar(**fields)
    assert result.ok, str(result)
    assert lines(result, "not checked") == {}


@pytest.mark.parametrize(
    ("slip", "fields", "method", "words"),
    [
        ("variance", {}, "log_transition", "density has a variance where a scale belongs"),
        ("variance", {"sd": 1.2, "origin": 3e6}, "log_transition", "a variance where a scale"),
        ("variance", {"sd": 1e-3}, "log_transition", "a variance where a scale"),
        ("variance", {"sd": 1e5}, "log_transition", "a variance where a scale"),
        ("root", {"sd": 1.2}, "log_transition", "sampler has a variance where a scale belongs"),
        ("sign", {"sd": 1e5}, "log_transition", "Check the mean"),
        ("swapped", {}, "log_transition", "arguments swapped"),
        ("late", {}, "log_transition", "agrees when given t + 1"),
        ("constant", {}, "log_transition", "normalising constant"),
        ("nan", {}, "log_transition", "is NaN at 100%"),
        ("first_variance", {}, "log_initial", "a variance where a scale"),
        ("noise_variance", {}, "log_observation", "a variance where a scale"),
        ("no_log_scale", {"sharpness": 1000.0}, "log_observation", "normalising constant"),
        ("no_ratio", {}, "propose", "wrong ratio"),
        ("inverse_ratio", {}, "propose", "wrong ratio"),
        ("ratio_scale", {"sharpness": 1000.0}, "propose", "wrong ratio"),
        ("ratio_with_y", {}, "propose", "wrong ratio"),
    ],
    ids=str,
)
def test_a_slip_is_named_with_its_method_and_its_cause(slip, fields, method, words):
    result = check_scalar(slip, **fields)
    assert not result.ok
    assert list(lines(result, "FAILED")) == [method]
    assert words in lines(result, "FAILED")[method]


@pytest.mark.slow
def test_a_wrong_index_that_matters_at_two_rows_is_found_there():
    model = Scalar.making("late", push=3.0 * (np.arange(150) == 97))
    detail = lines(smcjax.check_model(KEY, model, np.zeros(150)), "FAILED")["log_transition"]
    assert "at row 97" in detail or "at row 98" in detail


@pytest.mark.slow
def test_a_mixed_state_with_derived_parts_and_censored_data_passes():
    result = smcjax.check_model(KEY, Mixed.making(), mixed_data())
    assert result.ok, str(result)
    assert {"log_transition", "log_observation"} <= set(lines(result, "passed"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slip", "method", "words"),
    [
        ("variance", "log_transition", ["x['v'][1]", "a variance where a scale"]),
        ("jacobian", "log_transition", ["x['size']", "Jacobian is missing"]),
        ("rate", "log_transition", ["x['count']", "rate"]),
        ("stay", "log_transition", ["x['regime']", "Check the rate"]),
        ("mean_for_sum", "log_transition", ["x['v']", "standard deviation"]),
        ("forgotten", "log_transition", ["x['v'][2]", "ignores"]),
        ("count_rate", "log_observation", ["y['cases']", "rate"]),
        ("hazard", "log_observation", ["y['"]),
    ],
)
def test_a_slip_in_one_component_is_traced_to_it(slip, method, words):
    failed = lines(smcjax.check_model(KEY, Mixed.making(slip), mixed_data()), "FAILED")
    assert list(failed) == [method]
    assert all(word in failed[method] for word in words), failed


@smcjax.pytree
class Pair(smcjax.StateSpaceModel):
    """The second component has no noise in the sampler, and the density is not summed if asked."""

    push: jax.Array
    sums: bool = True

    def sample_initial(self, key):
        return jax.random.normal(key, (2,))

    def sample_transition(self, key, x, t):
        return x + jnp.array([jax.random.normal(key), self.push[t]])

    def log_transition(self, x_next, x, t):
        each = norm.logpdf(x_next, x + jnp.array([0, self.push[t]]))
        return each.sum() if self.sums else each

    def log_observation(self, y, x, t):
        return norm.logpdf(y[0], x[0]) + norm.logpdf(jnp.sqrt(y[1]), x[1])


def check_pair(row=None, push=0.5, **options):
    y, pushes = np.ones((6, 2)), np.full(6, 0.5)
    y[2], y[4], pushes[3] = np.nan, row or y[4], push
    return smcjax.check_model(KEY, Pair(pushes, **options), y)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"push": np.nan}, ["sample_transition returns NaN in x[1] at row 3", "push[3]"]),
        ({"row": [1, np.nan]}, ["log_observation is NaN at row 4", "y[4, 1] is NaN"]),
        ({"row": [1, -2]}, ["log_observation is NaN at row 4", "y[4, 1] is -2"]),
        ({"row": [1e30, 1]}, ["-inf for all of 20,000 particles at row 4"]),
    ],
    ids=str,
)
def test_a_failed_run_names_the_row_and_the_component(options, words):
    detail = lines(check_pair(**options), "FAILED")["data"]
    assert all(word in detail for word in words), detail


def test_noise_that_only_the_density_has_is_found_and_what_is_absent_is_not_passed():
    result = check_pair()
    assert "x[1]: its standard deviation is 1, but" in lines(result, "FAILED")["log_transition"]
    assert list(lines(result, "passed")) == ["data", "keys"]
    assert list(lines(result, "not checked")) == ["log_initial", "log_observation"]


def test_a_density_that_is_not_summed_fails():
    assert "Sum over" in lines(check_pair(sums=False), "FAILED")["log_transition"]


def test_a_short_covariate_fails_the_run():
    result = smcjax.check_model(KEY, Pair(np.ones(3)), np.ones((6, 2)))
    assert "push" in lines(result, "FAILED")["data"]


def test_the_table_is_printed_once_and_the_result_shows_one_line(capsys):
    result = check_scalar("variance")
    assert capsys.readouterr().out == f"{result}\n"
    assert repr(result) == "ModelCheck(ok=False, failed=['log_transition'])"
    assert not result


def test_a_trace_is_refused():
    with pytest.raises(ValueError, match="cannot run inside jit"):
        jax.jit(lambda key: check_scalar(key=key).ok)(KEY)


normal, fold_in, split = jax.random.normal, jax.random.fold_in, jax.random.split


def in_loop(draw):
    return lambda key: lax.fori_loop(0, 3, lambda i, total: total + draw(key, i), 0.0)


def renewed(key):
    def step(key, _):
        key, own = split(key)
        return key, normal(own)

    key, draws = lax.scan(step, key, length=3)
    return draws.sum() + normal(key)


@pytest.mark.parametrize(
    ("sampler", "fault"),
    [
        (lambda k: normal(k) + jax.random.uniform(k), "reuses"),
        (lambda k: normal(k) + normal(split(k)[1]), "reuses"),
        (lambda k: normal(split(k)[0]) + normal(split(k)[0], (2,)), "reuses"),
        (lambda k: normal(fold_in(k, 1)) + normal(fold_in(k, 1)), "reuses"),
        (lambda k: smcjax.random.poisson(k, 3.0) + smcjax.random.gamma(k, 2.0), "reuses"),
        (lambda k: smcjax.random.binomial(k, 5, 0.5) + jax.random.poisson(k, 2.0), "reuses"),
        (lambda k: lax.cond(True, normal, normal, k) + normal(k), "reuses"),
        (in_loop(lambda k, i: normal(k)), "reuses"),
        (lambda k: normal(jax.random.key(0)), "constant key"),
        (lambda k: normal(k) + smcjax.random.poisson(jax.random.PRNGKey(1), 2.0), "constant key"),
        (lambda k: normal(fold_in(KEY, 3)), "constant key"),
        (lambda k: sum(map(normal, split(k, 3))), None),
        (lambda k: normal(k) + normal(fold_in(k, 1)) + normal(fold_in(k, 2)), None),
        (lambda k: jax.vmap(normal)(split(k, 4)), None),
        (lambda k: lax.cond(True, normal, jax.random.uniform, k), None),
        (lambda k: jax.random.poisson(k, 30.0) + jax.random.beta(fold_in(k, 1), 2.0, 3.0), None),
        (lambda k: jax.random.binomial(k, 9, 0.3) + jax.random.t(fold_in(k, 1), 3.0), None),
        (lambda k: jax.random.multinomial(k, 9.0, jnp.ones(3) / 3), None),
        (lambda k: jax.random.permutation(k, 5) + jax.random.choice(fold_in(k, 1), 5), None),
        (lambda k: smcjax.random.negative_binomial(k, mean=3.0, size=2.0), None),
        (in_loop(lambda k, i: normal(fold_in(k, i))), None),
        (renewed, None),
    ],
)
def test_keys_are_followed_through_splits_branches_and_loops(sampler, fault):
    found = key_fault(sampler)
    assert found is None if fault is None else fault in found


@pytest.mark.slow
def test_a_reused_key_fails_the_model_and_names_the_method():
    @smcjax.pytree
    class Reuses(Pair):
        def sample_initial(self, key):
            return jnp.array([normal(key), normal(key)])

    result = smcjax.check_model(KEY, Reuses(np.ones(2)), np.ones((2, 2)))
    assert lines(result, "FAILED")["keys"].startswith("sample_initial reuses a key")


@pytest.mark.slow
def test_a_key_that_is_reused_within_a_substep_is_found():
    @smcjax.pytree
    class Steps(smcjax.SubstepModel):
        grid: smcjax.TimeGrid

        def sample_start(self, key):
            return 0.0

        def sample_step(self, key, x, step):
            return x + normal(key) + smcjax.random.poisson(key, 0.1)

        def log_observation(self, y, x, t):
            return norm.logpdf(y, x)

    result = smcjax.check_model(KEY, Steps(smcjax.time_grid([1, 2], start=0, num_steps=2)), [0, 1])
    assert "sample_transition reuses a key" in lines(result, "FAILED")["keys"]


@pytest.mark.slow
def test_noise_from_numpy_is_found():
    @smcjax.pytree
    class Frozen(Pair):
        def sample_transition(self, key, x, t):
            return x + np.random.default_rng(0).normal(size=2)

    result = smcjax.check_model(KEY, Frozen(np.zeros(6)), np.ones((6, 2)))
    assert "from NumPy" in lines(result, "FAILED")["log_transition"]


def test_false_alarms_are_no_more_frequent_than_stated():
    rng, rate, alarms = np.random.default_rng(0), 0.2, 0
    for _ in range(300):
        evidence = Evidence()
        for case in range(10):  # heavy tails, and no tolerance to hide behind
            evidence.add(TOTAL, case, rng.standard_t(2, 50), tolerance=-TOLERANCE)
        alarms += bool(evidence.alarms(rate))
    assert 0 < alarms < 300 * rate
