"""Programs written against a release keep working, so the interface changes only on purpose."""

import re

from project import ROOT
from public_api import PINNED, describe, public_names


def test_names_signatures_flags_and_config_keys_are_as_pinned():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(describe())
    assert sorted(pinned - present) == [], "These have gone or changed, which may break a program."
    assert sorted(present - pinned) == [], "Pin these with: python tests/support/public_api.py"


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    names = public_names()
    assert [name for name in names if name.rpartition(".")[2] not in words] == []
    assert [name for name, value in names.items() if not value.__doc__] == []
