"""The shrinking cube, where rejection control stops dead streams early (Liu, Chen and Wong)."""

import jax
import numpy as np

import smcjax
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.models import ShrinkingCube


def run(study: Study) -> Report:
    """Example 2.1: plain sampling, and then a checkpoint after every step."""
    started, wanted = (1_000_000, 50_000) if study.full else (100_000, 5_000)
    cube, (plain_key, controlled_key) = ShrinkingCube(), jax.random.split(study.key)
    widths = cube.half_widths()
    length = len(widths)
    plain = smcjax.particle_filter(plain_key, cube, widths, started, schedule=smcjax.never())
    controlled = smcjax.rejection_control(
        controlled_key,
        cube,
        widths,
        wanted,
        schedule=smcjax.every(1),
        threshold=smcjax.fixed_thresholds(-np.inf),
        lanes=64,
    )
    report = Report("The shrinking cube")
    report.check(plain)
    report.check(controlled)

    alive = np.array([np.prod(widths[t] / widths[: t + 1]) for t in range(length)])
    exact_steps = 1 + alive[:-1].sum()
    survived = np.asarray(plain.particles.survived)
    taken = np.minimum(survived + 1, length)
    attempts, chance = float(controlled.attempts), float(np.exp(controlled.log_likelihood))
    cost = Estimate(float(controlled.model_steps) / attempts, taken.std() / np.sqrt(attempts))
    ours = {
        "survival": Estimate.of_mean(survived == length),
        "survival_controlled": Estimate(chance, chance * float(controlled.log_likelihood_error)),
        "steps_survived": Estimate.of_mean(survived),
        "steps_taken": Estimate.of_mean(taken),
        "steps_per_attempt": cost,
        "share_of_work": Estimate(cost.value / length, cost.error / length),
    }
    references = [
        ("share that survive, plain", alive[-1], 0.05),
        ("share that survive, rejection control", alive[-1], 0.05),
        ("steps survived", alive.sum(), 6.27),
        ("steps taken, with the fatal one", exact_steps, None),
        ("model steps an attempt, rejection control", exact_steps, None),
        ("work over that of plain sampling", exact_steps / length, "about 0.3"),
    ]
    rows = [
        [name, estimate, exact, paper]
        for estimate, (name, exact, paper) in zip(ours.values(), references, strict=True)
    ]
    report.add_table("Example 2.1", ["", "ours", "exact", "paper"], rows)
    report.values.update(ours)
    report.notes.append(
        "The paper's 6.27 leaves out the step at which a stream dies, which has to be computed "
        "too. Our count of model steps also has the restarts still in flight at each checkpoint."
    )

    axes, steps = report.add_figure("survival"), np.arange(1, length + 1)
    axes.plot(steps, alive, label="exact")
    axes.plot(steps, [np.mean(survived >= step) for step in steps], "o", label="ours")
    axes.set(xlabel="step", ylabel="share of streams alive", xticks=steps[1::2])
    axes.legend()
    return report
