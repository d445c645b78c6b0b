import jax
import numpy as np
import pytest

from smcjax.core import philox, threefry


def test_the_upper_half_of_a_product():
    edges = [0, 1, 2**16 - 1, 2**16, 2**31, 2**32 - 1]
    numbers = np.append(np.random.default_rng(0).integers(2**32, size=100), edges).astype(np.uint32)
    exact = np.multiply.outer(numbers.astype(np.uint64), numbers.astype(np.uint64)) >> 32
    np.testing.assert_array_equal(jax.jit(philox.multiply_high)(numbers[:, None], numbers), exact)


@pytest.mark.parametrize("shape", [(), (2,), (2, 5), (9,)])
def test_the_unrolled_threefry_gives_the_bits_of_jaxs(shape, precision):
    def draws(impl):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(7, impl=impl), 12), 3)
        return jax.vmap(lambda key: jax.random.bits(key, shape))(keys)

    ours, theirs = jax.jit(lambda: (draws(threefry.UNROLLED), draws("threefry2x32")))()
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.skipif(
    not (0, 10, 2) <= jax.__version_info__ < (0, 12), reason="no philox that the stand-in replaces"
)
def test_the_stand_in_gives_the_bits_of_jaxs_philox(precision):
    def draws(impl):
        key = jax.random.wrap_key_data(np.array([7, 2**32 - 5], np.uint32), impl=impl)
        keys = jax.random.split(jax.random.fold_in(key, 12), 3)
        return jax.vmap(lambda key: jax.random.bits(key, (2, 5)))(keys)

    ours, theirs = jax.jit(lambda: (draws(philox.STAND_IN), draws("philox4x32")))()
    np.testing.assert_array_equal(ours, theirs)
