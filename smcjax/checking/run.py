"""Running the model on the data, to find the first row at which it fails, and why."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.checking.columns import Columns
from smcjax.checking.report import Finding
from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.compiling import jit_with, older_emitters
from smcjax.core.partition import Packed
from smcjax.core.pytrees import is_key, select, take
from smcjax.core.status import Status
from smcjax.model import DynamicSystem, Model, StateSpaceModel, defines, unwrap
from smcjax.model.checks import checked_step
from smcjax.sequential.adapters import adapter_of
from smcjax.sequential.diagnosis import find_cause
from smcjax.sequential.prepare import Prepared

_NUM_PARTICLES, _FEWEST, _MOST_STEPS = 1000, 100, 10**7
_SECOND_TRY = 20  # times as many particles

# What can go wrong at a row. Where several do, the first is the cause of the others.
_OK, _START, _LOOK_AHEAD, _STATE, _RATIO, _WEIGHT, _INFINITE, _STATUS, _IMPOSSIBLE = range(9)


class _Fault(NamedTuple):
    """The first fault of a run, and a particle that has it on both sides of the step."""

    kind: Scalar
    row: Scalar
    status: Scalar
    before: PyTree
    after: PyTree


def run_on_data(
    rng: np.random.Generator, model: Model, prepared: Prepared, keeps_states: bool
) -> tuple[Finding, PyTree]:
    """The finding, and if asked for, one filtered state for each row."""
    count = int(np.clip(_MOST_STEPS // prepared.length, _FEWEST, _NUM_PARTICLES))
    system, y = Packed.of(prepared.system), prepared.y
    words = rng.integers(2**32, size=2, dtype=np.uint32)
    fault, states = _run(count, keeps_states, system, y, words)
    if int(fault.kind) == _IMPOSSIBLE:  # which may be bad luck
        count *= _SECOND_TRY
        fault, states = _run(count, keeps_states, system, y, words)
    if int(fault.kind) == _OK:
        rows = f"{prepared.length:,} row" + "s" * (prepared.length > 1)
        return Finding("data", "passed", f"no NaN in {rows}, with {count:,} particles"), states
    detail = _describe(prepared, fault, count)
    status = Status.ZERO_WEIGHTS if int(fault.kind) == _IMPOSSIBLE else Status.MODEL_NAN
    cause = find_cause(model, prepared.data.y, status, int(fault.row))
    # Where the diagnosis has confirmed no cause, it only recommends this check.
    if cause and "check_model" not in cause:
        detail += f" The cause: {cause}."
    return Finding("data", "FAILED", detail), states


@functools.partial(jit_with, older_emitters, static_argnums=(0, 1))
def _run(
    count: int, keeps_states: bool, packed: Packed, y: Series, words: np.ndarray
) -> tuple[_Fault, PyTree]:
    """A filter that resamples at every row and, unlike the engine, goes on after a fault."""
    system: DynamicSystem = packed.unpack()
    length = len(jax.tree.leaves(y)[0])

    def keys_at(t: Scalar | int) -> Key:
        numbers = jnp.arange(count + 1, dtype=jnp.uint32)
        data = jnp.stack([jnp.full_like(numbers, t + 1), numbers], axis=1) + words
        return jax.random.wrap_key_data(data, impl="threefry2x32")

    def extend(key: Key, x: PyTree, row: PyTree, t: Scalar) -> tuple:
        guess = system.log_look_ahead(row, x, t) if defines(system, "log_look_ahead") else 0.0
        new, weight, ratio, status = checked_step(system.extend(key, x, row, t))
        new = jax.tree.map(lambda a, b: a if is_key(a) else jnp.asarray(a, b.dtype), new, x)
        status = jnp.int32(Status.OK if status is None else status)
        signs = [(t == 0) & _has_nan(x), jnp.isnan(guess), _has_nan(new), jnp.isnan(ratio)]
        total = jnp.add(weight, ratio)
        signs += [jnp.isnan(weight), ~(total < jnp.inf), status != Status.OK]
        kind = jnp.select(signs, list(range(_START, _IMPOSSIBLE)), _OK)
        return new, jnp.where(kind == _OK, total, -jnp.inf), kind, status

    def advance(carry: tuple[PyTree, _Fault], now: tuple) -> tuple[tuple, PyTree]:
        (old, fault), (t, row) = carry, now
        keys = keys_at(t)
        new, logs, kinds, statuses = jax.vmap(extend, (0, 0, None, None))(keys[1:], old, row, t)
        is_dead, worst = logs.max() == -jnp.inf, jnp.argmax(kinds != _OK)
        kind = jnp.where((kinds[worst] == _OK) & is_dead, _IMPOSSIBLE, kinds[worst])
        found = _Fault(jnp.int32(kind), t, statuses[worst], *take((old, new), worst))
        sums = jnp.cumsum(jnp.where(is_dead, kinds != _STATE, jnp.exp(logs - logs.max())))
        places = (jnp.arange(count) + jax.random.uniform(keys[0])) * (sums[-1] / count)
        chosen = jnp.searchsorted(sums, jnp.minimum(places, sums[-1] * 0.999999), side="right")
        new = select(sums[-1] > 0, take(new, jnp.minimum(chosen, count - 1)), old)
        kept = take(new, (t * 389) % count) if keeps_states else None
        return (new, select(fault.kind == _OK, found, fault)), kept

    first = jax.vmap(system.init)(keys_at(-1)[1:])
    none = _Fault(jnp.int32(_OK), jnp.int32(0), jnp.int32(0), *[take(first, 0)] * 2)
    (_, fault), states = lax.scan(advance, (first, none), (jnp.arange(length, dtype=jnp.int32), y))
    return fault, states


def _has_nan(tree: PyTree) -> Scalar:
    flags = (jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree) if not is_key(leaf))
    return functools.reduce(jnp.logical_or, flags, jnp.bool_(False))


def _describe(prepared: Prepared, fault: _Fault, count: int) -> str:
    kind, row, model = int(fault.kind), int(fault.row), unwrap(prepared.system)
    is_chain = isinstance(model, StateSpaceModel)
    y = jax.tree.map(lambda leaf: np.asarray(leaf)[row], prepared.y)
    y_names, y_values = _named("y", y)
    adapter = adapter_of(prepared.system)
    is_guided = adapter is not None and adapter.is_guided and not np.isnan(y_values).all()
    start, move, weigh = ("init", "extend", "extend")
    if is_chain:
        start, move, weigh = "sample_initial", "sample_transition", "log_observation"
        move = ("propose" if row else "propose_initial") if is_guided else move
    symbol = "x" if is_chain else "stream"
    names, before = _named(symbol, fault.before, prepared.origin)
    after = _named(symbol, fault.after, prepared.origin)[1]
    seen = _listed(y_names, _named("y", y, prepared.data_origin)[1])
    if kind == _START:
        return f"{start} returns NaN in {_where_nan(names, before)}, at row 0."
    if kind == _STATE:
        aim = f" and {seen}" * (is_guided or not is_chain)
        return (
            f"{move} returns NaN in {_where_nan(names, after)} at row {row}, from "
            f"{_listed(names, before)}{aim}."
        )
    if kind == _STATUS:
        return f"extend gives the status {Status(int(fault.status)).name} at row {row}."
    if kind == _IMPOSSIBLE:
        return (
            f"{weigh} is -inf for all of {count:,} particles at row {row}, where {seen}. Check "
            "that value, and that the model can reach it."
        )
    if kind == _LOOK_AHEAD:
        return f"log_look_ahead is NaN at row {row}, for {seen} and {_listed(names, before)}."
    if kind == _RATIO:
        return f"the ratio from {move} is NaN at row {row}, for {seen} and {_listed(names, after)}."
    value = "NaN" if kind == _WEIGHT else "+inf"
    source = weigh if is_chain else "the weight from extend"
    return f"{source} is {value} at row {row}, for {seen} and {_listed(names, after)}."


def _named(symbol: str, tree: PyTree, origin: PyTree = None) -> tuple[list[str], np.ndarray]:
    """The names and values of a tree's numbers, in the user's coordinates."""
    tree = jax.tree.map(lambda leaf: None if is_key(leaf) else np.asarray(leaf), tree)
    if not jax.tree.leaves(tree):
        return [], np.zeros(0)
    if origin is not None:
        tree = jax.tree.map(lambda a, b: a + np.asarray(b, float), tree, origin)
    columns = Columns.of(symbol, tree)
    return columns.names, columns.matrix(jax.tree.map(lambda leaf: leaf[None], tree))[0]


def _listed(names: list[str], values: np.ndarray) -> str:
    pairs = [f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(pairs[:4] + ["..."] * (len(pairs) > 4))


def _where_nan(names: list[str], values: np.ndarray) -> str:
    found = [name for name, value in zip(names, values, strict=True) if np.isnan(value)]
    return ", ".join(found[:3]) + f" and {len(found) - 3} more" * (len(found) > 3)
