"""What a study or a benchmark is given."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import jax

from smcjax.core.loop import Progress
from smcjax.experiments.output.terminal import progress_bar


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of `smcjax reproduce` and `smcjax benchmark`.

    `progress("Table 1")` makes a bar to pass as `progress=`, or to call with `(done, total)`.
    """

    seed: int = 0
    full: bool = False
    data: Path | None = None
    progress: Callable[[str], Progress] = progress_bar

    @property
    def key(self) -> jax.Array:
        """The root random key."""
        return jax.random.key(self.seed)
