"""What all stored files share: atomic writing, a format version, and the run they belong to."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

FORMAT_VERSION = 1
PARTIAL_SUFFIX = ".partial"

Fingerprint = Mapping[str, Any]
"""Everything that decides a run's result, by a name that the user knows."""


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_header(text: str | bytes, path: Path, required: Iterable[str] = ()) -> dict[str, Any]:
    """A JSON object of a format version that this smcjax knows, with the `required` keys."""
    damaged = ValueError(f"{path} is damaged, or was not written by smcjax.")
    try:
        header = json.loads(text)
        is_known = header["format_version"] <= FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if not is_known:
        version = header["format_version"]
        raise ValueError(f"{path} has format version {version}, which needs a newer smcjax.")
    if not header.keys() >= set(required):
        raise damaged
    return header


def require_same_run(header: Mapping[str, Any], fingerprint: Fingerprint, path: Path) -> None:
    """Refuse a file from another config or other data, naming the first difference."""
    stored = header.get("fingerprint") or {}
    for name in {**fingerprint, **stored}:
        there, here = stored.get(name), fingerprint.get(name)
        if there != here:
            is_digest = str(here).startswith("sha256:")
            values = "differs" if is_digest else f"was {json.dumps(there)}, not {json.dumps(here)}"
            raise ValueError(
                f"{path} belongs to another run: {name} {values}. "
                "Resume with the original config and data, or choose a new --out."
            )
