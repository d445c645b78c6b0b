"""What every Markov chain sampler returns."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from smcjax.core.inputs import PyTree, concrete
from smcjax.core.printing import Printable, Summary, shapes, summary_of
from smcjax.core.pytrees import leaf_name, pytree
from smcjax.core.status import Checked, RunWarning
from smcjax.mcmc import diagnostics

_MAX_R_HAT = 1.05
_MIN_EFFECTIVE_DRAWS = 100
_MAX_TABULATED_SIZE = 24
_MAX_INSPECTED_SIZE = 64


class Groups(NamedTuple):
    """What ArviZ is given: arrays by group and name, the labels of dimensions, and their use."""

    arrays: dict[str, Any]
    coordinates: dict[str, Any]
    dimensions: dict[str, list[str]]


@pytree
class Posterior(Checked, Printable):
    """Draws from several Markov chains. The diagnostics run on the host, outside `jit`.

    Attributes:
        draws: A dict (or any pytree) of arrays of shape (chains, samples, ...).
        acceptance_rates: For each kind of move, the share accepted after warm-up, shape (chains,).
        status: The `Status` of each chain, shape (chains,).
        failed_at: Where each chain first failed, or -1.
        details: Facts about the run, such as what warm-up chose.

    >>> draws = {"slope": np.random.default_rng(0).normal(2.0, 0.1, size=(4, 500))}
    >>> posterior = Posterior(draws, {}, status=np.zeros(4, int), failed_at=np.full(4, -1))
    >>> round(posterior.summary()["slope"]["mean"], 1)
    2.0
    """

    draws: PyTree
    acceptance_rates: dict[str, jax.Array]
    status: jax.Array
    failed_at: jax.Array
    details: dict[str, jax.Array] = dataclasses.field(default_factory=dict)

    def ess(self) -> PyTree:
        """The bulk effective sample size of every quantity, laid out like `draws`."""
        return jax.tree.map(diagnostics.effective_draws, self._unbatched_draws(may_be_traced=True))

    def r_hat(self) -> PyTree:
        """Rank-normalised split R-hat of every quantity. Aim for less than 1.01."""
        return jax.tree.map(diagnostics.r_hat, self._unbatched_draws(may_be_traced=True))

    def inefficiency(self) -> PyTree:
        """The stored draws that are worth one independent draw, for every quantity."""
        return jax.tree.map(diagnostics.inefficiency, self._unbatched_draws(may_be_traced=True))

    def summary(self, names: Iterable[str] | None = None) -> dict[str, dict[str, float]]:
        """A row of statistics for each scalar, ready for `pandas.DataFrame(...).T`.

        By default, arrays of more than 24 elements (such as paths) are left out.
        """
        arrays = _named(self._unbatched_draws())
        if names is None:
            names = [name for name in arrays if _size(arrays[name]) <= _MAX_TABULATED_SIZE]
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in arrays]:
            raise ValueError(f"There are no draws of {unknown[0]!r}, only of {', '.join(arrays)}.")
        return {
            label: _statistics(chains)
            for name in names
            for label, chains in _scalars(name, arrays[name], _size(arrays[name]))
        }

    def to_arviz(self) -> Any:
        """The draws as an `InferenceData` (ArviZ 0.x) or a `DataTree` (ArviZ 1.x)."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ: run `pip install arviz`.") from error
        arrays, coordinates, dimensions = self._groups()
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**arrays, coords=coordinates, dims=dimensions)
        return arviz.from_dict(arrays, coords=coordinates, dims=dimensions)

    def __repr__(self) -> str:
        summary = summary_of(self)
        if summary.title.endswith("(traced)"):
            return f"Posterior(draws={shapes(self.draws)})"
        facts = (f"{name}: {fact}" for name, fact in summary.facts.items())
        return "\n  ".join([summary._replace(facts={}).text(), *facts])

    def _forecast_start(self) -> Any:
        raise ValueError(
            "This posterior holds no states to go on from. pmmh keeps them for one series and a "
            "model that defines sample_observation. For a panel, filter one series at draws of "
            "the parameters and forecast those results. For cubs, use smcjax.dglm.forecast."
        )

    def _groups(self) -> Groups:
        draws = {name: np.asarray(x) for name, x in _named(self._unbatched_draws()).items()}
        return Groups({"posterior": draws}, {}, {})

    def _summary(self) -> Summary:
        arrays = _named(self.draws)
        if not arrays or self.status.ndim > 1:
            return Summary(
                f"Posterior: a batch of shape {self.status.shape[:-1]}", {"draws": shapes(arrays)}
            )
        facts = {k: f"shape {x.shape}" for k, x in arrays.items() if _size(x) > _MAX_TABULATED_SIZE}
        if rates := [f"{k} {np.mean(v):.0%}" for k, v in self.acceptance_rates.items()]:
            facts["accepted"] = ", ".join(rates)
        if failures := np.count_nonzero(self.status):
            facts["failed chains"] = f"{failures}; check() gives the cause"
        num_chains, num_samples = next(iter(arrays.values())).shape[:2]
        return Summary(
            f"Posterior: {num_chains} chains of {num_samples} draws", facts, _table(self.summary())
        )

    def _unbatched_draws(self, may_be_traced: bool = False) -> PyTree:
        if concrete(self.status) is None and not may_be_traced:
            raise TypeError("A summary needs concrete draws: call it outside jit and vmap.")
        if np.ndim(self.status) > 1:
            raise ValueError(
                "This is a batch of posteriors. Pick one first: "
                "jax.tree.map(lambda leaf: leaf[i], posterior)."
            )
        return self.draws


def warn_if_not_mixed(posterior: Posterior, must_vary: Collection[str] = ()) -> None:
    """Issue a `RunWarning` if some R-hat is above 1.05 or some ESS is below 100.

    Draws that never change have neither. They count as not mixed if `must_vary` names them, or if
    nothing else changes; otherwise they are taken for a quantity that is held fixed.

    The warning points at the caller of the calling function. Of a large array, 64 evenly spaced
    elements are inspected. Under a trace, or after a failure, nothing is said.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(posterior)):
        return
    if not np.asarray(posterior.status).any() and (
        problem := _mixing_problem(posterior, must_vary)
    ):
        warnings.warn(
            f"The chains have not mixed: {problem}. Raise num_warmup and num_samples.",
            RunWarning,
            stacklevel=3,
        )


def _mixing_problem(posterior: Posterior, must_vary: Collection[str]) -> str | None:
    for move, rates in posterior.acceptance_rates.items():
        if np.any(np.asarray(rates) == 0):
            return f"a chain accepted no {move!r} move"
    scalars = {}
    for name, values in _named(posterior.draws).items():
        for label, chains in _scalars(name, values, _MAX_INSPECTED_SIZE):
            if chains.size < _MIN_EFFECTIVE_DRAWS:
                return f"there are only {chains.size} draws"
            if np.isfinite(chains).all() and np.ptp(chains) > 0:
                scalars[label] = chains
            elif name in must_vary:
                return (
                    f"every draw of {label} is {chains[0, 0]:.6g}"
                    if np.isfinite(chains).all()
                    else f"some draws of {label} are not finite"
                )
    if not scalars:
        return "the draws never change" if jax.tree.leaves(posterior.draws) else None
    labels, draws = list(scalars), np.stack(list(scalars.values()), axis=-1)
    r_hats, sizes = diagnostics.r_hat_and_effective_draws(draws)
    if np.isnan(r_hats).any():
        return f"{labels[np.isnan(r_hats).argmax()]} has too few distinct draws to judge"
    if r_hats.max() > _MAX_R_HAT:
        return f"R-hat of {labels[r_hats.argmax()]} is {r_hats.max():.3g}"
    if sizes.min() < _MIN_EFFECTIVE_DRAWS:
        return f"{labels[sizes.argmin()]} has only {sizes.min():.0f} effective draws"
    return None


def _named(draws: PyTree) -> dict[str, Any]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(draws)}


def _size(values: jax.Array) -> int:
    return int(np.prod(values.shape[2:]))


def _scalars(name: str, values: jax.Array, at_most: int) -> Iterator[tuple[str, np.ndarray]]:
    """Labels and (chains, samples) draws of evenly spaced elements of an array."""
    known, size = np.asarray(values), _size(values)
    for position in np.linspace(0, size - 1, min(size, at_most)).round().astype(int):
        index = np.unravel_index(position, known.shape[2:])
        label = f"{name}[{', '.join(map(str, index))}]" if index else name
        yield label, known.reshape(*known.shape[:2], size)[..., position].astype(float)


def _statistics(chains: np.ndarray) -> dict[str, float]:
    low, median, high = np.quantile(chains, [0.025, 0.5, 0.975])
    row = {
        "mean": chains.mean(),
        "sd": chains.std(),
        "2.5%": low,
        "median": median,
        "97.5%": high,
        "mcse": diagnostics.standard_error(chains),
        "ess": diagnostics.effective_draws(chains),
        "inefficiency": diagnostics.inefficiency(chains),
        "r_hat": diagnostics.r_hat(chains),
    }
    return {name: float(value) for name, value in row.items()}


def _table(rows: dict[str, dict[str, float]]) -> list[list[str]]:
    formats = dict.fromkeys(["mean", "sd", "2.5%", "median", "97.5%"], ".4g")
    formats |= {"ess": ".0f", "r_hat": ".3f"}
    cells = [
        [label, *(format(row[k], f) for k, f in formats.items())] for label, row in rows.items()
    ]
    return [["", *formats], *cells] if cells else []
