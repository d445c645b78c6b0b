"""The parallel recursions against plain loops, and the loops that differ by platform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.core import platforms
from smcjax.linalg import scans


@pytest.mark.parametrize("length", [1, 37])
@pytest.mark.parametrize("shape", [(2,), (2, 2)], ids=["vector", "matrix"])
def test_a_linear_recursion_is_that_of_a_loop(length, shape):
    rng = np.random.default_rng(0)
    matrices, offsets = rng.normal(0, 0.6, (length, 2, 2)), rng.normal(size=(length, *shape))
    x = start = rng.normal(size=shape)
    expected = [
        x := (m @ x if x.ndim == 1 else m @ x @ m.T) + offset
        for m, offset in zip(matrices, offsets, strict=True)
    ]
    found = scans.linear_recursion(matrices, offsets, start)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_a_riccati_recursion_with_singular_and_negative_terms_is_that_of_a_loop():
    rng = np.random.default_rng(0)
    matrices, (roots, columns) = rng.normal(0, 0.5, (33, 2, 2)), rng.normal(size=(2, 33, 2, 1))
    offsets = np.resize([1, 0, -0.02], 33)[:, None, None] * columns @ columns.mT
    x = np.zeros((2, 2))
    expected = [
        x := m @ np.linalg.solve(np.eye(2) + x @ z @ z.T, x) @ m.T + offset
        for m, z, offset in zip(matrices, roots, offsets, strict=True)
    ]
    assert np.linalg.eigvalsh(expected).min() < -0.001
    found = scans.riccati_recursion(matrices, roots, offsets)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_each_member_of_a_batch_takes_its_own_turns(paths):
    def run(stop):
        doubling = lambda x: x < stop, lambda x: 2 * x, jnp.int32(1)
        digits = lambda turn, x: 10 * x + turn, jnp.int32(0)
        return (
            platforms.bounded_for(jnp.int32(1), stop, *digits, within=range(-1, 7)),
            platforms.bounded_while(*doubling, max_turns=4),
            platforms.while_in_rounds(*doubling, rounds=2),
        )

    found = jax.jit(jax.vmap(run))(jnp.array([0, 2, 5], jnp.int32))
    np.testing.assert_array_equal(found, [[0, 1, 1234], [1, 2, 8], [1, 2, 8]])


def test_the_environment_forces_a_side(paths):
    side = platforms.by_platform(cpu=lambda: "cpu", gpu=lambda: "gpu")
    assert side == platforms.size_by_platform(cpu="cpu", gpu="gpu") == paths


def test_unforced_the_side_is_that_of_the_compiler(monkeypatch):
    monkeypatch.delenv("SMCJAX_PATHS", raising=False)
    choose = jax.jit(lambda x: platforms.by_platform(x, cpu=jnp.sin, gpu=jnp.tanh))
    for platform in ("cpu", "cuda"):
        program = choose.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
        assert ("sine" in program, "tanh" in program) == (platform == "cpu", platform == "cuda")
    monkeypatch.setenv("SMCJAX_PATHS", "cuda")
    with pytest.raises(ValueError, match="must be cpu or gpu"):
        platforms.forced_paths()
