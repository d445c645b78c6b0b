"""What the two deconvolution studies share: simulated sequences, and counting their errors."""

import functools
import os
from collections.abc import Callable
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import smcjax
from smcjax.core.loop import Progress
from smcjax.experiments.machine.precision import current_precision, in_precision
from smcjax.models.deconvolution import BlindDeconvolution, align
from smcjax.models.deconvolution.offline import Restoration


class Sequences(NamedTuple):
    """A batch of transmissions, each with the key of the runs on it."""

    key: jax.Array
    sent: jax.Array
    y: jax.Array


class Detection(NamedTuple):
    """One run, or a batch. The decisions have a row for each delay, and then the final ones.

    `aligned` is the same after the rotation and shift that fit the truth best.
    """

    sent: jax.Array
    decided: jax.Array
    aligned: jax.Array
    firings: jax.Array
    model_steps: jax.Array
    status: jax.Array

    @classmethod
    def of(cls, model: BlindDeconvolution, restored: Restoration, sent: jax.Array) -> "Detection":
        """Score a restoration."""
        assert restored.final is not None
        run = restored.run
        decided = jnp.concatenate([restored.by_delay.map, restored.final.map[None]])
        aligned = jax.vmap(lambda row: align(model, row, sent))(decided)
        if isinstance(run, smcjax.RejectionResult):
            return cls(sent, decided, aligned, run.checkpoints.sum(), run.model_steps, run.status)
        steps = jnp.asarray(run.ess.size * run.log_weights.size)
        return cls(sent, decided, aligned, run.resampled.sum(), steps, run.status)

    def errors(self, row: int, *, aligned: bool = False, start: int = 0) -> np.ndarray:
        """For each run, how many of x[start:] are wrong at the delay `row`, or at `FINAL`."""
        decided = (self.aligned if aligned else self.decided)[:, row]
        return np.sum(decided[:, start:] != self.sent[:, start:], axis=1)

    @property
    def exhausted(self) -> int:
        """How many runs used up their attempts, and went on without further checkpoints."""
        return int(np.sum(self.status == smcjax.Status.ATTEMPTS_EXHAUSTED))


FINAL = -1
_MOST_THREADS = 8


def simulate(
    key: jax.Array, model: BlindDeconvolution, taps: Any, count: int, length: int
) -> Sequences:
    """`count` independent transmissions of `length` symbols."""
    data_keys, run_keys = jax.random.split(key, (2, count))
    send = jax.jit(jax.vmap(lambda key: model.simulate(key, taps, length)))
    return Sequences(run_keys, *send(data_keys))


def run_all(
    trial: Callable[..., Detection],
    settings: tuple,
    sequences: Sequences,
    progress: Progress,
    batched: bool = False,
) -> Detection:
    """`trial(*settings, sequence)` for each sequence. Only used-up attempts are tolerated.

    Rejection control is not `batched`: under vmap, all runs would wait for the unluckiest.
    """
    if batched:
        outcome = jax.device_get(
            smcjax.batch(Partial(trial, *settings), sequences, progress=progress)
        )
    else:
        outcome = _side_by_side(functools.partial(jax.jit(trial), *settings), sequences, progress)
    for status in set(outcome.status) - {smcjax.Status.OK, smcjax.Status.ATTEMPTS_EXHAUSTED}:
        raise smcjax.RunError(f"A run failed: {smcjax.Status(status).message}.")
    return outcome


def _side_by_side(
    run: Callable[..., Detection], sequences: Sequences, progress: Progress
) -> Detection:
    """One run is too small to keep several cores busy, so each core takes its own."""
    members = [Sequences(*member) for member in zip(*sequences, strict=True)]
    precision, runs = current_precision(), []

    def finish(member: Sequences) -> Detection:
        with in_precision(precision):  # a new thread does not inherit it
            return jax.device_get(run(member))

    with ThreadPool(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        for outcome in pool.imap(finish, members):
            runs.append(outcome)
            progress(len(runs), len(members))
    return jax.tree.map(lambda *rows: np.stack(rows), *runs)


def first(sequences: Sequences, count: int) -> Sequences:
    """The first `count` sequences."""
    return Sequences(*(part[:count] for part in sequences))


def draw_restoration(axes: Any, y: Any, outcome: Detection, delay: int) -> None:
    """The first run's samples, real-time decisions and final decisions, on three axes."""
    axes[0].plot(y, linewidth=0.8)
    axes[0].set_title("Received")
    sent = outcome.sent[0]
    for panel, row, title in ((axes[1], delay, f"Delay {delay}"), (axes[2], FINAL, "Final")):
        decided = outcome.aligned[0, row]
        wrong = np.flatnonzero(decided != sent)
        panel.plot(decided, linewidth=0.8)
        panel.plot(sent, ".", color="black", markersize=3)
        panel.plot(wrong, sent[wrong], "x", color="tab:red")
        panel.set_title(f"{title}: {len(wrong)} errors (dots are the truth)")
    axes[2].set_xlabel("t")
