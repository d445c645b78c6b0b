"""What `check_model` returns and prints."""

import dataclasses
import textwrap
from typing import Literal, NamedTuple

_WIDTH = 100


class Finding(NamedTuple):
    """One line of the table: what was examined, the outcome, and the reason for it."""

    subject: str
    outcome: Literal["passed", "FAILED", "not checked"]
    detail: str


@dataclasses.dataclass(frozen=True, repr=False)
class ModelCheck:
    """The findings on a model. `str` gives their table, and `repr` one line."""

    name: str
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no check failed. Some may not have been possible."""
        return not self._subjects("FAILED")

    def __bool__(self) -> bool:
        return self.ok

    # A notebook shows the value of a cell's last line, below the table that the call has printed.
    def __repr__(self) -> str:
        failed = "" if self.ok else f", failed={self._subjects('FAILED')}"
        return f"ModelCheck(ok={self.ok}{failed})"

    def __str__(self) -> str:
        counts = {name: len(self._subjects(name)) for name in ("FAILED", "passed", "not checked")}
        totals = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        lines = [f"Check of {self.name}: {totals}"]
        width = max(len(finding.subject) for finding in self.findings)
        for subject, outcome, detail in self.findings:
            start = f"  {subject:<{width}}  {outcome:<11}  "
            # A fault stays on one line, so that a search for the method's name finds its cause.
            parts = [detail] if outcome == "FAILED" else textwrap.wrap(detail, _WIDTH - len(start))
            lines.append(start + f"\n{' ' * len(start)}".join(parts))
        return "\n".join(lines)

    def _subjects(self, outcome: str) -> list[str]:
        return [finding.subject for finding in self.findings if finding.outcome == outcome]
