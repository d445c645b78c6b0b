"""The judge of the search: is an answer right, and if it is not, did the library say why?

Its rules were fixed before any search was run. docs/results-accuracy.md explains them.
"""

import dis
import enum
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import smcjax

# If its errors are honest, a trial with Monte Carlo error misses with at most this chance.
MISS_CHANCE = 0.01
# An error that is estimated from one run is itself noisy, like a sample's sd from 11 values.
ESTIMATED = 10
# The `freedom` of an error that is a bound, as for rounding. It implies no miss at all.
BOUND = 0
# An error of inf covers any answer. So a warning is needless only if the answer is also within
# this share of its natural size.
CLOSE = 0.5


class Claim(NamedTuple):
    """Numbers that a call reported. The arrays broadcast against each other.

    Attributes:
        error: The standard error that the library states or implies, with any rounding.
        scale: The natural size, such as the posterior sd, or 1 for a log likelihood.
        freedom: The degrees of freedom of `error`: ESTIMATED, inf if it is known, or BOUND.
    """

    name: str
    found: Any
    exact: Any
    error: Any
    scale: Any
    freedom: float = ESTIMATED


class Trial(NamedTuple):
    """One public call on one problem. `run()` returns its result and a list of claims."""

    method: str
    features: dict
    run: Callable[[], tuple[Any, list[Claim]]]


class Outcome(enum.StrEnum):
    RIGHT = "right"
    FALSE_ALARM = "false alarm"
    WARNED = "warned"
    REFUSED = "refused"
    FALSE_CAUSE = "false cause"
    CRASH = "crash"
    MISS = "silent miss"
    GROSS = "gross miss"


class Verdict(NamedTuple):
    """`miss_chance` is what the stated errors imply, and `detail` is for a person to read."""

    method: str
    outcome: Outcome
    miss_chance: float
    detail: str


def _is_coarse(features):
    """Whether float32 has reason to struggle: a far origin, or numbers of very unlike sizes."""
    is_stretched = features.get("origin") or features.get("stretched")
    return features.get("precision", "float32") == "float32" and bool(is_stretched)


# What a message may blame, and the features that make it true.
CAUSES = {
    r"collaps|cannot be estimated|more particles|too few|attempts were used up": (
        lambda features: "particles" in features
    ),
    r"not mix": lambda features: "particles" in features or "draws" in features,
    r"float32|float64|round": _is_coarse,
    r"approximat": lambda features: features.get("approximate"),
    r"log_transition|no density|singular": lambda features: features.get("noiseless"),
    r"too large|overflow": lambda features: features.get("overflows"),
    r"too small|underflow": lambda features: features.get("underflows"),
    r"a few draws dominate": lambda features: features.get("width", 2) < 1.5 or features["shift"],
    r"unidentified|at its bound": lambda features: features.get("flat"),
    r"num_particles must be": lambda features: features.get("particles") == 1,
    r"grid of .* is too coarse": lambda features: features.get("values_inside", np.inf) < 4,
    r"not converged": lambda features: "flat" in features,
}
# Every generated model is valid, so this blame is never true.
_BLAMES_THE_MODEL = r"model returned NaN"


def is_true_cause(message, features):
    message = message.rpartition("Cause: ")[2]  # what stands before it is only the symptom
    if re.search(_BLAMES_THE_MODEL, message):
        return False
    return any(re.search(words, message) and holds(features) for words, holds in CAUSES.items())


def rounding(values, dtype):
    """Four floats of `dtype` at the size of `values`: what a few operations on them may lose."""
    return 4 * np.finfo(dtype).eps * np.abs(values)


class _Comparison(NamedTuple):
    is_miss: bool
    is_gross: bool
    is_close: bool
    worst: float
    text: str


def _compare(claim, num_random):
    found, exact, error, scale = (
        np.ravel(x).astype(float) for x in np.broadcast_arrays(*claim[1:5])
    )
    # A trial's chance of a miss is shared equally among its numbers.
    width = (
        1 if claim.freedom == BOUND else stats.t.isf(MISS_CHANCE / 2 / num_random, claim.freedom)
    )
    limit = width * np.where(np.isnan(error), 0, error)
    with np.errstate(all="ignore"):
        gap = np.where(found == exact, 0, np.abs(found - exact))
        gap = np.where(np.isnan(gap), np.inf, gap)
        excess = np.where(np.isinf(gap), np.inf, np.where(gap == 0, 0, gap / limit))
        is_far = gap > CLOSE * scale
        at = np.argmax(excess if excess.max() > 1 or not is_far.any() else is_far * gap / scale)
    return _Comparison(
        is_miss=bool(np.any(excess > 1)),
        is_gross=bool(np.any((excess > 2) & (gap > scale))),
        is_close=not is_far.any(),
        worst=excess[at],
        text=f"{claim.name}[{at}] = {found[at]:.8g} ± {error[at]:.2g}, exact {exact[at]:.8g}, "
        f"scale {scale[at]:.2g}",
    )


def _size(claim):
    return np.broadcast(*claim[1:5]).size


def _compare_all(claims):
    num_random = sum(_size(claim) for claim in claims if claim.freedom != BOUND)
    return [_compare(claim, num_random) for claim in claims if _size(claim)]


def is_miss(claims):
    """Whether some number is further from its exact value than the errors allow."""
    return any(comparison.is_miss for comparison in _compare_all(claims))


def _is_refusal(error):
    """Whether the library itself raised the error, as opposed to JAX or NumPy beneath it."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    # JAX removes its own frames from a traceback, so the last one has to be at a `raise`.
    is_raise = dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
    is_ours = trace.tb_frame.f_globals["__name__"].startswith("smcjax.")
    return isinstance(error, ValueError | smcjax.RunError) and is_raise and is_ours


def judge(trial):
    """Make the trial's call, and class what came of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with np.errstate(all="ignore"):
                result, claims = trial.run()
        except Exception as error:
            outcome = Outcome.CRASH
            if _is_refusal(error):
                is_true = is_true_cause(str(error), trial.features)
                outcome = Outcome.REFUSED if is_true else Outcome.FALSE_CAUSE
            return Verdict(trial.method, outcome, 0.0, f"{type(error).__name__}: {error}")
    said = [
        str(w.message) for w in caught if issubclass(w.category, smcjax.RunWarning | UserWarning)
    ]
    if status := int(np.max(getattr(result, "status", 0))):
        said.append(smcjax.Status(status).message)

    compared = _compare_all(claims)
    worst = max(compared, key=lambda c: (c.is_gross, c.is_miss, not c.is_close, c.worst))
    if not said:
        outcome = Outcome.GROSS if worst.is_gross else Outcome.MISS
        chance = MISS_CHANCE * any(claim.freedom != BOUND for claim in claims)
        return Verdict(
            trial.method, outcome if worst.is_miss else Outcome.RIGHT, chance, worst.text
        )
    if worst.is_close and not worst.is_miss and not status:
        outcome = Outcome.FALSE_ALARM
    elif any(is_true_cause(message, trial.features) for message in said):
        outcome = Outcome.WARNED
    else:
        outcome = Outcome.FALSE_CAUSE
    return Verdict(trial.method, outcome, 0.0, " | ".join([worst.text, *dict.fromkeys(said)]))
