"""The site's navigation, which is the README's table of pages."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

_ROW = re.compile(r"^\| (\w[^|]*?) \| (\[.*) \|$", re.MULTILINE)
_LINK = re.compile(r"\[([^\]]+)\]\(([^)]+)\.md\)")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_groups)
    app.connect("build-finished", _add_front_page)


def _add_groups(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        for group, links in _ROW.findall(source[0].partition("\n## Docs\n")[2]):
            pages = "\n".join(f"{title} <{page}>" for title, page in _LINK.findall(links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: '{group}'\n\n{pages}\n```\n"


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))
