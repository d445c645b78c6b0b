"""What surrounds any command that computes: warnings, timing, provenance and the run folder."""

import contextlib
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

from smcjax import RunWarning
from smcjax.core.loop import Progress
from smcjax.experiments.machine.compile_cache import mend_after
from smcjax.experiments.machine.devices import describe_machine
from smcjax.experiments.machine.hosts import is_first_host
from smcjax.experiments.output import terminal
from smcjax.experiments.report import Report
from smcjax.experiments.storage.folders import RunFolder
from smcjax.experiments.tables import TableWarning

# A failed run is reported once, as the report's failure.
_FAILURE = re.compile(r"failed at step")
# The library's remedies are calls in Python.
_SETTINGS_FOR_CALLS = {
    "smcjax.guided": 'method.proposal = "guided"',
    'jax.config.update("jax_enable_x64", True)': "--set precision=float64",
}


def progress(description: str) -> Progress:
    """A progress bar on the first host. The others run the same loop in silence."""
    return terminal.progress_bar(description) if is_first_host() else lambda *_: None


@contextlib.contextmanager
def observed() -> Iterator[list[str]]:
    """Show and collect each warning once, and send anything printed to standard error."""
    log: list[str] = []

    def show(message: Warning | str, *_: Any) -> None:
        text = _in_terms_of_configs(str(message))
        if not mend_after(text) and text not in log:
            log.append(text)
            if is_first_host() and not _FAILURE.search(text):
                terminal.say(f"Warning: {text}", style="yellow", stderr=True)

    with warnings.catch_warnings(), _printing_to_stderr():
        warnings.simplefilter("always", RunWarning)
        warnings.simplefilter("always", TableWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield log


def _in_terms_of_configs(message: str) -> str:
    for call, setting in _SETTINGS_FOR_CALLS.items():
        message = message.replace(call, setting)
    return message


@contextlib.contextmanager
def _printing_to_stderr() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        if jax.process_count() > 1:
            # The library that connects the hosts prints from C++, past `sys.stdout`.
            stdout = os.dup(1)
            stack.callback(os.close, stdout)
            stack.callback(os.dup2, stdout, 1)
            os.dup2(2, 1)
        yield


def perform(
    work: Callable[[], Report], facts: Mapping[str, Any], folder: RunFolder | None, log: list[str]
) -> Report:
    """Do the work, add `facts` and the machine's to its report, and store that in any folder."""
    if folder is not None and (finished := folder.finished_report()) is not None:
        tell(f"The run in {folder.path} is finished already.")
        return finished
    with contextlib.nullcontext() if folder is None else folder.claimed():
        started = time.perf_counter()
        report = work()
        report.values.update(facts, seconds=round(time.perf_counter() - started, 3))
        for failure in filter(_FAILURE.search, log):
            if report.failure is None:
                tell(f"Warning: {failure}")
        report.values.update(describe_machine(), warnings=list(log))
        if folder is not None:
            report.values.update(folder.identity)
            folder.store(report)
            tell(f"Saved in {folder.path}")
    return report


def tell(text: str) -> None:
    """Say something on standard error, once for all hosts."""
    if is_first_host():
        terminal.say(text, stderr=True)
