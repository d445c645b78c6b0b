"""The limit for a filter on one core: `volatility_filter.c`, built where there is a C compiler."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from smcjax.experiments.report import Report
from smcjax.models import StochasticVolatility

CFilter: TypeAlias = Callable[[int, StochasticVolatility, ArrayLike, int, bool], float]
"""From a seed, a model, the returns, N, and whether resampling adapts, to the log likelihood."""

_SOURCE = Path(__file__).with_name("volatility_filter.c")
_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fPIC")


def optional_c_filter(report: Report) -> CFilter | None:
    """The C filter, or None and a note in the report."""
    try:
        library = _build(os.environ.get("CC") or "cc")
    except (OSError, subprocess.CalledProcessError) as error:
        report.notes.append(f"The C filter is left out, because it cannot be built here: {error}")
        return None
    number, count = ctypes.c_float, ctypes.c_int
    series = np.ctypeslib.ndpointer(np.float32, ndim=1, flags="C")
    function = library.log_likelihood
    function.argtypes = ctypes.c_uint32, number, number, number, series, count, count, number
    function.restype = ctypes.c_double

    def run(seed: int, model: StochasticVolatility, y: ArrayLike, n: int, adaptive: bool) -> float:
        y = np.ascontiguousarray(y, np.float32)
        parameters = map(float, (model.mu, model.phi, model.sigma))
        return function(seed, *parameters, y, len(y), n, 0.5 if adaptive else 2.0)

    return run


@functools.cache
def _build(compiler: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        compiled, library = str(Path(folder, "filter.o")), str(Path(folder, "filter.so"))
        # Linking with -ffast-math would make the whole process flush tiny numbers to zero.
        for arguments in (
            [*_FLAGS, "-c", str(_SOURCE), "-o", compiled],
            ["-shared", compiled, "-o", library, "-lm"],
        ):
            subprocess.run([*shlex.split(compiler), *arguments], check=True, capture_output=True)
        return ctypes.CDLL(library)
