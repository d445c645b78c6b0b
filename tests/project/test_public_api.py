"""Programs written against a release keep working, so the interface changes only on purpose."""

import importlib
import re

import pytest
from project import ROOT
from public_api import PINNED, describe, public_names
from released_api import broken, incompatibility, parse_signature

RELEASES = sorted((ROOT / "tests" / "project" / "released").glob("*.txt"))
MODULE_LISTS = sorted((ROOT / "tests" / "project" / "released" / "modules").glob("*.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_exists_and_every_released_call_binds(release):
    lines = release.read_text(encoding="utf-8").splitlines()
    assert len(lines) > 1000
    assert broken(lines) == {}


@pytest.mark.parametrize("release", MODULE_LISTS, ids=lambda path: path.stem)
def test_every_released_module_imports(release):
    paths = release.read_text(encoding="utf-8").splitlines()
    assert len(paths) > 100
    for path in paths:
        importlib.import_module(path)


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        ("(a, b=1, new=0, *, c=2, other=0)", False),
        ("(a=0, b=1, c=2)", False),
        ("(a, b=1, **options)", False),
        ("(a, new=0, b=1, *, c=2)", True),
        ("(x, b=1, *, c=2)", True),
        ("(a, *, b=1, c=2)", True),
        ("(a, b, *, c=2)", True),
        ("(a, b=1)", True),
        ("(a, /, b=1, *, c=2)", True),
        ("(a, b=1, *, c=2, new)", True),
    ],
)
def test_additions_pass_the_check_and_other_changes_fail_it(now, breaks):
    released = parse_signature("(a, b=1, *, c=2)")
    assert bool(incompatibility(released, parse_signature(now))) == breaks


def test_a_name_flag_or_key_that_has_gone_fails_the_check():
    lines = ["smcjax.gone", "smcjax.Status.OK = 7", "smcjax run --gone", "config gone"]
    assert list(broken(lines)) == lines


def test_names_signatures_flags_and_config_keys_are_as_pinned():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(describe())
    assert sorted(pinned - present) == [], "These have gone or changed, which may break a program."
    assert sorted(present - pinned) == [], "Pin these with: python tests/support/public_api.py"


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    names = public_names()
    assert [name for name in names if name.rpartition(".")[2] not in words] == []
    assert [name for name, value in names.items() if not value.__doc__] == []
