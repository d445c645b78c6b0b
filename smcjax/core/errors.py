"""The library's exception and warnings. Bad input raises a plain `ValueError`."""

import inspect
import warnings

USE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'


class RunError(RuntimeError):
    """Raised by `result.check()` when a run failed.

    >>> import jax, smcjax
    >>> weights = [-float("inf")] * 100
    >>> result = jax.jit(smcjax.importance_estimate)(jax.numpy.ones(100), jax.numpy.array(weights))
    >>> try:
    ...     result.check()
    ... except RunError:
    ...     print(smcjax.Status(int(result.status)).name)
    ZERO_WEIGHTS
    """


class RunWarning(RuntimeWarning):
    """Issued, outside `jit` and `vmap`, when a run failed or its result cannot be trusted.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", RunWarning)  # a doubtful run now raises
    """


class CollapseWarning(RunWarning):
    """Issued, outside `jit` and `vmap`, when a few particles carried all the weight at some step.

    The result keeps its status, and `collapsed_at` gives the step.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> from warnings import catch_warnings
    >>> with catch_warnings(record=True, action="always", category=CollapseWarning) as caught:
    ...     result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 99.0], 100)
    >>> caught[0].category.__name__, int(result.collapsed_at)
    ('CollapseWarning', 2)
    """


def warn_caller(warning: Warning) -> None:
    """Issue a warning from the line of the user's call, however deep in the library it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("smcjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
