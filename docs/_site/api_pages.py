"""The API reference: a page for each public module, written from its docstrings.

The docstrings are Markdown, with `Args:` and `Attributes:` sections and examples for doctest. A
class shows the fields of its bases too, so that a result has all of its own in one place.
"""

import collections
import dataclasses
import enum
import importlib
import inspect
import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

MODULES = [
    "smcjax",
    "smcjax.dglm",
    "smcjax.models",
    "smcjax.models.deconvolution",
    "smcjax.random",
    "smcjax.stats",
    "smcjax.priors",
    "smcjax.linalg",
    "smcjax.experiments",
]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in map(importlib.import_module, MODULES)
    for name in sorted(module.__all__, key=str.casefold)
    if not inspect.ismodule(value := getattr(module, name))
}

_OVERVIEW = "docs/api"
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^([\w*, ]+): ", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*\n?(?:.+\n?)*", re.MULTILINE)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("doctree-read", _link_names)


def _write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "docs", "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module in MODULES:
        (folder / f"{module}.md").write_text("\n\n".join(_module_page(module)), encoding="utf-8")
    (folder / "returned.md").write_text("\n\n".join(_returned_page()), encoding="utf-8")


def _list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    if name == _OVERVIEW:
        pages = "\n".join(f"reference/{page}" for page in [*MODULES, "returned"])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link code such as `smcjax.fit` to its entry. Only the overview's bare words are all names."""
    for code in list(tree.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        is_name = "." in name or name[:1].isupper() or app.env.docname == _OVERVIEW
        if not is_name or isinstance(code.parent, nodes.title | nodes.reference | nodes.inline):
            continue
        section = code.parent
        while not isinstance(section, nodes.section | nodes.document):
            section = section.parent
        matches = [full for full in PUBLIC if f".{full}".endswith(f".{name}")]
        nearby = [f"{module.astext()}.{name}" for module in section[0].findall(nodes.literal)]
        matches = [full for full in nearby if full in PUBLIC] or matches
        if len(matches) == 1 or f"smcjax.{name}" in matches:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": matches[0]}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def _module_page(module: str) -> Iterator[str]:
    yield f"# `{module}`"
    yield f"```{{py:module}} {module}\n```"
    yield _markdown(inspect.getdoc(importlib.import_module(module)))
    names = {full: value for full, value in PUBLIC.items() if full.rpartition(".")[0] == module}
    for title, is_class in ("Functions", False), ("Classes", True):
        if chosen := [full for full, value in names.items() if inspect.isclass(value) == is_class]:
            yield f"## {title}"
            yield from (_entry(full.rpartition(".")[2], names[full]) for full in chosen)


def _returned_page() -> Iterator[str]:
    yield "# Other results"
    yield "Public calls return these types. You use their fields, and never need to import them."
    for cls in sorted(_returned(), key=lambda cls: cls.__name__):
        yield _entry(cls.__name__, cls)


def _returned() -> set[type]:
    """The records that public calls return or that those hold, where they have no public name."""
    found = set(map(_result_of, PUBLIC.values()))
    for cls in filter(_is_record, list(found)):
        found |= {kind for name, kind in _fields(cls).items() if name in (cls.__doc__ or "")}
        found |= set(map(_result_of, _members(cls).values()))
    return {cls for cls in found if _is_record(cls) and cls not in PUBLIC.values()}


def _is_record(value: object) -> bool:
    return inspect.isclass(value) and bool(_fields(value))


def _result_of(call: object) -> object:
    return getattr(getattr(call, "fget", call), "__annotations__", {}).get("return")


def _entry(name: str, value: object) -> str:
    text = _markdown(inspect.getdoc(value), _field_list(value) if inspect.isclass(value) else "")
    if not inspect.isclass(value):
        return _directive("function", name + _signature(value), text, depth=5)
    parts = [text]
    if bases := [base.__name__ for base in value.__mro__[1:] if base in PUBLIC.values()]:
        parts.append(f"It is a subclass of `{bases[0]}`.")
    for key, member in _members(value).items():
        is_method = inspect.isroutine(member) and callable(member)
        kind, head = ("method", key + _signature(member)) if is_method else ("property", key)
        parts.append(_directive(kind, head, _markdown(inspect.getdoc(member)), depth=4))
    is_result = value not in PUBLIC.values() or value in map(_result_of, PUBLIC.values())
    is_built = not is_result and not hasattr(value, "of")
    head = name + (_signature(value) if is_built and _fields(value) else "")
    return _directive("class", head, "\n\n".join(parts), depth=5)


def _directive(kind: str, head: str, body: str, depth: int) -> str:
    return f"{'`' * depth}{{py:{kind}}} {head}\n\n{body}\n{'`' * depth}"


def _signature(function: object) -> str:
    """The arguments with their defaults, and the result's type where the reference has it."""

    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        is_simple = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = parameter.default if is_simple or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters
    shown = [plain(p) for name, p in parameters.items() if name != "self" and name[0] != "_"]
    text = str(inspect.Signature(shown)).replace("Ellipsis", "...")
    result = _result_of(function)
    if not (inspect.isclass(result) and _is_ours(result)):
        return text
    names = (full for full, value in PUBLIC.items() if value is result)
    return f"{text} -> {next(names, result.__name__)}"


def _is_ours(value: object) -> bool:
    return (getattr(value, "__module__", None) or "").startswith("smcjax")


def _members(cls: type) -> dict[str, object]:
    """The public methods and properties, with those that are inherited."""
    names = {name for base in filter(_is_ours, cls.__mro__) for name in vars(base)}
    members = {name: getattr(cls, name) for name in sorted(names) if not name.startswith("_")}
    return {
        name: member
        for name, member in members.items()
        if (isinstance(member, property) or (inspect.isroutine(member) and _is_ours(member)))
        and name not in _fields(cls)
    }


def _fields(cls: type) -> dict[str, object]:
    if not _is_ours(cls):
        return {}
    if dataclasses.is_dataclass(cls):
        fields = dataclasses.fields(cls)
        return {field.name: field.type for field in fields if not field.name.startswith("_")}
    types = collections.ChainMap(*map(inspect.get_annotations, cls.__mro__))
    return {name: types[name] for name in getattr(cls, "_fields", ())}


def _descriptions(cls: type) -> dict[str, tuple[str, str]]:
    """For each name under `Attributes:` in a class or its bases, the entry that describes it."""
    return {
        name: entry
        for base in filter(_is_ours, reversed(cls.__mro__))
        for title, body in _SECTION.findall(inspect.cleandoc(base.__doc__ or ""))
        if title == "Attributes"
        for entry in _entries(body)
        for name in entry[0].split(", ")
    }


def _field_list(cls: type) -> str:
    if issubclass(cls, enum.Enum):
        entries = [(member.name, getattr(member, "message", "")) for member in cls]
        return f"**Values**\n\n{_definitions(entries)}"
    described = _descriptions(cls)
    parts = [_definitions(list(dict.fromkeys(described.values())))] if described else []
    if rest := [f"`{name}`" for name in _fields(cls) if name not in described]:
        parts.append(f"{'Also ' if described else ''}{', '.join(rest)}.")
    return "\n\n".join(["**Fields**", *parts]) if parts else ""


def _entries(body: str) -> list[tuple[str, str]]:
    _, *parts = _ENTRY.split(textwrap.dedent(body))
    return list(zip(parts[::2], (" ".join(text.split()) for text in parts[1::2]), strict=True))


def _definitions(entries: list[tuple[str, str]]) -> str:
    return "\n\n".join(f"`{names.replace(', ', '`, `')}`\n: {text}" for names, text in entries)


def _markdown(docstring: str | None, fields: str = "") -> str:
    """A docstring as Markdown, with a class's `fields` before its first example."""

    def section(match: re.Match[str]) -> str:
        title, body = match.groups()
        if title == "Attributes":
            return ""
        if title == "Args":
            return f"**Arguments**\n\n{_definitions(_entries(body))}\n"
        return f"**{title}**\n\n{textwrap.dedent(body)}"

    text = _SECTION.sub(section, docstring or "")
    start = example.start() if (example := _EXAMPLE.search(text)) else len(text)
    examples = _EXAMPLE.sub(lambda match: f"```pycon\n{match[0].rstrip()}\n```\n", text[start:])
    # An indented formula becomes a fenced one, since a directive would strip its indentation.
    prose = re.sub(
        r"(?m)(?<=\n\n)(?:    .*\n?)+",
        lambda match: f"```text\n{textwrap.dedent(match[0]).rstrip()}\n```\n",
        text[:start],
    )
    return "\n\n".join(filter(None, [prose, fields, examples]))
