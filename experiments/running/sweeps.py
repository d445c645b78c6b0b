"""The `[batch]` table: replicates of a method over a grid of parameter values."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import smcjax
from smcjax.experiments.config.schema import BatchOptions, Span
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import needs_of
from smcjax.experiments.options import Section, parse
from smcjax.experiments.report import Estimate, Report, new_figure
from smcjax.model.checks import require_pytree

_MAX_ROWS_SHOWN = 40
_BYTES_A_RESULT = 200


class _Run(NamedTuple):
    """`batch` supplies a field of this name to checkpoints from before there was one."""

    facts: dict[str, jax.Array]
    collapsed_at: jax.Array


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A method, to be run for every replicate at every point of a grid."""

    job: Job
    method: Any
    options: Section
    batch: BatchOptions
    axes: dict[str, np.ndarray]

    @classmethod
    def of(cls, job: Job, method: Any, options: Section, batch: BatchOptions) -> "Sweep":
        """Check that the method can be batched, and that the model takes each value."""
        if not hasattr(method, "replicate"):
            name = method.__name__.rpartition(".")[2]
            raise ValueError(f"batch cannot be used with {name}, which has no one likelihood.")
        axes = {name: _axis(job, name, values) for name, values in batch.grid.items()}
        return cls(job, method, options, batch, axes)

    @property
    def num_runs(self) -> int:
        """The number of grid points times the replicates."""
        return math.prod(map(len, self.axes.values())) * self.batch.replicates

    def memory(self) -> dict[str, int]:
        """The bytes needed, by the setting that drives them."""
        needs = needs_of(self.method, self.job, self.options)
        # A chunk of the default size is one run, or else small beside any memory.
        together = math.ceil(min(self.batch.chunk_size or 1, self.num_runs) / jax.device_count())
        needs["batch.chunk_size"] = (together - 1) * sum(needs.values())
        return needs | {"batch.replicates or batch.grid": self.num_runs * _BYTES_A_RESULT}

    def run(self) -> Report:
        """Run all. Replicate r has the same key at every point, which smooths the profile."""
        job = self.job
        # Inside the batch the values are traced, and the model's own checks see none of them.
        require_pytree(job.model).validate(job.y)
        mesh = np.meshgrid(*self.axes.values(), indexing="ij")
        points = {name: values.ravel() for name, values in zip(self.axes, mesh, strict=True)}
        point, replicate = np.divmod(np.arange(self.num_runs), self.batch.replicates)

        def run_one(key: jax.Array, models: Partial, y: Any, member: tuple[Any, Any]) -> Any:
            key = jax.random.fold_in(key, member[1])
            facts = dict(self.method.replicate(key, models(member[0]), y, self.options))
            collapsed_at = jnp.asarray(facts.pop("collapsed_at", -1), jnp.int32)
            return _Run(facts, collapsed_at)

        bar = job.progress("Runs")
        # As arguments and not constants, a new seed, new values or new data reuse the program.
        results = smcjax.batch(
            Partial(run_one, job.key, _models_at(job, points), job.y),
            (point, replicate),
            chunk_size=self.batch.chunk_size,
            progress=lambda done, total: bar(self.num_runs * done // total, self.num_runs),
            checkpoint=job.checkpoint,
        )
        inputs = {name: values[point] for name, values in points.items()}
        return self._report(
            {**inputs, "replicate": replicate},
            jax.device_get(results.facts | {"collapsed_at": results.collapsed_at}),
        )

    def _report(self, inputs: dict[str, np.ndarray], results: dict[str, np.ndarray]) -> Report:
        report, replicates = Report(self.job.title), self.batch.replicates
        status = np.array([code.name for code in smcjax.Status])[results["status"]]
        first = {"log_likelihood": results["log_likelihood"]}
        report.frames["runs"] = {**inputs, **first, **results, "status": status}
        report.arrays = {**inputs, **results}
        runs = results["log_likelihood"].astype(float).reshape(-1, replicates)
        value, error, spread = _pool(runs)
        points = {name: inputs[name][::replicates] for name in self.axes}
        failed = np.count_nonzero(results["status"].reshape(runs.shape), axis=1)
        pooled = {"log_likelihood": value, "standard_error": error, "sd": spread, "failed": failed}
        has_collapsed = (results["collapsed_at"] >= 0) & (results["status"] == 0)
        pooled["collapsed"] = collapsed = has_collapsed.reshape(runs.shape).sum(axis=1)
        ranked = np.argsort(-np.nan_to_num(value, nan=-np.inf), kind="stable")
        report.add_table(
            f"{self.num_runs:,} runs, {replicates:,} at each point",
            [*points, "log likelihood", "sd of one run", "failed", "collapsed"],
            (
                [
                    *(f"{p[i]:.6g}" for p in points.values()),
                    Estimate(value[i], error[i]),
                    spread[i] if replicates > 1 else None,
                    failed[i],
                    collapsed[i],
                ]
                for i in sorted(ranked[:_MAX_ROWS_SHOWN])
            ),
        )
        if len(ranked) > _MAX_ROWS_SHOWN:
            report.notes.append(f"These are the best {_MAX_ROWS_SHOWN} of {len(ranked):,} points.")
        if replicates > 1:
            report.notes.append("Each row is the log of the mean likelihood, ± a standard error.")
        best = ranked[0]
        report.values.update(log_likelihood=value[best], log_likelihood_error=error[best])
        report.values.update(num_runs=self.num_runs, num_failed=failed.sum())
        report.values["num_collapsed"] = collapsed.sum()
        if collapsed.any():
            step = results["collapsed_at"][has_collapsed].min()
            _warn_of_collapse(collapsed, collapsed[best] > 0, self.num_runs, step)
        if getattr(self.options, "truncation", None) is not None:
            report.notes.append("Truncation biases the likelihood.")
        if points:
            report.values["best"] = {name: values[best] for name, values in points.items()}
            report.frames["profile"] = points | pooled
            report.figures["profile"] = lambda: _plot_profiles(points, value, error)
        else:
            report.figures["replicates"] = lambda: _plot_replicates(runs[0])
        if failed.any():
            i = int(np.flatnonzero(results["status"])[0])
            where = ", ".join(f"{name} = {values[i]:.6g}" for name, values in inputs.items())
            cause = smcjax.Status(int(results["status"][i])).message
            report.failure = f"{failed.sum()} of {self.num_runs} runs failed. At {where}: {cause}."
        return report


def _warn_of_collapse(counts: np.ndarray, at_best: bool, num_runs: int, step: int) -> None:
    where = ""
    if len(counts) > 1:
        best = "the best among them" if at_best else "but not at the best"
        where = f", at {np.count_nonzero(counts)} of {len(counts)} points, {best}"
    warnings.warn(
        f"The weights collapsed in {counts.sum()} of {num_runs} runs{where}, first at step {step}. "
        "Those likelihoods may be far too low, whatever their standard errors say. Check the "
        'parameters against the data, use more particles, or set method.proposal = "guided".',
        smcjax.CollapseWarning,
        stacklevel=1,
    )


def _axis(job: Job, name: str, values: list[float] | Span) -> np.ndarray:
    try:
        current = job.parameter(name)
    except ValueError as error:
        raise ValueError(f"batch.grid.{name}: {error}") from None
    declared = type(job.parameters).model_fields[name].annotation
    if declared is int or isinstance(current, bool | str | list | dict | Section):
        raise ValueError(
            f"batch.grid.{name}: only a real number can vary, and this is {current!r}."
        )
    if isinstance(values, Span):
        # Rounding turns 0.30000000000000004 into what the user would have typed.
        values = [float(f"{v:.12g}") for v in np.linspace(values.start, values.stop, values.num)]
    given = {key: getattr(job.parameters, key) for key in job.parameters.model_fields_set}
    for value in (min(values), max(values)):
        parse(type(job.parameters), given | {name: value}, "batch.grid")
    return np.array(values, dtype=float)


def _models_at(job: Job, points: dict[str, np.ndarray]) -> Partial:
    """The model as a function of a point's number. Only the leaves that vary are repeated."""
    if not points:
        return Partial(lambda model, _: model, job.model)
    shared: list[Any] = []
    structures = []

    def varying_leaves(params: dict[str, Any]) -> list[Any]:
        leaves, structure = jax.tree.flatten(job.build_model(params))
        structures.append(structure)
        shared.extend(None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves)
        return [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in leaves]

    def model_at(shared: list[Any], varying: list[Any], point: jax.Array) -> Any:
        pairs = zip(shared, varying, strict=True)
        leaves = [one if many is None else many[point] for one, many in pairs]
        return jax.tree.unflatten(structures[0], leaves)

    return Partial(model_at, shared, jax.vmap(varying_leaves)(points))


def _pool(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of log likelihoods: the log of the mean likelihood, its error, and their sd."""
    count = runs.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        value = np.logaddexp.reduce(runs, axis=1) - math.log(count)
        ratios = np.exp(runs - value[:, None])
        error = np.sqrt(((ratios - 1) ** 2).mean(axis=1) / (count - 1))
        return value, error, np.sqrt(runs.var(axis=1) * count / (count - 1))


def _plot_profiles(points: dict[str, np.ndarray], value: np.ndarray, error: np.ndarray) -> Any:
    """For each parameter, the highest likelihood over the others."""
    figure = new_figure(1, len(points))
    panels = figure.subplots(1, len(points), sharey=True, squeeze=False)[0]
    usable = np.where(np.isfinite(value), value, -np.inf)
    for axes, (name, values) in zip(panels, points.items(), strict=True):
        groups = [np.flatnonzero(values == level) for level in np.unique(values)]
        best = [i for i in (g[usable[g].argmax()] for g in groups) if usable[i] > -np.inf]
        axes.errorbar(values[best], value[best], 2 * np.nan_to_num(error[best]), fmt="o-", ms=4)
        if best:
            axes.axhline(usable.max() - 1.92, color="0.5", linestyle=":", label="95% cut-off")
            axes.legend(frameon=False)
        axes.set_xlabel(name)
    panels[0].set_ylabel("profile log likelihood ± 2 s.e.")
    return figure


def _plot_replicates(log_likelihoods: np.ndarray) -> Any:
    figure = new_figure()
    axes = figure.subplots()
    axes.hist(log_likelihoods[np.isfinite(log_likelihoods)], bins="sqrt")
    axes.set(xlabel="log likelihood", ylabel="runs")
    return figure
