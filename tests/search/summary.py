"""What a search found: its table, and the limits that it broke."""

from collections import Counter, defaultdict

from scipy import stats
from verdicts import Outcome

MOST_FALSE_ALARMS = 0.05
# A count breaks its limit when chance alone would reach it in fewer than this share of searches.
SIGNIFICANCE = 0.01


class Totals:
    """The outcomes of some trials, and the silent misses that their stated errors imply."""

    def __init__(self, verdicts):
        self.trials = len(verdicts)
        self.counts = Counter(verdict.outcome for verdict in verdicts)
        self.implied = sum(verdict.miss_chance for verdict in verdicts)
        self.misses = self.counts[Outcome.MISS] + self.counts[Outcome.GROSS]
        self.right = self.counts[Outcome.RIGHT] + self.counts[Outcome.FALSE_ALARM]
        self.alarm_share = self.counts[Outcome.FALSE_ALARM] / max(self.right, 1)

    def misses_too_often(self, significance):
        return stats.poisson.sf(self.misses - 1, self.implied) < significance


def by_method(verdicts):
    groups = defaultdict(list)
    for verdict in verdicts:
        groups[verdict.method].append(verdict)
    return {method: Totals(groups[method]) for method in sorted(groups)}


def broken_limits(verdicts):
    """A sentence for each limit that these verdicts break."""
    total, methods = Totals(verdicts), by_method(verdicts)
    faults = (Outcome.GROSS, Outcome.CRASH, Outcome.FALSE_CAUSE)
    broken = [f"{fault}: {total.counts[fault]}" for fault in faults if total.counts[fault]]
    # Each method is tested too, so that none hides behind the allowance of the others.
    for name, totals in {"all methods": total, **methods}.items():
        if totals.misses_too_often(SIGNIFICANCE / (1 if totals is total else len(methods))):
            broken.append(f"{name}: {totals.misses} silent misses, {totals.implied:.1f} implied")
    if total.alarm_share > MOST_FALSE_ALARMS:
        broken.append(f"{total.alarm_share:.1%} of the right answers carry a warning")
    return broken


def report(verdicts, num_problems):
    """The table of docs/results-accuracy.md, and its totals in words."""
    total = Totals(verdicts)
    header = ["Method", "Trials", *(outcome.capitalize() for outcome in Outcome), "Misses implied"]
    rows = [header]
    named = {f"`{method}`": totals for method, totals in by_method(verdicts).items()}
    for name, totals in (named | {"All": total}).items():
        counts = [totals.trials, *(totals.counts[outcome] for outcome in Outcome)]
        rows.append([name, *(f"{count:,}" for count in counts), f"{totals.implied:.1f}"])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines) + (
        f"\n\nIn {num_problems:,} problems and {total.trials:,} trials there were {total.misses} "
        f"silent misses, where the stated errors imply up to {total.implied:.0f}.\n"
        f"{total.counts[Outcome.GROSS]} of them were gross. Of {total.right:,} right answers, "
        f"{total.alarm_share:.1%} carried a warning."
    )
