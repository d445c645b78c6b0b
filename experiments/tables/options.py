"""The options that settle what a file leaves open, and how the reader points to a line."""

import warnings
from typing import Annotated, Any, Literal

import pydantic

from smcjax.experiments.options import Section

Column = pydantic.StrictInt | str


class TableWarning(UserWarning):
    """The reader skipped, reordered or assumed something. The message names the line.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", TableWarning)  # a doubtful file now raises
    """


class SeveralSeriesWarning(TableWarning):
    """The rows are several series end to end, which no model should be given as one."""


class ReadOptions(Section):
    """The keywords of `read_table`, which are also keys of `[data]`."""

    delimiter: Annotated[str, pydantic.Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Column | None = None
    header: bool | None = None
    skip_rows: pydantic.NonNegativeInt = 0
    skip_footer: pydantic.NonNegativeInt = 0
    blank_rows: Literal["missing", "skip"] | None = None
    missing: list[pydantic.StrictFloat | str] = pydantic.Field(default_factory=list)
    time: Literal[False] | Column | list[Column] | None = None
    date_format: str | None = None
    gaps: Literal["warn", "fill", "ignore"] = "warn"
    unit: Column | Annotated[list[Column], pydantic.Field(min_length=1)] | None = None
    select: Column | list[Column] | None = None
    transpose: bool | None = None

    @pydantic.field_validator("missing", mode="before")
    @classmethod
    def _allow_one_code(cls, codes: Any) -> Any:
        return codes if isinstance(codes, list | tuple | set) else [codes]


def problem(source: str, line: int, cause: str) -> ValueError:
    """The error for one line of a file."""
    return ValueError(f"{source}, line {line}: {cause}")


def remark(source: str, line: int, what: str) -> None:
    """Warn about one line of a file."""
    warnings.warn(f"{source}, line {line}: {what}", TableWarning, stacklevel=2)


def excerpt(text: str) -> str:
    """Text from a file, quoted and cut short for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
