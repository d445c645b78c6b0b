"""What a row and a cell of the two tables are, and the checks that their columns share."""

import contextlib
import dataclasses
import functools
import re
import warnings
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_answers import exact
from monte_carlo import STANDARD_ERRORS, assert_estimate
from scipy import stats
from shared_problem import OTHER_SERIES, Problem

import smcjax

HOLDS = "holds"
KEY = jax.random.key(0)


class Refused(NamedTuple):
    """The call raises an error that matches `cause`."""

    cause: str


class Warned(NamedTuple):
    """The call gives the exact answer, with a warning that matches `cause`."""

    cause: str


class Traced(NamedTuple):
    """The call takes it. It is only traced, since `twin` is a row that runs the same steps."""

    twin: str


class NoMeaning(NamedTuple):
    why: str


GUARANTEES = dict.fromkeys(
    (
        "exact_answer",
        "units",
        "far_origin",
        "coarse_float32",
        "missing_rows",
        "impossible_row",
        "collapse",
        "jit_vmap_batch",
        "failed_member",
        "progress",
        "resuming",
        "gradient",
        "discrete_gradient",
        "no_compiling",
        "unknown_option",
    ),
    HOLDS,
)
WRAPPERS = ("guided", "auxiliary")
KINDS = {
    **dict.fromkeys((*WRAPPERS, "compartments", "mixture_kalman", "equinox"), HOLDS),
    "sqmc": Refused("sampler"),
    "rejection_control": Refused("sampler|pilot"),
    "panel": Refused("panel"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """A row. Its cells are those of `GUARANTEES` and `KINDS`, unless `cells` says otherwise.

    Attributes:
        name: The public name of the call, less `smcjax.`, and after a colon any variant.
        run: Makes the call, from a key, a `Problem` and further options.
        read: From its result, the estimates by the names that `Exact` gives them.
        problem: The problem that suits it.
        repeats: How many runs, with different keys, give the Monte Carlo error.
        is_costly: Whether it compiles for so long that its runs are slow tests.
        is_online: Whether it reports by its state alone, and not by warnings.
    """

    name: str
    run: Callable
    read: Callable
    cells: dict = dataclasses.field(default_factory=dict)
    problem: Problem = Problem()  # noqa: RUF009
    repeats: int = 32
    is_costly: bool = False
    is_online: bool = False

    @property
    def call(self):
        return self.name.partition(":")[0]

    def cell(self, column):
        return (GUARANTEES | KINDS | self.cells)[column]

    @property
    def batched(self):
        """The problem for batches: an Equinox model, inside each wrapper that the method takes.

        One compiled program then serves five columns.
        """
        if self.cell("equinox") != HOLDS:
            return self.problem
        wrappers = tuple(name for name in WRAPPERS if self.cell(name) == HOLDS)
        return self.problem.but(kind="equinox", wrappers=wrappers)

    def random_keys(self):
        return list(jax.random.split(KEY, self.repeats))


class Sample(NamedTuple):
    """Draws of any shape, whose mean and standard deviation are the estimate."""

    values: Any
    log_weights: Any = 0.0


class Normal(NamedTuple):
    mean: Any
    variance: Any


class Quantity(NamedTuple):
    """How an estimate changes with the units, and what error it may have in units of 1.

    `bias` is what a finite sample or search leaves, and `within` the largest error to accept.
    """

    power: int | None  # None for a log density
    within: float
    bias: float = 1e-3
    is_state: bool = False


QUANTITIES = {
    "log_likelihood": Quantity(None, 0.3),
    "log_joint": Quantity(None, 0.3),
    "log_evidence": Quantity(None, 0.4),
    "filtered": Quantity(1, 0.08, is_state=True),
    "smoothed": Quantity(1, 0.08, is_state=True),
    "forecast": Quantity(1, 0.15, is_state=True),
    "simulated": Quantity(1, 0.5, is_state=True),
    "last_state": Quantity(1, 0.15, is_state=True),
    "drift": Quantity(1, 0.05),
    "noise": Quantity(2, 0.1),
    "best_drift": Quantity(1, 0.08, bias=0.01),
    "best_noise": Quantity(2, 0.2, bias=0.04),
    "maximum": Quantity(None, 0.25, bias=0.05),
    "profile": Quantity(None, 0.5, bias=0.05),
}


def table(methods, columns, is_quick=lambda method: not method.is_costly):
    """Parametrise a test by the rows, for one column, or by rows and columns for several."""

    def cell(method, column):
        marks = [] if is_quick(method) else [pytest.mark.slow]
        if isinstance(verdict := method.cell(column), NoMeaning):
            return []
        label = method.name if isinstance(columns, str) else f"{column}-{method.name}"
        extra = () if isinstance(columns, str) else (column,)
        return [pytest.param(method, *extra, verdict, id=label, marks=marks)]

    names, listed = ("method, verdict", [columns])
    if not isinstance(columns, str):
        names, listed = "method, column, verdict", columns
    return pytest.mark.parametrize(names, [c for m in methods for k in listed for c in cell(m, k)])


def estimate(reading, xp=np):
    """A reading as an array. NumPy works in float64, which a far origin needs."""
    if isinstance(reading, Normal):
        return xp.stack([xp.asarray(x, float).reshape(()) for x in (reading[0], reading[1] ** 0.5)])
    if not isinstance(reading, Sample):
        return xp.asarray(reading, float)
    values = xp.asarray(reading.values, float).ravel()
    weights = xp.exp(xp.asarray(reading.log_weights, float)) + xp.zeros(len(values))
    mean = xp.average(values, weights=weights)
    return xp.stack([mean, xp.sqrt(xp.average((values - mean) ** 2, weights=weights))])


def answers_to(problem, start=0.0):
    law = problem.kind if problem.kind in ("compartments", "mixture_kalman", "line") else "walk"
    return exact(law, (problem.series, OTHER_SERIES)[: 1 + problem.is_panel], start)


def assert_exact(method, problem, **options):
    """Plain calls, one for each key, give the exact answers. Their readings are returned."""
    readings = [method.read(method.run(key, problem, **options)) for key in method.random_keys()]
    assert_readings(readings, problem)
    return readings


@functools.cache
def of_member(method):
    """The call under `jit`, as a function of one of `members`."""

    def call(member):
        key, y, settings = member
        return method.run(key, method.batched.but(given_y=y, **settings))

    return jax.jit(call)


def members(method, second=None):
    """For each key: the series, and the proposal and look-ahead. The second may differ."""
    problems = [method.batched] * method.repeats
    problems[1] = second or method.batched
    rows = [(p.y, {"pull": p.settings.pull, "blur": p.settings.blur}) for p in problems]
    return jax.random.split(KEY, method.repeats), *jax.tree.map(lambda *x: np.stack(x), *rows)


def unstacked(method, results):
    def on_host(leaf):
        return leaf if _is_key(leaf) else np.asarray(leaf)

    results = jax.tree.map(on_host, results)
    return [jax.tree.map(itemgetter(i), results) for i in range(method.repeats)]


@functools.cache
def in_batch(method, second=None):
    """The result of each of `members`. `batch` is `vmap` under `jit`, so this takes all three."""
    call = functools.partial(smcjax.batch, of_member(method), members(method, second))
    return unstacked(method, call() if second is None else quietly(call))


def assert_readings(readings, problem):
    answers, (unit, origin) = answers_to(problem), problem.settings[:2]
    count = np.isfinite(problem.series).sum() + problem.is_panel * len(OTHER_SERIES)
    for name in readings[0]:
        quantity, runs = QUANTITIES[name], np.array([estimate(row[name]) for row in readings])
        rounding, expected = 0.0, getattr(answers, name)
        if runs.ndim == 1 and quantity.is_state:
            # Each run is one draw of a nearly normal state, whose mean deviation gives its sd.
            deviations = abs(runs - origin - unit * expected[0])
            runs = np.stack([runs, np.sqrt(np.pi / 2) * deviations], axis=1)
        if quantity.is_state:
            runs[:, 0] -= origin
            # A state is reported to the nearest float, and a forecast starts from such states.
            rounding = np.spacing(np.float32(origin)) / unit * (1.0 if name == "forecast" else 0.5)
        if quantity.power is None:  # the prior of a drift and a variance has three more powers
            runs += (count + 3 * (name == "log_joint")) * np.log(unit)
        else:
            runs /= unit**quantity.power
        try:
            slack, within = quantity.bias + rounding, quantity.within + 2 * rounding
            assert_runs(runs, expected, within, slack)
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None


def assert_runs(runs, expected, within, slack):
    """`assert_mean` for a few runs, whose error is itself noisy and so widened by Student's law."""
    runs = np.asarray(runs, float)
    widening = stats.t.isf(stats.norm.sf(STANDARD_ERRORS), len(runs) - 1) / STANDARD_ERRORS
    error = widening * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert_estimate(runs.mean(axis=0), expected, error, within=within, slack=slack)


def assert_refused(call, cause, method=None):
    """It raises an error of the library's own that matches `cause`, and names any `method`."""
    with pytest.raises((ValueError, TypeError), match=cause) as raised:
        call()
    message = str(raised.value)
    assert not isinstance(raised.value, jax.errors.JAXTypeError), message
    assert not re.search(r"\b_[A-Za-z]|Tracer", message), f"it names what no user wrote: {message}"
    if method is not None:
        words = re.findall(r"[A-Z]?[a-z]+\d?|[A-Z]+\d?", method.call.rpartition(".")[2])
        name = rf"\b{'[_ ]?'.join(words)}\b"
        assert re.search(name, message, re.I), f"it does not name {method.call}: {message}"


def heard(call):
    """The result of a call, and the library's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", smcjax.RunWarning)
        result = call()
    return result, [w.message for w in caught if issubclass(w.category, smcjax.RunWarning)]


def quietly(call, *arguments, **options):
    """A call that only feeds a row's own, which then has to give any warning itself."""
    return heard(lambda: call(*arguments, **options))[0]


@contextlib.contextmanager
def expecting(verdict):
    """Under `Warned` that warning has to come. Any other of a run is an error, as everywhere."""
    if not isinstance(verdict, Warned):
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", f".*(?:{verdict.cause})")
        yield
    assert any(re.search(verdict.cause, str(w.message)) for w in caught), "it did not warn"


def are_same(ours, theirs):
    """Whether two results have the same bits."""

    def bits(tree):
        leaves = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
        return [np.asarray(jax.random.key_data(x) if _is_key(x) else x).tobytes() for x in leaves]

    return bits(ours) == bits(theirs)


def _is_key(leaf):
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
