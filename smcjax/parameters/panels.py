"""Panels: independent series, called units, that share a model and have a filter each."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.inputs import as_series, concrete, split_series
from smcjax.core.partition import partition
from smcjax.core.platforms import size_by_platform
from smcjax.core.printing import Printable, Summary, shapes
from smcjax.core.pytrees import mixed, pytree, select, static
from smcjax.diffusion.grid import TimeGrid
from smcjax.model import DynamicSystem, Model, Step, Wrapper
from smcjax.parameters.panel_labels import covariates_by_unit, in_step
from smcjax.sequential.adapters import adapter_of, as_system
from smcjax.sequential.origins import Data, can_recentre
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.reading import refuse_undated_covariates

PanelModel: TypeAlias = Model | Sequence[Model] | Callable[[PyTree], Model]
"""One model for all units, a list with one for each, or a function of a unit's covariates."""

# Units run side by side up to this many particles in all: within cache, or enough to fill a GPU.
_CPU_PARTICLES, _ACCELERATOR_PARTICLES = 2**12, 2**22


@pytree
class Panel(Printable):
    """What `panel` returns.

    Attributes:
        y: The series, shape (units, T, ...), with NaN after the end of each shorter one.
        covariates: Those of all units, with the units as first axis, or None.
        lengths, names: Those of the series.
        remainder: What rounding to float32 took from `y`, if that matters, or None.

    >>> len(panel([[1.0, 2.0], [3.0]]))
    2
    """

    y: PyTree
    covariates: PyTree = mixed()
    lengths: tuple[int, ...] = static()
    names: tuple[str, ...] = static()
    remainder: PyTree = None
    is_panel = True  # for the checks of a single series, which cannot import this class

    def __len__(self) -> int:
        return len(self.lengths)

    def _summary(self) -> Summary:
        least, most = min(self.lengths), max(self.lengths)
        sizes = most if least == most else f"{least} to {most}"
        facts = {} if self.covariates is None else {"covariates": shapes(self.covariates)}
        return Summary(f"Panel: {len(self)} series of {sizes} observations", facts)


def panel(
    series: Sequence[Series] | Mapping[str, Series],
    covariates: Sequence[PyTree] | Mapping[str, PyTree] | None = None,
) -> Panel:
    """Independent series of any lengths, to pass as `y` to `log_likelihood`, `fit` and `pmmh`.

    The log likelihood is the sum over the series, each from a filter of its own. So its variance
    grows in proportion to their number, where that of one joint filter would grow exponentially.

    Args:
        series: A list of series, or a dict of them by name. In each, t counts from 0.
        covariates: A pytree for each series, such as its population, regressors or `TimeGrid`.
            `fit` and `pmmh` then call `build_model(params, covariates)` with those of one unit.
            A dict, a pandas Series or a data frame is matched to the series by name.

    >>> import smcjax
    >>> y = panel([[0.3, -0.5, 1.2], [0.1]])
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> smcjax.log_likelihood(jax.random.key(0), model, y, 1000).shape
    ()
    """
    if hasattr(series, "columns") or not hasattr(series, "__len__") or not len(series):
        raise ValueError(
            "panel takes a list or a dict of at least one series. For a data frame with a column "
            f"for each, pass dict(frame). Got {type(series).__name__}."
        )
    named = dict(series.items() if hasattr(series, "items") else enumerate(series))
    listed = [None] * len(named) if covariates is None else covariates_by_unit(covariates, series)
    arrays, remainders, lengths, sorted_units = [], [], [], []
    for unit, (name, y) in enumerate(named.items()):
        try:
            y, listed[unit], was_sorted = in_step(y, listed[unit], f"series {name!r}")
            array, remainder, length = split_series(y, keeps_remainder=True, ordered=True)
        except ValueError as error:
            raise ValueError(f"Series {name!r}: {error}") from None
        arrays.append(array)
        remainders.append(remainder)
        lengths.append(length)
        sorted_units += [unit] if was_sorted and covariates is None else []
    names = tuple(map(str, named))
    if covariates is not None:
        covariates = _stack("covariates", listed, lengths, names)
    stacked, remainder = _stack_series(arrays, names), _stack_remainders(remainders, arrays, names)
    result = Panel(stacked, covariates, tuple(lengths), names, remainder)
    if sorted_units:  # no field, since only the checks before a run need it
        vars(result)["_sorted_units"] = sorted_units
    return result


def unit_inputs(model: PanelModel, y: Panel, unit: ArrayLike) -> tuple[Model, Data]:
    """The model and the data of one unit, at the panel's full length."""
    if isinstance(model, list | tuple):
        model = _row(_stack("models", _one_each(model, y), y.lengths, y.names), unit)
    elif callable(model) and not isinstance(model, Model):
        model = model(unit_covariates(y, unit))
    data = _row(Data(y.y, y.remainder), unit)
    assert not isinstance(model, Sequence)
    # A state-space model skips missing rows by itself, but a general system may weigh them.
    if len(set(y.lengths)) == 1 or adapter_of(system := as_system(model)) is not None:
        return model, data
    length = jnp.asarray(y.lengths, jnp.int32)[unit]
    rows = jnp.minimum(jnp.arange(max(y.lengths), dtype=jnp.int32), length - 1)
    return _Until(system, length), jax.tree.map(lambda leaf: leaf[rows], data)


def unit_covariates(y: Panel, unit: ArrayLike) -> PyTree:
    """The covariates of one unit."""
    if y.covariates is None:
        raise ValueError(
            "The model is a function, but the panel has no covariates to call it with. Pass a "
            "model, or use smcjax.panel(series, covariates)."
        )
    return _row(y.covariates, unit)


def validate_units(model_of: Callable[[int], PanelModel], y: Panel) -> None:
    """Check each unit's parameters, series and precision, where those are not traced."""
    if concrete(jax.tree.leaves(y.y)[0]) is None:
        return
    data, first, has_warned = jax.device_get(Data(y.y, y.remainder)), model_of(0), False
    listed = _one_each(first, y) if isinstance(first, list | tuple) else None
    for unit, (name, length) in enumerate(zip(y.names, y.lengths, strict=True)):
        model = listed[unit] if listed else model_of(unit)
        if callable(model) and not isinstance(model, Model):
            model = model(unit_covariates(y, unit))
        system = as_system(model)  # type: ignore[arg-type]
        own = jax.tree.map(operator.itemgetter(np.s_[unit, :length]), data)
        try:
            system.validate(own.y)
            if unit in getattr(y, "_sorted_units", ()):
                refuse_undated_covariates(system, own.y)
        except ValueError as error:
            raise ValueError(f"Series {name}: {error}") from None
        if not can_recentre(system):
            if own.remainder is not None:  # this warns if the model has to do without too much
                as_series(jax.tree.map(lambda a, b: np.add(a, b, dtype=float), *own[:2]))
            has_warned = has_warned or warn_if_too_coarse(system, own.y)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(system)):
            return  # each further unit would only lengthen the traced program


def map_units(
    function: Callable[[Key, Scalar], PyTree], key: Key, units: jax.Array, num_particles: int
) -> PyTree:
    """`function(key, unit)` for the given units, each with a key of its own, stacked."""
    budget = size_by_platform(cpu=_CPU_PARTICLES, gpu=_ACCELERATOR_PARTICLES)
    count = len(units)
    # Chunks of one size need one compiled program.
    most = min(max(budget // num_particles, 1), count)
    width = max(size for size in range(1, most + 1) if count % size == 0)
    members = jax.random.split(key, count), units
    return lax.map(lambda pair: function(*pair), members, batch_size=width if width > 1 else None)


@pytree
class _Until(Wrapper):
    """A system that stands still, with a weight of 1, once its series has ended."""

    system: DynamicSystem
    length: Scalar

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        step = self.system.extend(key, stream, y, t)
        with jax.numpy_dtype_promotion("standard"):
            return select(t < self.length, step, Step(stream, 0.0))


def _one_each(models: Sequence[Model], y: Panel) -> Sequence[Model]:
    if len(models) != len(y):
        raise ValueError(f"There are {len(models)} models for {len(y)} series: give one for each.")
    return models


def _row(tree: PyTree, unit: ArrayLike) -> PyTree:
    numbers, skeleton = partition(tree)
    is_known = isinstance(unit, int)
    return skeleton.fill(x[unit] if is_known else jnp.asarray(x)[unit] for x in numbers)


def _stack_series(arrays: list[Series], names: tuple[str, ...]) -> Series:
    layouts = [jax.tree.map(lambda leaf: str(leaf.shape[1:]), y) for y in arrays]
    for name, layout in zip(names, layouts, strict=True):
        if layout != layouts[0]:
            raise ValueError(
                f"An observation of series {name} has shape {layout}, but one of series "
                f"{names[0]} has {layouts[0]}. Give all the same components, with NaN if unseen."
            )

    def stack(*leaves: jax.Array) -> jax.Array:
        xp, longest = _library_for(leaves), max(map(len, leaves))
        if all(len(leaf) == longest for leaf in leaves):
            return jnp.asarray(xp.stack(leaves))
        floats = [xp.asarray(x, complex if jnp.iscomplexobj(x) else float) for x in leaves]
        widths = [[(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1) for x in floats]
        pairs = zip(floats, widths, strict=True)
        return jnp.asarray(xp.stack([xp.pad(x, pad, constant_values=np.nan) for x, pad in pairs]))

    return jax.tree.map(stack, *arrays)


def _stack_remainders(remainders: list, arrays: list[Series], names: tuple) -> Series | None:
    if all(remainder is None for remainder in remainders):
        return None
    filled = [
        jax.tree.map(lambda leaf: np.zeros(leaf.shape), y) if remainder is None else remainder
        for remainder, y in zip(remainders, arrays, strict=True)
    ]
    return _stack_series(filled, names)


def _stack(what: str, trees: Sequence[PyTree], lengths: Sequence[int], names: tuple) -> PyTree:
    """Trees as one, with the units first. An array that follows time repeats its last row."""
    numbers, skeletons = zip(*map(partition, _with_alike_grids(trees)), strict=True)
    for name, skeleton in zip(names, skeletons, strict=True):
        if skeleton != skeletons[0]:
            raise ValueError(
                f"The {what} of series {names[0]} and {name} differ in more than their numbers. "
                "They need one class, the same fields, and the same functions and static values."
            )

    def stack(leaves: tuple) -> ArrayLike:
        xp, sizes = _library_for(leaves), [np.shape(leaf) for leaf in leaves]
        if len(set(sizes)) == 1:
            return xp.stack(leaves)
        for name, length, size in zip(names, lengths, sizes, strict=True):
            if not size or size[0] < length or size[1:] != sizes[0][1:]:
                raise ValueError(
                    f"Among the {what} of series {name}, which has {length} observations, is an "
                    f"array of shape {size}. Arrays may differ between units only in their first "
                    "axis, which then has a row for each observation."
                )
        rows = np.arange(max(sizes)[0])
        return xp.stack([xp.asarray(x)[np.minimum(rows, len(x) - 1)] for x in leaves])

    return skeletons[0].fill(map(stack, zip(*numbers, strict=True)))


def _with_alike_grids(trees: Sequence[PyTree]) -> Sequence[PyTree]:
    """The trees, with steps of size 0 added until all their time grids have as many."""

    def is_grid(node: object) -> bool:
        return isinstance(node, TimeGrid)

    grids = list(filter(is_grid, jax.tree.leaves(trees, is_leaf=is_grid)))
    if len({(grid.step_sizes.shape[1], grid.padded) for grid in grids}) < 2:
        return trees
    most = max(grid.step_sizes.shape[1] for grid in grids)

    def widen(grid: TimeGrid) -> TimeGrid:
        count = grid.step_sizes.shape[1]
        kept = np.minimum(np.arange(most + 1), count)
        nodes, covariates = jax.tree.map(lambda x: x[:, kept], (grid.nodes, grid.covariates))
        sizes = _library_for([grid.step_sizes]).pad(grid.step_sizes, [(0, 0), (0, most - count)])
        return replace(grid, nodes=nodes, step_sizes=sizes, covariates=covariates, padded=True)

    return jax.tree.map(lambda x: widen(x) if is_grid(x) else x, list(trees), is_leaf=is_grid)


def _library_for(leaves: Sequence[ArrayLike]) -> PyTree:
    """NumPy where it will do, since JAX would compile a program for every length."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
