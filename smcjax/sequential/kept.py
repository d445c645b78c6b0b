"""What an online sampler keeps between calls from Python, so that they cost little."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.partition import Packed, partition
from smcjax.core.status import Checked, warn_of_step

_KEPT = "_kept"
# Waiting for a step's verdict doubles its cost, since Python and the device then take turns.
_CALLS_THAT_WAIT = 256


@dataclasses.dataclass
class Kept:
    """A sampler that is flattened and on the device, until a field of its model is set anew."""

    fields: list
    packed: Packed
    calls: int = 0
    is_coarse: bool = False
    first_rows: list = dataclasses.field(default_factory=list)
    last_row: PyTree = None
    unjudged: tuple[Checked, Checked] | None = None

    @classmethod
    def of(cls, sampler: Any) -> "Kept":
        fields = [jax.config.jax_enable_x64, *jax.tree.leaves(vars(sampler.propagator)["system"])]  # type: ignore[attr-defined]
        kept = vars(sampler).get(_KEPT)
        known = () if kept is None else kept.fields
        if kept is None or len(known) != len(fields) or not all(map(operator.is_, known, fields)):
            numbers, skeleton = partition(sampler)
            with jax.ensure_compile_time_eval():
                numbers = [jnp.asarray(x) if np.isscalar(x) else x for x in numbers]
            kept = vars(sampler)[_KEPT] = cls(fields, Packed(numbers, skeleton))
        return kept

    def warn_of_step(self, before: Checked, after: Checked, advice: str) -> None:
        """Warn of what this step brought about or, in a long run, of what the last one did."""
        if isinstance(after.status, jax.core.Tracer):
            return
        step: tuple[Checked, Checked] | None = before, after
        if self.calls > _CALLS_THAT_WAIT:
            step, self.unjudged = self.unjudged, step
        if step is not None:
            warn_of_step(*step, advice)


def without_kept(sampler: Any) -> dict[str, Any]:
    """A sampler's fields, for a pickle."""
    return {name: value for name, value in vars(sampler).items() if name != _KEPT}
