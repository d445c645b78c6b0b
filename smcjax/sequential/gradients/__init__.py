"""The gradient of the likelihood, and the guard against one that would be wrong."""
