"""The library's exception and warnings. Bad input raises a plain `ValueError`."""

USE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'


class RunError(RuntimeError):
    """Raised by `result.check()` when a run failed."""


class RunWarning(RuntimeWarning):
    """Issued, outside `jit` and `vmap`, when a run failed or its result cannot be trusted."""


class CollapseWarning(RunWarning):
    """Issued, outside `jit` and `vmap`, when a few particles carried all the weight at some step.

    The result keeps its status, and `collapsed_at` gives the step.
    """
