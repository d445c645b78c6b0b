"""Checking the options that a call passes on to its sampler, in the words of that call."""

import difflib
import inspect
from collections.abc import Callable, Mapping

from smcjax.annotations import PyTree
from smcjax.errors import warn_caller
from smcjax.inference.estimate import estimate
from smcjax.inference.samplers import Sampler
from smcjax.sequential.filter import ParticleFilter

# These only add to a run's result, of which the likelihood and the status alone are kept.
_REPORTS = ("record", "standard_error")
_NUM_POSITIONAL = 4  # the key, the model, the series and the number of particles


class OptionError(TypeError, ValueError):
    """An option that a call does not take."""


def checked_options(call: str, sampler: Sampler, options: Mapping[str, PyTree]) -> dict:
    """The options that `sampler` is to get. One that would have no effect draws a warning."""
    if not callable(sampler):
        raise ValueError(
            f"sampler must be a function such as smcjax.particle_filter, got {sampler!r}."
        )
    is_ours = (getattr(sampler, "__module__", None) or "").startswith("smcjax.")
    idle = [*_REPORTS, "unbiased"] if sampler is estimate else _REPORTS if is_ours else ()
    if (known := _options_of(sampler)) is not None:
        for name in options:
            if name not in known:
                raise OptionError(_describe_unknown(call, name, sampler, set(known) - set(idle)))
    for name in idle:
        if options.get(name) is not None and options[name] is not False:
            message = f"{name}= has no effect on {call}, which keeps only the likelihood of a run."
            warn_caller(UserWarning(f"{message} Leave it out."))
    return {name: value for name, value in options.items() if name not in idle}


def _options_of(sampler: Sampler) -> list[str] | None:
    """The names that a sampler takes, or None if it may take any."""
    if sampler is estimate:
        return [*_keyword_only(estimate), *_keyword_only(ParticleFilter.of)]
    try:
        parameters = list(inspect.signature(sampler).parameters.values())
    except (TypeError, ValueError):
        return None
    if any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters):
        return None
    return [parameter.name for parameter in parameters[_NUM_POSITIONAL:]]


def _keyword_only(function: Callable) -> list[str]:
    return [
        p.name for p in inspect.signature(function).parameters.values() if p.kind == p.KEYWORD_ONLY
    ]


def _describe_unknown(call: str, name: str, sampler: Sampler, known: set[str]) -> str:
    if name == "sampler":
        return (
            f"{call} takes no sampler=: its searches run on the particle filter alone. Use "
            "smcjax.pmmh, or maximise the log_density of a smcjax.Target with that sampler."
        )
    owner = "log_likelihood" if sampler is estimate else getattr(sampler, "__name__", "its sampler")
    guesses = difflib.get_close_matches(name, known, 1)
    return (
        f"{call} got an unexpected keyword argument {name!r}"
        f"{f': did you mean {guesses[0]!r}?' if guesses else '.'} Beside its own options it takes "
        f"those of {owner}: {', '.join(sorted(known)) or 'none'}."
    )
