"""The code in the README, the docs and the docstrings runs."""

import doctest
import inspect
import re
import sys
import types

import pytest
from project import PAGES, ROOT, modules
from public_api import public_names

PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)")


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(path):
    return path.name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in LINK.findall(PYTHON_BLOCK.sub("", text_of(page))):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = text_of(PAGES[0])
    assert [
        page for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if PYTHON_BLOCK.search(text_of(p))], ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", script)
    for block in PYTHON_BLOCK.findall(text_of(page)):
        exec(compile(block, page.name, "exec"), vars(script))


def test_every_public_name_has_an_example():
    names = {name: value for name, value in public_names().items() if not inspect.ismodule(value)}
    assert [name for name, value in names.items() if ">>> " not in value.__doc__] == []


EXAMPLES = [
    example
    for module in modules().values()
    for example in doctest.DocTestFinder().find(module)
    if example.examples
]


@pytest.mark.slow
@pytest.mark.example
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_of_a_docstring_holds(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(example).failed == 0
