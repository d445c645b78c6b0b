"""Plain sequential importance sampling beside rejection control, at equal work."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

import smcjax
from smcjax.core.loop import Progress
from smcjax.experiments.report import Estimate

COLUMNS = ["sampler", "runs", "cv²", "median cv²", "checkpoints", "work", "gain"]
LEGEND = (
    "Work is model steps over those of plain sampling. Gain is effective sample size per model "
    "step, over that of plain sampling on the same data. Errors are standard errors over the runs."
)


class SamplerRun(NamedTuple):
    """One run, or a batch of them. `work` is in units of a plain run."""

    cv2: np.ndarray
    checkpoints: np.ndarray
    work: np.ndarray
    status: np.ndarray
    log_likelihood: np.ndarray
    estimates: Any


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A model and a number of streams. `estimate(result)` is what else to keep of each run."""

    model: smcjax.DynamicSystem
    num_particles: int
    max_attempts: int
    estimate: Callable[[Any], Any] | None = None

    def plain(
        self, key: jax.Array, series: np.ndarray | jax.Array, progress: Progress
    ) -> SamplerRun:
        """One run of plain sampling for each row of `series`."""
        return self._each(Partial(self._plain), key, series, None, progress)

    def controlled(
        self,
        key: jax.Array,
        series: np.ndarray | jax.Array,
        schedule: smcjax.Schedule,
        threshold: smcjax.Threshold,
        progress: Progress,
    ) -> SamplerRun:
        """One run of rejection control for each row of `series`."""
        # Side by side, every run would wait at each checkpoint of every other.
        return self._each(Partial(self._controlled, schedule, threshold), key, series, 1, progress)

    def _each(
        self,
        run: Partial,
        key: jax.Array,
        series: np.ndarray | jax.Array,
        chunk: int | None,
        progress: Progress,
    ) -> SamplerRun:
        members = jax.random.split(key, len(series)), series
        return jax.device_get(smcjax.batch(run, members, chunk, progress=progress))

    def _plain(self, member: tuple[jax.Array, jax.Array]) -> SamplerRun:
        key, y = member
        never = smcjax.never()
        result = smcjax.particle_filter(key, self.model, y, self.num_particles, schedule=never)
        return self._summarise(result, 0, 1.0)

    def _controlled(
        self,
        schedule: smcjax.Schedule,
        threshold: smcjax.Threshold,
        member: tuple[jax.Array, jax.Array],
    ) -> SamplerRun:
        key, y = member
        result = smcjax.rejection_control(
            key,
            self.model,
            y,
            self.num_particles,
            schedule=schedule,
            threshold=threshold,
            max_attempts=self.max_attempts,
        )
        work = result.model_steps / (self.num_particles * len(y))
        return self._summarise(result, result.checkpoints.sum(), work)

    def _summarise(self, result: Any, checkpoints: Any, work: Any) -> SamplerRun:
        kept = None if self.estimate is None else self.estimate(result)
        return SamplerRun(
            result.cv2[-1], checkpoints, work, result.status, result.log_likelihood, kept
        )


def comparison_row(name: str, runs: SamplerRun, plain: SamplerRun) -> list[Any]:
    """A row under `COLUMNS`. A run that failed is left out of the means, and counted as such."""
    done = (runs.status == smcjax.Status.OK) & (plain.status == smcjax.Status.OK)
    count = f"{done.sum()} of {len(done)}"
    if not done.any():
        return [name, count, *[None] * 5]
    cv2, work = runs.cv2[done], runs.work[done]
    cells = [name, count, Estimate.of_mean(cv2), float(f"{np.median(cv2):.3g}")]
    if runs is plain:
        return [*cells, 0, 1, 1]
    gain = (1 + plain.cv2[done]) / ((1 + cv2) * work)
    return [*cells, *map(Estimate.of_mean, (runs.checkpoints[done], work, gain))]
