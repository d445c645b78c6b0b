"""Tracking in clutter, with the bootstrap, optimal and collapsed proposals (Liu and Chen)."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

import smcjax
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.models import ClutterTracking, Track

_STREAMS, _LENGTH = 500, 100
_LIMITS = (10, 20)


def run(study: Study) -> Report:
    """The same simulated tracks under each proposal, with resampling at every step."""
    count = 50 if study.full else 10
    model, (data_key, filter_key) = ClutterTracking(), jax.random.split(study.key)
    simulate = jax.vmap(lambda key: smcjax.simulate(key, model, _LENGTH))
    states, scans = simulate(jax.random.split(data_key, count))
    proposals = {
        "bootstrap": (model, smcjax.moments()),
        "optimal": (smcjax.auxiliary(smcjax.guided(model)), smcjax.moments()),
        "collapsed": (model.collapsed(), smcjax.mixture_moments(Track.moments)),
    }
    report = Report(f"Tracking in clutter: {count} runs of {_LENGTH} steps, {_STREAMS} streams")
    members, rows = (jax.random.split(filter_key, count), scans), []
    panels = report.add_figure("errors", len(proposals), sharex=True, sharey=True)
    for axes, (name, setting) in zip(panels, proposals.items(), strict=True):
        results = smcjax.batch(Partial(_track, *setting), members, progress=study.progress(name))
        report.check(results)
        errors = np.asarray(results.records.mean - states)[..., 0]
        worst = np.abs(errors).max(axis=1)
        figures = {
            **{f"runs_over_{limit}": Estimate.of_count(worst > limit, count) for limit in _LIMITS},
            "lost_at_the_end": Estimate.of_count(np.abs(errors[:, -1]) > _LIMITS[-1], count),
            "median_error": Estimate.of_mean(np.median(np.abs(errors), axis=1)),
            "ess": Estimate.of_mean(np.mean(results.ess, axis=1)),
        }
        rows.append([name, *figures.values()])
        report.values[name] = figures
        report.arrays[f"{name}_errors"] = errors
        axes.plot(errors.T, linewidth=0.6)
        axes.set(title=name, ylabel="error", ylim=(-50, 50))
    panels[-1].set(xlabel="step")
    columns = [f"runs ever off by {limit}" for limit in _LIMITS]
    columns += [f"off by {_LIMITS[-1]} at the end", "a run's median |error|", "mean ESS"]
    report.add_table("The error of the estimated position", ["proposal", *columns], rows)
    report.notes.append(
        "The paper ranks collapsed first, then optimal, then bootstrap. The settings here are not "
        "the paper's: both deviations 1, detection probability 0.9, "
        "and 0.1 false points a unit on a window of 100."
    )
    return report


def _track(system: Any, record: Any, member: tuple[jax.Array, Any]) -> Any:
    key, scans = member
    always = smcjax.every(1)
    return smcjax.particle_filter(key, system, scans, _STREAMS, schedule=always, record=record)
