"""A weighted sample from a posterior, with its evidence."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Indices, LogWeights, Particles, PerStep, PyTree, Scalar
from smcjax.core.errors import RunWarning
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import leaf_name, pytree
from smcjax.parameters.arguments import label
from smcjax.sequential.records import Moments
from smcjax.sequential.results import ForecastStart, as_streams
from smcjax.tempering.stages import Cloud, Stages
from smcjax.weights.collapse import Weighted
from smcjax.weights.summaries import normalise

FEWEST_PARTICLES = 2
"""One particle would show a posterior with no spread."""
_MAX_PRINTED_ROWS = 24
_QUANTILES = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}


@pytree
class EvidenceResult(Weighted, Printable):
    """What `temper` returns, and `smc2` with more.

    Attributes:
        log_evidence: The estimate of log p(data). It is -inf if no particle explains the data, and
            NaN after any other failure.
        log_evidence_error: Its Monte Carlo standard error, from this run. It is inf after a
            collapse or where the chains did not mix, since the estimate may then be biased. It
            leaves out any mode that the run never found, or lost on its way.
        particles: Draws laid out like the prior, with N in front.
        log_weights: Their normalised log weights, shape (N,).
        running_log_evidence: The log evidence after each batch or observation, shape (T,).
        stages: The exponent, the acceptance rate and the chains' length at each move.
        status: A `Status`, as an integer.
        failed_at, collapsed_at, unmixed_at: The first step that failed, at which a few particles
            carried all the weight, and whose chains were cut short; or -1. A step is a batch or
            an observation, and a stage where the data come all at once.

    >>> import smcjax
    >>> prior = {"x": smcjax.priors.Normal(mean=0.0, sd=1.0)}
    >>> result = smcjax.temper(jax.random.key(0), prior, lambda p: -((p["x"] - 3) ** 2), 2000)
    >>> round(result.summary()["x"]["mean"])
    2
    """

    log_evidence: Scalar
    log_evidence_error: Scalar
    particles: Particles
    log_weights: LogWeights
    running_log_evidence: PerStep
    stages: Stages
    status: Scalar
    failed_at: Scalar
    collapsed_at: Scalar
    unmixed_at: Scalar

    def summary(self) -> dict[str, dict[str, float]]:
        """The mean, sd and quantiles of each scalar, ready for `pandas.DataFrame(...).T`."""
        if np.ndim(self.status):
            raise ValueError(
                "This is a batch of results. Pick one first: "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )
        weights, rows = np.exp(np.asarray(self.log_weights, float)), {}
        for path, leaf in jax.tree.leaves_with_path(self.particles):
            values = np.asarray(leaf, float)[weights > 0]
            for index in np.ndindex(values.shape[1:]):
                row = _statistics(values[:, *index], weights[weights > 0])
                rows[label(leaf_name(path), index)] = row
        return rows

    def _doubts(self) -> list[RunWarning]:
        steps = np.asarray(self.unmixed_at)[np.asarray(self.status) == 0]
        if not np.any(steps >= 0):
            return super()._doubts()
        warning = RunWarning(
            f"The chains did not mix at step {steps[steps >= 0].min()}, so the evidence may be "
            f"biased and its error is given as inf. {self._remedy_for_short_chains()}"
        )
        return [*super()._doubts(), warning]

    def _remedy_for_short_chains(self) -> str:
        return "Raise max_chain_length, reparameterise the model, or pass a kernel that suits it."

    def _remedy(self, step: int) -> str:
        return (
            "The likelihood is zero, or nearly so, at almost every particle. Use more particles, "
            "or a prior that keeps to the values which the data allow."
        )

    def _summary(self) -> Summary:
        title = f"{type(self).__name__}: {self.log_weights.shape[-1]} particles"
        if self.status.ndim:
            return Summary(f"{title}, a batch of shape {self.status.shape}", self._health())
        if self.status:
            return Summary(title, self._health())
        rows = self.summary()
        table = [["", "mean", "sd", *_QUANTILES]]
        table += [[name, *(f"{x:.4g}" for x in row.values())] for name, row in rows.items()]
        if (hidden := len(rows) - _MAX_PRINTED_ROWS) > 0:
            table[1 + _MAX_PRINTED_ROWS :] = [[f"{hidden} more in summary()", *[""] * 5]]
        return Summary(title, self._facts() | self._health(), table)

    def _facts(self) -> dict[str, str]:
        error, is_done = float(self.log_evidence_error), np.asarray(self.stages.length) > 0
        margin = f"± {error:.3f}" if math.isfinite(error) else "(its error cannot be estimated)"
        facts = {"log evidence": f"{self.log_evidence:.3f} {margin}", "moves": f"{is_done.sum()}"}
        if is_done.any():
            rates = np.asarray(self.stages.acceptance)[is_done]
            facts["moves"] += f", by chains of up to {np.max(self.stages.length)} steps"
            facts["accepted"] = f"{rates.min():.0%} to {rates.max():.0%}"
        if self.unmixed_at >= 0:
            facts["not mixed"] = f"at step {self.unmixed_at}: the result may be far off"
        return facts


@pytree
class SMC2Result(EvidenceResult):
    """What `smc2` returns: the fields of `EvidenceResult`, and these.

    Attributes:
        ess: The effective number of parameter particles after each observation, shape (T,).
        num_state_particles: The size of their filters after each observation, shape (T,).
        parameter_moments: The `mean` and `variance` of the parameters given y[0..t], laid out like
            the prior with T in front.
        state_moments: Likewise for x[t], with the parameters integrated out.
        states: With each of `particles`, a draw of the last state, from which `forecast` starts.
        seen: How many observations have been added.

    >>> import smcjax
    >>> def build(noise):
    ...     return smcjax.models.local_level(0.1, noise, 0.0, 1.0)
    >>> prior, y = smcjax.priors.Exponential(1.0), [0.5, -1.0, 1.5]
    >>> result = smcjax.smc2(jax.random.key(0), build, prior, y, 300, max_state_particles=128)
    >>> smcjax.forecast(jax.random.key(1), build, result, 5).states.shape
    (5, 300, 1)
    """

    ess: PerStep
    num_state_particles: PerStep
    parameter_moments: Moments
    state_moments: Moments
    states: Particles
    seen: Scalar

    def _forecast_start(self) -> ForecastStart:
        streams = as_streams("result", replace(self, particles=self.states))
        params = jax.tree.map(jnp.asarray, self.particles)
        return ForecastStart(streams, params, self.status, self.failed_at, self.collapsed_at)

    def _facts(self) -> dict[str, str]:
        sizes = np.unique(self.num_state_particles)
        facts = {"observations": f"{self.seen}"} | super()._facts()
        if len(sizes := sizes[sizes > 0]):
            facts["filters"] = f"{', then '.join(map(str, sizes))} particles each"
        return facts

    def _remedy_for_short_chains(self) -> str:
        return (
            "Raise max_state_particles if the filters grew to it, or use smcjax.guided. Otherwise "
            "raise max_chain_length, or reparameterise the model."
        )

    def _remedy(self, step: int) -> str:
        return (
            "Check that observation for an outlier, and the prior and the first state's law "
            "against the data. Otherwise raise max_state_particles or num_particles, or use "
            "smcjax.guided."
        )


def reported(cloud: Cloud, num_particles: int) -> Indices:
    """The particles to return, where the chains hold more than were asked for: the latest."""
    order = np.arange(len(cloud.log_weights), dtype=np.int32)
    by_age = order.reshape(len(cloud.variance.inherited), -1).T.ravel()
    return jax.numpy.asarray(by_age[-num_particles:])


def common_fields(cloud: Cloud, chosen: Indices) -> dict[str, PyTree]:
    """The fields of a result that the cloud alone decides."""
    return {
        "log_evidence": cloud.tally.log_likelihood,
        "log_evidence_error": cloud.log_evidence_error,
        "log_weights": normalise(cloud.log_weights[chosen]),
        "stages": cloud.stages,
        "status": cloud.tally.status,
        "failed_at": cloud.tally.failed_at,
        "collapsed_at": cloud.collapsed_at,
        "unmixed_at": cloud.unmixed_at,
    }


def _statistics(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    mean = np.average(values, weights=weights)
    row = {"mean": mean, "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights))}
    for name, level in _QUANTILES.items():
        row[name] = np.quantile(values, level, weights=weights, method="inverted_cdf")
    return {name: float(value) for name, value in row.items()}
