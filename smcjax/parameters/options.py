"""Checking the options that a call passes on to its sampler, in the words of that call."""

import inspect
from collections.abc import Mapping

from smcjax.core.annotations import PyTree
from smcjax.core.options import OptionError, keyword_only, require_known, without_idle
from smcjax.parameters.bound_sampler import Sampler
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.gradients.likelihood import estimate

# These only add to a run's result, of which the likelihood and the status alone are kept.
_REPORTS = ("record", "standard_error")
_NUM_POSITIONAL = 4  # the key, the model, the series and the number of particles


def checked_options(call: str, sampler: Sampler, options: Mapping[str, PyTree]) -> dict:
    """The options that `sampler` is to get. One that would have no effect draws a warning."""
    if not callable(sampler):
        raise ValueError(
            f"sampler must be a function such as smcjax.particle_filter, got {sampler!r}."
        )
    is_ours = (getattr(sampler, "__module__", None) or "").startswith("smcjax.")
    idle = [*_REPORTS, "unbiased"] if sampler is estimate else _REPORTS if is_ours else ()
    options = without_idle(call, options, idle, "which keeps only the likelihood of a run")
    if (known := _options_of(sampler)) is not None:
        if "sampler" in options and "sampler" not in known:
            raise OptionError(
                f"{call} takes no sampler=: its searches run on the particle filter alone. Use "
                "smcjax.pmmh, or maximise the log_density of a smcjax.Target with that sampler."
            )
        name = getattr(sampler, "__name__", "its sampler")
        owner = "log_likelihood" if sampler is estimate else name
        require_known(call, options, set(known) - set(idle), owner)
    return dict(options)


def _options_of(sampler: Sampler) -> list[str] | None:
    """The names that a sampler takes, or None if it may take any."""
    if sampler is estimate:
        return [*keyword_only(estimate), *keyword_only(ParticleFilter.of)]
    try:
        parameters = list(inspect.signature(sampler).parameters.values())
    except (TypeError, ValueError):
        return None
    if any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters):
        return None
    return [parameter.name for parameter in parameters[_NUM_POSITIONAL:]]
