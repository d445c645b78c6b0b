"""Calling the `smcjax` command in this process."""

import contextlib
import dataclasses
import io
import json

from smcjax.experiments.cli import main


@dataclasses.dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str


def invoke(*arguments):
    """The exit status and the output of `smcjax ARGUMENTS`."""
    stdout, stderr = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, stdout.getvalue(), stderr.getvalue())


def summary(*arguments, status=0):
    """The object that `smcjax ARGUMENTS --json` prints, which has to be strict JSON."""
    outcome = invoke(*arguments, "--json")
    assert outcome.status == status, outcome.stderr
    return json.loads(outcome.stdout, parse_constant=_refuse)


def refusal(*arguments):
    """The one message with which `smcjax ARGUMENTS` refuses its input."""
    outcome = invoke(*arguments)
    assert outcome.status == 2, outcome
    assert not outcome.stdout
    assert "Traceback" not in outcome.stderr
    return outcome.stderr


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
