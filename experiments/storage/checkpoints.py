"""Checkpoints on disk: a zip of plain arrays with a JSON header, and no pickle."""

import json
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smcjax.core.inputs import PyTree
from smcjax.core.migration import StoredState, laid_out_like, plain_arrays
from smcjax.experiments.storage import files
from smcjax.experiments.storage.fingerprints import Fingerprint, require_same_run

_SECONDS_BETWEEN_SAVES = 2.0
_SHARE_OF_TIME_SPENT_SAVING = 0.05
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class FileCheckpoint:
    """A `checkpoint=` argument for the library's long calls, which keeps their state in a folder.

    Give each call a folder of its own. `fingerprint` is any JSON object that describes the run,
    such as its seed and settings: a checkpoint with another is refused, and so is one whose arrays
    have other names, shapes or dtypes than the call needs. Each loop that the call runs gets a
    file, in the order in which they start.

    >>> import jax.numpy as jnp, smcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     checkpoint = FileCheckpoint(folder, {"task": "squares"})
    ...     smcjax.batch(jnp.square, jnp.arange(3), checkpoint=checkpoint).tolist()
    [0, 1, 4]
    """

    def __init__(self, folder: str | Path, fingerprint: Fingerprint) -> None:
        self._folder = Path(folder)
        self._fingerprint = json.loads(json.dumps(fingerprint))
        self._loop = 0
        self._finished = False
        self._due = 0.0

    def load(self, template: PyTree) -> tuple[int, PyTree] | None:
        """The steps done and the state, with the structure of `template`; None at a first run."""
        # A loop that was left unfinished means that the call has been interrupted and repeated.
        self._loop = self._loop + 1 if self._finished else 1
        self._finished = False
        if not self._path.exists():
            return None
        header, arrays = _read(self._path)
        require_same_run(header.get("fingerprint") or {}, self._fingerprint, self._path)
        self._finished = header["done"] == header["total"]
        stored = StoredState(header["done"], arrays)
        return stored.done, laid_out_like(template, stored, str(self._path))

    def save(self, done: int, total: int, state: PyTree) -> None:
        """Store the state, unless that was done a moment ago and there are steps left."""
        started, self._finished = time.monotonic(), done == total
        if jax.process_index() != 0 or (started < self._due and done < total):
            return
        leaves = plain_arrays(state)
        header = {
            "format_version": files.FORMAT_VERSION,
            "fingerprint": self._fingerprint,
            "done": int(done),
            "total": int(total),
            "num_arrays": len(leaves),
            "names": list(leaves),
        }
        arrays: dict[str, Any] = {f"state_{i}": leaf for i, leaf in enumerate(leaves.values())}
        self._folder.mkdir(parents=True, exist_ok=True)
        with files.atomically(self._path) as file:
            np.savez(file, header=np.bytes_(json.dumps(header)), **arrays)
        cost = time.monotonic() - started
        self._due = started + max(_SECONDS_BETWEEN_SAVES, cost / _SHARE_OF_TIME_SPENT_SAVING)

    @property
    def _path(self) -> Path:
        return self._folder / f"checkpoint{f'-{self._loop}' if self._loop > 1 else ''}.npz"


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise zipfile.BadZipFile
            members = dict(archive)
        text = members["header"].item()
    except _UNREADABLE:
        raise _damaged(path) from None
    header = files.read_header(text, path, ("done", "total", "num_arrays"))
    names = header.get("names") or map(str, range(header["num_arrays"]))
    try:
        return header, {name: members[f"state_{i}"] for i, name in enumerate(names)}
    except KeyError:
        raise _damaged(path) from None


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged. Delete it to start the run again.")
