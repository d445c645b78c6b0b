"""Interrupting a sampler that takes `checkpoint=`, and going on from what it stored."""

import pickle

import jax
import numpy as np
import pytest


class Interrupted(Exception):
    pass


class InMemory:
    saved = None

    def load(self, template):
        return self.saved

    def save(self, done, total, state):
        self.saved = done, jax.tree.map(jax.numpy.array, state)


class LeavesOnly:
    """A user's store that knows no names: it pours its leaves into any template."""

    def __init__(self, done=None, leaves=None):
        self.done, self.leaves = done, leaves

    def load(self, template):
        if self.leaves is None:
            return None
        leaves = map(jax.numpy.array, self.leaves)
        return self.done, jax.tree.unflatten(jax.tree.structure(template), leaves)

    def save(self, done, total, state):
        self.done, self.leaves = done, list(map(jax.numpy.array, jax.tree.leaves(state)))


class StoppingStore:
    """Stops the first run at its second offer. Like a file, it keeps only the arrays."""

    def __init__(self):
        self.offers, self.saved = [], None

    def load(self, template):
        if self.saved is None:
            return None
        leaves = map(jax.numpy.asarray, pickle.loads(self.saved))
        return self.offers[-1], jax.tree.unflatten(jax.tree.structure(template), leaves)

    def save(self, done, total, state):
        self.offers.append(done)
        if len(self.offers) == 2:
            assert done < total
            self.saved = pickle.dumps(jax.device_get(jax.tree.leaves(state)))
            raise Interrupted


def assert_resumes(run):
    """`run(**options)` reports its progress and resumes to the same result, which is returned."""
    shares, store = [], StoppingStore()
    whole = run(progress=lambda done, total: shares.append(done / total))
    assert shares == sorted(shares) and shares[-1] == 1
    with pytest.raises(Interrupted):
        run(checkpoint=store)
    resumed = run(checkpoint=store)
    assert store.offers[2] == store.offers[1] + 1
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(resumed), jax.tree.leaves(whole))
    return whole
