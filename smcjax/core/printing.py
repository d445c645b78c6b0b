"""How results and states show themselves: a short summary, which a notebook draws as a table."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Summary(NamedTuple):
    """A title, an optional table whose first row is its header, and facts by name."""

    title: str
    facts: Mapping[str, str] = {}
    table: Sequence[Sequence[str]] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            label.ljust(widths[0])
            + "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
            for label, *cells in self.table
        ]
        width = max(map(len, self.facts), default=0) + 2
        rows += [f"{name:<{width}}{fact}" for name, fact in self.facts.items()]
        return "\n  ".join([self.title, *rows])

    def html(self) -> str:
        table = [_row(row, heads=len(row) if i == 0 else 1) for i, row in enumerate(self.table)]
        facts = [_row(pair, heads=1, align="left") for pair in self.facts.items()]
        tables = [f"<table>{''.join(rows)}</table>" for rows in (table, facts) if rows]
        return f"<div><b>{html.escape(self.title)}</b>{''.join(tables)}</div>"


class Printable:
    """A pytree that prints its `_summary()`, and only its name while its values are traced."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary_of(self).text()

    def _repr_html_(self) -> str:
        return summary_of(self).html()


def summary_of(result: Any) -> Summary:
    """`result._summary()`, where the result holds values."""
    arrays = np.ndarray | np.generic | jax.Array | float | int
    leaves = jax.tree.leaves(result)
    if any(isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, arrays) for leaf in leaves):
        return Summary(f"{type(result).__name__}(traced)")
    try:
        return result._summary()
    except (AttributeError, IndexError, TypeError, ValueError):
        # `jax.tree.map` can fill a result with shapes or means, and that has to print too.
        return Summary(type(result).__name__, {"leaves": shapes(leaves)})


def shapes(tree: Any) -> str:
    """The shapes of a tree's arrays, cut short if there are many."""
    text = str(jax.tree.map(np.shape, tree))
    return text if len(text) <= 100 else f"{len(jax.tree.leaves(tree))} arrays"


def _row(cells: Sequence[str], heads: int, align: str = "right") -> str:
    tags = ["th" if i < heads else "td" for i in range(len(cells))]
    parts = (
        f'<{tag} style="text-align: {align if i else "left"}">{html.escape(cell)}</{tag}>'
        for i, (tag, cell) in enumerate(zip(tags, cells, strict=True))
    )
    return f"<tr>{''.join(parts)}</tr>"
