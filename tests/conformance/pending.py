"""Cells that do not hold yet, each as "row column". They are strict expected failures."""

PENDING: set[str] = set()
