"""Parameters as one unconstrained vector, and the model and the likelihood at such a vector."""
