"""The call, and the states and rows at which it tests each method."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.checking.columns import Columns
from smcjax.checking.densities import check_density
from smcjax.checking.keys import key_fault
from smcjax.checking.laws import Case, Law, any_key, shapes_of
from smcjax.checking.proposals import Aim, check_proposal
from smcjax.checking.report import Finding, ModelCheck
from smcjax.checking.run import run_on_data
from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import in_trace, is_traced
from smcjax.core.inputs import as_key
from smcjax.core.partition import Packed, map_numbers
from smcjax.core.pytrees import is_key
from smcjax.model import DynamicSystem, Model, StateSpaceModel, defines, unwrap
from smcjax.model.checks import explaining_traced_values, require_scalar
from smcjax.sequential.adapters import Bootstrap, Guided, adapter_of, as_system
from smcjax.sequential.prepare import Prepared, prepare
from smcjax.sequential.reading import read_series

_FEWEST_CASES, _MOST_CASES, _MOST_CASE_COLUMNS = 48, 400, 800
_MOST_AIMS = 100
_FIRST = np.int32(1)


def check_model(key: Key, model: Model, y: Series) -> ModelCheck:
    """Test a model's densities against its samplers, its use of keys, and a run on the data.

    It prints a table in which each check has passed, has failed with its likely cause, or could not
    be made. A right model fails in fewer than 1 call in 1,000. It takes a few seconds, and cannot
    be used inside `jit` or `vmap`.

    Densities are tested at filtered states, at each row of `y` or at up to 400 of them. Let x come
    from the sampler, and x' from a Metropolis step on the density p that redraws one component
    from a histogram g of other draws. If the two agree, h(x') - h(x) is symmetric about zero for
    any h, such as that component's rank. The normalising constant is tested by

        E_p[min(1, g / p)] = E_g[min(1, p / g)],

    and a proposal q by E_q[exp(ratio) φ(x)] = E_p[φ(x)]. Errors of under 2% in a density pass, as
    do those that rounding can explain. A slip that the sampler and the density share is not seen.

    Args:
        model: Any model, bare or inside wrappers such as `guided`. A `DynamicSystem` has no
            separate densities, so only its keys and the run are checked.
        y: The data, with time first. NaN is missing.

    Returns:
        A result whose `ok` is true if no check failed. Its `findings` are the lines of the table,
        each with a `subject`, an `outcome` and a `detail`.

    >>> import jax, smcjax
    >>> from jax.scipy.stats import norm
    >>> @smcjax.pytree
    ... class Walk(smcjax.StateSpaceModel):
    ...     sd: float
    ...     def sample_initial(self, key):
    ...         return jax.random.normal(key)
    ...     def sample_transition(self, key, x, t):
    ...         return x + self.sd * jax.random.normal(key)
    ...     def log_transition(self, x_next, x, t):
    ...         return norm.logpdf(x_next, x, self.sd**2)
    ...     def log_observation(self, y, x, t):
    ...         return norm.logpdf(y, x)
    >>> check_model(jax.random.key(0), Walk(0.8), [0.3, -0.2, 0.9]).ok  # doctest: +ELLIPSIS
    Check of Walk: 1 FAILED, 2 passed, 2 not checked
    ...
      log_transition   FAILED       disagrees with sample_transition in x: ... a variance where...
    False
    """
    key, system = as_key(key), as_system(model)
    if is_traced((key, Packed.of(system), y)) or in_trace():
        raise ValueError(
            "check_model reads values and prints a table, so it cannot run inside jit, vmap or "
            "grad. Call it once, outside them."
        )
    data = read_series(y, system)
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    try:
        prepared = prepare(system, data)
    except ValueError as error:
        if _refuses(system, data.y):  # as every other call does, for values known to be wrong
            raise
        culprit = str(error).split()[0]
        subject = culprit if callable(getattr(unwrap(system), culprit, None)) else "data"
        rest = Finding("all else", "not checked", "the model has to run first")
        findings: tuple[Finding, ...] = (Finding(subject, "FAILED", str(error)), rest)
    else:
        # Draws that overflow, and densities off their support, are expected and allowed for.
        with np.errstate(all="ignore"):
            findings = tuple(_findings(rng, system, prepared))
    result = ModelCheck(type(unwrap(system)).__name__, findings)
    print(result)
    return result


def _refuses(system: Model, y: Series) -> bool:
    try:
        system.validate(y)
    except (LookupError, TypeError, ValueError):
        return True
    return False


def _findings(rng: np.random.Generator, given: Model, prepared: Prepared) -> Iterator[Finding]:
    # A traced t cannot index a NumPy array, and each call would copy one again.
    prepared = replace(prepared, system=map_numbers(jax.device_put, prepared.system))
    model = unwrap(prepared.system)
    is_chain, has_latent = isinstance(model, StateSpaceModel), hasattr(model, "_latent_chain")
    on_data, states = run_on_data(rng, given, prepared, keeps_states=is_chain or has_latent)
    yield on_data
    yield _check_keys(prepared)
    if not is_chain:
        yield Finding("extend", "not checked", "a system's weights have no sampler to agree with")
    elif _layout(states, 1) != _layout(jax.eval_shape(Bootstrap(model).init, any_key())):  # type: ignore[arg-type]
        yield Finding(
            "densities", "not checked", "a wrapper changes the state: pass the bare model"
        )
    elif any(map(is_key, jax.tree.leaves(states))) or not _size(states):
        yield Finding("densities", "not checked", "the state holds a key, or no number")
    else:
        yield from _Chain(rng, model, jax.device_get(states)).findings(jax.device_get(prepared.y))
    if has_latent:
        owner, latents = model._latent_chain(jax.device_get(states))  # type: ignore[attr-defined]
        yield _Chain(rng, owner, latents).transition("sample_latent", "log_latent")[0]
    if is_chain and defines(model, "log_look_ahead"):
        yield Finding("log_look_ahead", "not checked", "any guess is valid")
    if is_chain and prepared.is_centred:
        yield Finding("recentred", "not checked", "the lines above are of the model it returns")


class _Chain:
    """A state-space model and one filtered state for each row, at which its methods are tested."""

    def __init__(self, rng: np.random.Generator, model: Model, states: PyTree) -> None:
        self.rng, self.states = rng, states
        self.model = Packed.of(model)
        self.columns = Columns.of("x", _row(states, 0))
        matrix = self.columns.matrix(states)
        self.length, self.spreads = len(matrix), matrix.std(axis=0)
        self.is_usable = np.isfinite(matrix).all(axis=1)

    def findings(self, y: Series) -> Iterator[Finding]:
        initial = Law(self.model, "sample_initial", "log_initial", self.columns)
        first = [Case(0, ())] * len(self._rows(np.arange(1), self.columns))
        finding, trusts_initial = self._density(initial, first, self.spreads)
        yield finding
        finding, trusts_transition = self.transition("sample_transition", "log_transition")
        yield finding
        yield self._observation(y)
        y_columns = Columns.of("y", _row(y, 0))
        seen = np.flatnonzero(~np.isnan(y_columns.matrix(y)).all(axis=1))
        aims = [Aim(case, _row(y, 0)) for case in first if 0 in seen]
        yield from self._proposal("propose_initial", initial, aims, trusts_initial, _row(y, 0))
        aims = [Aim(case, _row(y, case.row)) for case in self._steps(seen[seen > 0], _MOST_AIMS)]
        law = Law(self.model, "sample_transition", "log_transition", self.columns)
        yield from self._proposal("propose", law, aims, trusts_transition, _row(y, 0))

    def transition(self, sampler: str, density: str) -> tuple[Finding, bool]:
        law = Law(self.model, sampler, density, self.columns)
        return self._density(law, self._steps(np.arange(1, self.length)), self.spreads)

    def _observation(self, y: Series) -> Finding:
        sampler, density = "sample_observation", "log_observation"
        if not defines(self.model.unpack(), sampler):
            return Finding(density, "not checked", f"the model has no {sampler}")
        try:
            drawn = shapes_of(self.model, sampler, any_key(), _row(self.states, 0), _FIRST)
        except (TypeError, ValueError) as error:
            return Finding(sampler, "FAILED", str(error).splitlines()[0])
        like, row = _as_data(drawn, _row(y, 0)), _row(y, 0)
        columns = Columns.of("y", like)
        rows = self._rows(np.flatnonzero(self.is_usable), columns)
        cases = [Case(int(t), (_row(self.states, t), np.int32(t))) for t in rows]
        values, is_alike = Columns.of("y", row).matrix(y), _layout(like) == _layout(row)
        spreads = np.ma.masked_invalid(values).std(axis=0).filled(0) if is_alike else None
        may_pad = bool(np.isnan(values).any()) or not is_alike
        return self._density(Law(self.model, sampler, density, columns), cases, spreads, may_pad)[0]

    def _density(
        self, law: Law, cases: list[Case], spreads: np.ndarray | None, may_pad: bool = False
    ) -> tuple[Finding, bool]:
        if not defines(self.model.unpack(), law.density):
            return Finding(law.density, "not checked", "not defined"), False
        if not cases:
            return Finding(law.density, "not checked", "no row of y is left to test it at"), False
        draw = law.columns.structure.unflatten(law.columns.leaves)
        try:
            with explaining_traced_values(self.model.unpack()):
                require_scalar(
                    law.density, shapes_of(self.model, law.density, draw, *cases[0].given)
                )
        except (TypeError, ValueError) as error:
            return _refusal(law.density, error), False
        return check_density(self.rng, law, cases, spreads, may_pad)

    def _proposal(
        self, method: str, law: Law, aims: list[Aim], trusts_density: bool, y: PyTree
    ) -> Iterator[Finding]:
        if not defines(model := self.model.unpack(), method):
            return
        try:
            with explaining_traced_values(model):
                if defines(model, "propose"):  # `guided` has the checks of what the two return
                    jax.eval_shape(Guided(model).extend, any_key(), _row(self.states, 0), y, _FIRST)
        except (TypeError, ValueError) as error:
            if method == "propose" and (finding := _refusal(method, error)).outcome == "FAILED":
                yield finding
            return
        if aims:
            yield check_proposal(self.rng, method, law, aims, trusts_density)
        else:
            yield Finding(method, "not checked", "no row of y is left to test it at")

    def _steps(self, rows: np.ndarray, most: int = _MOST_CASES) -> list[Case]:
        """Cases of the step into some of these rows."""
        rows = self._rows(rows[self.is_usable[rows - 1]], self.columns, most)
        return [Case(int(t), (_row(self.states, t - 1), np.int32(t))) for t in rows]

    def _rows(self, rows: np.ndarray, columns: Columns, most: int = _MOST_CASES) -> np.ndarray:
        """The rows, repeated if they are few and thinned if they are many."""
        count = np.clip(len(rows), _FEWEST_CASES, most)
        count = min(count, max(_MOST_CASE_COLUMNS // len(columns.names), 8)) * bool(len(rows))
        # Both ends are kept, as a wrong index often shows there.
        shuffled = np.concatenate([rows[:1], rows[1:][-1:], self.rng.permutation(rows[1:-1])])
        return np.sort(np.resize(shuffled, count))


def _check_keys(prepared: Prepared) -> Finding:
    system = prepared.system
    model = unwrap(system)
    x = jax.eval_shape(system.init, any_key())
    y = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), prepared.y)
    calls: list[tuple[Model, str, tuple]] = []
    if isinstance(model, StateSpaceModel):
        state = jax.eval_shape(Bootstrap(model).init, any_key())
        given = {"sample_initial": (), "propose_initial": (y,), "propose": (state, y, _FIRST)}
        given |= dict.fromkeys(["sample_transition", "sample_observation"], (state, _FIRST))
        calls = [(model, method, given[method]) for method in given if defines(model, method)]
    owns_draws = isinstance(model, DynamicSystem) or adapter_of(system) is None
    faults = list(_key_faults(calls))
    if owns_draws and not faults:
        faults = list(_key_faults([(system, "init", ()), (system, "extend", (x, y, _FIRST))]))
    if faults:
        return Finding("keys", "FAILED", " ".join(faults))
    return Finding("keys", "passed", "each draw has a key of its own")


def _key_faults(calls: list[tuple[Model, str, tuple]]) -> Iterator[str]:
    def call(method: str, key: Key, model: Packed, *arguments: PyTree) -> PyTree:
        return getattr(model.unpack(), method)(key, *arguments)

    for model, method, arguments in calls:
        sampler: Callable = functools.partial(call, method)
        try:
            if fault := key_fault(sampler, Packed.of(model), *arguments):
                yield f"{method} {fault}"
        except (TypeError, ValueError):  # a method that cannot be traced has its own line
            continue


def _refusal(method: str, error: Exception) -> Finding:
    """A method that raises has failed, unless it only says that the model has no such thing."""
    if " does not define " in str(error):
        return Finding(method, "not checked", "not defined")
    if " has no density" in str(error):
        return Finding(method, "not checked", "part of the draw has no noise, so no density")
    return Finding(method, "FAILED", str(error).splitlines()[0])


def _as_data(drawn: PyTree, row: PyTree) -> PyTree:
    """The layout in which drawn observations go to the density: that of the data, if it fits."""
    if _layout(drawn)[0] != _layout(row)[0]:
        return drawn

    def layout(ours: jax.ShapeDtypeStruct, theirs: np.ndarray) -> jax.ShapeDtypeStruct:
        keeps_type = jnp.issubdtype(ours.dtype, jnp.inexact)
        shape = theirs.shape if ours.size == theirs.size else ours.shape
        is_wider = theirs.dtype.kind == "f" or (ours.dtype == bool and theirs.dtype.kind in "iu")
        return jax.ShapeDtypeStruct(
            shape, theirs.dtype if is_wider and not keeps_type else ours.dtype
        )

    return jax.tree.map(layout, drawn, row)


def _row(series: PyTree, t: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[t], series)


def _layout(tree: PyTree, skip: int = 0) -> tuple:
    return jax.tree.structure(tree), [leaf.shape[skip:] for leaf in jax.tree.leaves(tree)]


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
