"""The names that options take, and checks of those that a call passes on to another."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, TypeAlias

from smcjax.core.errors import warn_caller

Generator: TypeAlias = Literal["auto", "philox4x32", "threefry2x32"]
ResamplerName: TypeAlias = Literal["systematic", "stratified", "residual", "multinomial"]
Estimator: TypeAlias = Literal["auto", "pathwise", "fisher"]
ThresholdIndex: TypeAlias = Literal["checkpoint", "time"]


class OptionError(TypeError, ValueError):
    """An option that a call does not take."""


def keyword_only(function: Callable) -> list[str]:
    """The names of a function's options."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def require_known(call: str, options: Iterable[str], known: Iterable[str], owner: str) -> None:
    """Refuse an option that `call` would pass on to `owner`, which takes only the `known` ones."""
    known = sorted(known)
    for name in options:
        if name not in known:
            guesses = difflib.get_close_matches(name, known, 1)
            raise OptionError(
                f"{call} got an unexpected keyword argument {name!r}"
                f"{f': did you mean {guesses[0]!r}?' if guesses else '.'} Beside its own options "
                f"it takes those of {owner}: {', '.join(known) or 'none'}."
            )


def without_idle(call: str, options: Mapping[str, object], idle: Iterable[str], why: str) -> dict:
    """The options less those that would have no effect, of which it warns."""
    idle = list(idle)
    for name in idle:
        if options.get(name) is not None and options[name] is not False:
            warn_caller(UserWarning(f"{name}= has no effect on {call}, {why}. Leave it out."))
    return {name: value for name, value in options.items() if name not in idle}
