"""Parameters as one unconstrained vector, and the model and the likelihood at such a vector."""

import smcjax.inference  # noqa: F401  # the two packages import each other, and that one goes first
