"""A released import path. A model's likelihood as a function of its parameters is `Target`."""
