"""Run folders: claimed before a run, finished by its summary, and never overwritten."""

import contextlib
import dataclasses
import itertools
import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from smcjax.experiments.machine.hosts import is_first_host, wait_for_hosts
from smcjax.experiments.output.terminal import printable
from smcjax.experiments.report import Estimate, Report, Table, to_json
from smcjax.experiments.storage import files
from smcjax.experiments.storage.fingerprints import Fingerprint, StoredRun

SUMMARY = "summary.json"
UNFINISHED = "unfinished.json"

_REPORT_FIELDS = ("title", "failure", "tables", "notes")


def unused_folder(name: str) -> Path:
    """runs/NAME, or runs/NAME-2 and so on where that exists."""
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    return next(path for path in (Path("runs", n) for n in names) if not path.exists())


def summarise(report: Report) -> dict[str, Any]:
    """The JSON summary of a report."""
    own = {name: getattr(report, name) for name in _REPORT_FIELDS}
    return to_json({"format_version": files.FORMAT_VERSION, **report.values, **own})


def read_run(folder: str | os.PathLike[str]) -> Report:
    """A finished run: its summary's keys as `values`, and its `arrays`, `tables` and `notes`.

    >>> import contextlib, io, tempfile
    >>> from smcjax.experiments.cli import main
    >>> with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
    ...     status = main(["run", "local_level", "--set", "data.simulate=20", "--out", out])
    ...     run = read_run(out)
    >>> run.values["num_observations"], run.arrays["ess"].shape
    (20, (20,))
    """
    path = Path(folder, SUMMARY)
    if not path.is_file():
        raise ValueError(f"{folder} holds no finished run: it has no {SUMMARY}.")
    values = files.read_header(path.read_bytes(), path, _REPORT_FIELDS)
    tables = [
        Table(table["title"], table["columns"], [list(map(_cell, row)) for row in table["rows"]])
        for table in values.pop("tables")
    ]
    report = Report(values.pop("title"), tables, values.pop("notes"), values)
    report.failure = values.pop("failure")
    if Path(folder, "arrays.npz").exists():
        with np.load(Path(folder, "arrays.npz"), allow_pickle=False) as arrays:
            report.arrays = dict(arrays)
    return report


def stored_run(folder: Path) -> StoredRun | None:
    """What the run in a folder, finished or not, began with. None where there is no run."""
    for path in (folder / SUMMARY, folder / UNFINISHED):
        # A kill between creating the mark and writing it leaves it empty.
        if path.is_file() and (text := path.read_bytes()):
            header = files.read_header(text, path, ["fingerprint"])
            return StoredRun(path, header["fingerprint"], header.get("given"))
    return None


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """The folder of one run. Of several processes, all read it and the first writes.

    `given` has the keys of the fingerprint that the user spelled out. Whoever sets `resume` has
    checked the fingerprint against `stored_run`.
    """

    path: Path
    fingerprint: Fingerprint
    given: list[str] | None = None
    resume: bool = False

    @property
    def identity(self) -> dict[str, Any]:
        """What `stored_run` reads back."""
        return {"fingerprint": self.fingerprint, "given": self.given}

    def finished_report(self) -> Report | None:
        """The stored result, where the run to resume turns out to be over."""
        return read_run(self.path) if self.resume and (self.path / SUMMARY).exists() else None

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Mark the folder as this run's. The mark goes if the run stops with nothing to resume."""
        self._require_available()
        existed = self.path.exists()
        wait_for_hosts("folder checked")
        if not is_first_host():
            yield
            return
        with self._marked():
            try:
                yield
            except BaseException:
                if [file.name for file in self.path.iterdir()] == [UNFINISHED]:
                    (self.path / UNFINISHED).unlink()
                    if not existed:
                        self.path.rmdir()
                raise

    def store(self, report: Report) -> None:
        """Write the results. The summary comes last, so a folder that has one is whole."""
        if not is_first_host():
            return
        if report.arrays:
            arrays: dict[str, Any] = {name: _plain_array(a) for name, a in report.arrays.items()}
            with files.atomically(self.path / "arrays.npz") as file:
                np.savez(file, **arrays)
        for name, columns in report.frames.items():
            with files.atomically(self.path / f"{name}.csv") as file:
                file.write(_to_csv(columns).encode())
        for name, figure in report.figures.items():
            with files.atomically(self.path / f"{name}.png") as file, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing from")
                (figure() if callable(figure) else figure).savefig(file, format="png", dpi=130)
        with files.atomically(self.path / SUMMARY) as file:
            file.write(f"{json.dumps(summarise(report), indent=2)}\n".encode())
        for pattern in (UNFINISHED, "checkpoint*.npz", f"*{files.PARTIAL_SUFFIX}"):
            for leftover in self.path.glob(pattern):
                leftover.unlink()

    def _require_available(self) -> None:
        mark = self.path / UNFINISHED
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {self.path} is a file. Name a new folder.")
        if mark.exists():
            how = "Continue it with --resume, or" if self.fingerprint else "Delete it, or"
            if not self.resume:
                raise ValueError(f"{self.path} holds an unfinished run. {how} choose a new --out.")
        elif self.path.exists() and any(self.path.iterdir()):
            what = "holds an earlier run" if (self.path / SUMMARY).exists() else "is not empty"
            raise ValueError(f"{self.path} {what}, and is never overwritten. Choose a new --out.")

    @contextlib.contextmanager
    def _marked(self) -> Iterator[None]:
        header = {"format_version": files.FORMAT_VERSION, **self.identity}
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                # Exclusive creation lets only one of two runs that start together have the folder.
                mark = stack.enter_context(
                    (self.path / UNFINISHED).open("a" if self.resume else "x")
                )
                if not files.try_to_lock(mark):
                    raise ValueError(
                        f"{self.path} is in use by another run. Wait for it, or choose a new --out."
                    )
                if not os.fstat(mark.fileno()).st_size:
                    json.dump(header, mark, indent=2)
                    mark.flush()
            except OSError as error:
                raise ValueError(f"--out {self.path} cannot be used: {error.strerror}.") from None
            if sys.platform == "win32":  # which cannot remove a file that is open
                mark.close()
            yield


def _cell(stored: Any) -> Any:
    if not (isinstance(stored, dict) and set(stored) == {"value", "error"}):
        return stored
    return Estimate(*(np.nan if part is None else part for part in stored.values()))


def _plain_array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(str) if array.dtype == object else array


def _to_csv(columns: Mapping[str, Any]) -> str:
    import pandas as pd

    frame = pd.DataFrame({_as_text(name): np.asarray(values) for name, values in columns.items()})
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[name] = frame[name].map(_as_text)
    return frame.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(cell, str):
        return cell
    return ("'" if cell.lstrip().startswith(tuple("=+-@")) else "") + printable(cell)
