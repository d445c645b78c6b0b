"""A model rewritten, exactly, as the few states that move and a well-conditioned regression.

A component without disturbances is fixed by its initial state, so it is a regression on its own
free response: a covariate, a seasonal pattern or a straight line. The initial state of the whole
model is written as reference + basis v. The reference is a least-squares fit to the data, and the
basis makes each regressor orthogonal to those before it and to the free responses of the moving
components. Calendar years beside a trend, or Unix seconds beside a level, then cancel here once,
in float64 where the values are known, and never in the sampler.
"""

import contextlib
import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.compiling import jit_with, older_emitters
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.components import level
from smcjax.dglm.families.base import Family, fill_missing
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.filtering.centring import Shear, array_module, centre, initial_law
from smcjax.dglm.model import Model
from smcjax.dglm.priors import Prior
from smcjax.dglm.system import Block, Components
from smcjax.linalg import Array, matmul, matvec

# Their transitions are known and never explosive. Any other component stays in the filter whole.
_PREDICTABLE = ("level", "trend", "seasonal", "harmonics", "regression")
_CONSTANT = ("level", "regression")

MAX_FUSED_TERMS = 16  # a sum this short fuses with its neighbours, where a product would not


class Powers(NamedTuple):
    """G^t for every t of a series, as far[t // n] near[t % n] with n near √T."""

    near: Array
    far: Array

    @classmethod
    def of(cls, matrix: Array, length: int, xp: ModuleType) -> "Powers":
        count = math.isqrt(length) + 1
        near = _powers(matrix, count + 1, xp)
        return cls(near[:-1], _powers(near[-1], count, xp))

    def path(self, start: Array, length: int) -> jax.Array:
        """G^t start for t = 0 to `length`."""
        far, near = matvec(self.far, start), jnp.asarray(self.near)
        if len(start) > MAX_FUSED_TERMS:
            steps = matmul(far, near.reshape(-1, len(start)).T)
        else:
            terms = [far[:, None, None, j] * near[None, :, :, j] for j in range(len(start))]
            steps = sum(terms[1:], terms[0])
        return steps.reshape(-1, len(start))[: length + 1]

    def responses(self, design: Array, length: int, xp: ModuleType) -> Array:
        """design G^t for t = 1 to `length`."""
        rows = _product(_product(design[None], self.near, xp)[:, 0], self.far, xp)
        return rows.reshape(-1, len(design))[1 : length + 1]


@pytree
class Reduction:
    """A model with d moving states and m regressors. v has its d coordinates for the first.

    Attributes:
        model: The moving components, centred by `shear`, and all the unknown parameters.
        y: The series. For the normal family, the reference has been taken from it.
        offset: What the reference adds to η for any other family, (T,).
        regressors: (T, m), whose coefficients are the last m coordinates of v.
        start_mean, start_root: The moving states begin at start_mean + start_root v[:d].
        prior_mean, prior_root: prior_mean + prior_root v is standard normal under the prior.
        free_mean, free_root: The rest of the initial state, which no disturbance reaches, is
            free_mean + free_root v[d:]. Its path adds to that of the moving states.
        powers: For each component in the order of v, those of its G, or None for the identity.
        layout: For each component of the user's model, its name and its states in v.
        guess: A first guess of η, (T,), on the scale of `y`.
        taken: What has been taken from `y`, and so from η, (T,).
        precision: Roughly, what one observation says about η.
        cpu_only: As for `Dynamics`.
    """

    model: Model
    y: Array
    offset: Array
    regressors: Array
    shear: Shear
    start_mean: Array
    start_root: Array
    prior_mean: Array
    prior_root: Array
    free_mean: Array
    free_root: Array
    guess: Array
    taken: Array
    precision: Array
    powers: dict[str, Powers]
    layout: tuple[tuple[str, int, int], ...] = static()
    cpu_only: bool = static(default=False)

    def start(self, v: jax.Array) -> jax.Array:
        """The moving states before the first step."""
        return matvec(self.start_root, v[: len(self.start_mean)]) + self.start_mean

    def path(self, v: jax.Array, states: jax.Array) -> jax.Array:
        """The user's states (T + 1, p), from v and the moving states (T, d)."""
        length, size = states.shape
        moving = self.shear.undo(jnp.concatenate([self.start(v)[None], states]))
        free, parts = self.free_mean + matvec(self.free_root, v[size:]), []
        for name, first, last in self.layout:
            part = jnp.broadcast_to(free[first:last], (length + 1, last - first))
            if name in self.powers:
                part = self.powers[name].path(free[first:last], length)
            parts.append(part + moving[:, first:last] if first < size else part)
        return jnp.concatenate(parts, axis=1)


def reduce(model: Model, y: Array) -> Reduction:
    """Rewrite a checked model for the series y."""
    known_now = array_module([model.family, y]) is np
    with jax.ensure_compile_time_eval() if known_now else contextlib.nullcontext():
        guess, precision = _first_guess(model.family, y)
    xp, length = array_module([model.components, y, guess]), len(y)
    is_normal = type(model.family) is Normal
    y, guess, precision = (xp.asarray(x, float) for x in (y, y if is_normal else guess, precision))

    fixed = [block for block in model.components.blocks if _is_fixed(block)]
    moving = [block for block in model.components.blocks if not _is_fixed(block)]
    if not any(len(block.initial_mean) for block in moving):
        moving += level(0.0, initial_variance=0.0, name="").blocks  # so that no array is empty
    ordered, size = Components((*moving, *fixed)), sum(len(b.initial_mean) for b in moving)
    powers = {
        block.name: Powers.of(xp.asarray(block.arrays["transition"], float), length, xp)
        for block in ordered.blocks
        if block.kind in _PREDICTABLE and block.kind not in _CONSTANT
    }
    responses = xp.concatenate([_responses(b, powers, length, xp) for b in ordered.blocks], axis=1)
    predictable = np.array(
        [block.kind in _PREDICTABLE for block in ordered.blocks for _ in block.initial_mean]
    )
    mean, root = initial_law(ordered, xp)
    known = sum((_offset(block, length, xp) for block in fixed), xp.zeros(length))
    known, design = known + _product(responses, mean, xp), _product(responses, root, xp)

    weights = xp.where(xp.isfinite(guess + y), xp.sqrt(precision), 0.0)
    prior_mean, basis = _least_squares(design, guess - known, weights, xp)
    reference = known + _product(design, prior_mean, xp)
    # For the normal family the reference leaves y here, before y is rounded.
    taken = reference if is_normal else xp.zeros(length)
    components, shear = centre(Components(tuple(moving)))
    matrix, scaled_basis = xp.asarray(shear.matrix()), _product(root, basis, xp)
    slices = ordered.slices
    return Reduction(
        model=Model(model.family, components),
        y=y - taken,
        offset=reference - taken,
        regressors=_product(design, basis[:, size:], xp),
        shear=shear,
        start_mean=_product(matrix, xp.where(predictable, 0.0, mean)[:size], xp),
        start_root=_product(matrix, scaled_basis[:size, :size], xp),
        prior_mean=prior_mean,
        prior_root=basis,
        free_mean=xp.where(predictable, mean + _product(root, prior_mean, xp), 0.0),
        free_root=scaled_basis[:, size:],
        guess=xp.where(weights > 0, guess, reference) - taken,
        taken=taken,
        precision=precision,
        powers=powers,
        layout=tuple((k, slices[k].start, slices[k].stop) for k in model.slices),
    )


@functools.partial(jit_with, older_emitters)
def _first_guess(family: Family, series: Array) -> tuple[jax.Array, jax.Array]:
    """η at each time from its own observation, and the average precision of an observation."""
    family, y = family.at(slice(0, len(series))), jnp.asarray(series)
    typical = family.typical_value(y)
    starts = {name: x.value(x.start(typical)) for name, x in family.priors().items()}
    present, family, y = fill_missing(family.replaced(starts), y)
    guess = family.typical_predictor(y)
    curvatures = family.expand(y, guess)[1]
    usable = present & jnp.isfinite(guess + curvatures) & (curvatures > 0)
    mean = jnp.sum(jnp.where(usable, curvatures, 0.0)) / jnp.maximum(
        jnp.sum(usable, dtype=float), 1
    )
    return jnp.where(usable, guess, jnp.nan), mean


def _is_fixed(block: Block) -> bool:
    if block.kind == "intercept":
        return not any(isinstance(value, Prior) for value in block.parameters.values())
    return block.kind in _PREDICTABLE and all(map(block.is_zero, block.noise))


def _responses(block: Block, powers: dict[str, Powers], length: int, xp: ModuleType) -> Array:
    """What each of a component's initial states adds to η, (T, states), if that is predictable."""
    design, shape = xp.asarray(block.arrays["design"], float), (length, len(block.initial_mean))
    if block.name in powers:
        return powers[block.name].responses(design, length, xp)
    if block.kind not in _CONSTANT or not block.name:
        return xp.zeros(shape)
    return xp.broadcast_to(design[:length] if "design" in block.timed else design, shape)


def _offset(block: Block, length: int, xp: ModuleType) -> Array:
    offset = xp.asarray(block.arrays["offset"], float)
    value = xp.asarray(block.parameters.get("value", 0.0), float)
    return (offset[:length] if "offset" in block.timed else offset) + value


def _least_squares(
    design: Array, target: Array, weights: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """The mean and an upper triangular root of the posterior of standard normal coefficients."""
    size = design.shape[1]
    data = xp.column_stack([design, xp.where(weights > 0, target, 0.0)]) * weights[:, None]
    triangle = xp.linalg.qr(xp.concatenate([data, xp.eye(size, size + 1)]), mode="r")[:size]
    triangle = triangle * xp.sign(xp.diag(triangle))[:, None]
    root = xp.triu(xp.linalg.inv(triangle[:, :size]))
    return _product(root, triangle[:, size], xp), root


def _powers(matrix: Array, count: int, xp: ModuleType) -> Array:
    """matrix^j for j < count, by doubling."""
    powers = xp.eye(len(matrix))[None]
    while len(powers) < count:
        powers, matrix = (
            xp.concatenate([powers, _product(powers, matrix, xp)]),
            _product(matrix, matrix, xp),
        )
    return powers[:count]


def _product(left: Array, right: Array, xp: ModuleType) -> Array:
    if xp is np:
        return left @ right
    return matvec(left, right) if right.ndim == 1 else matmul(left, right)
