"""Exceptions and warnings."""

from __future__ import annotations

from dfchase._native import Rows
from dfchase._result import Result


class Error(Exception):
    """A statement failed. The statements before it keep their effect.

    Attributes:
        message: What went wrong.
        hint: What to do about it, or None.
        line: The script's line that is to blame, counted from 1, or None.
        column: The character in that line, counted from 1, or None.
        pointer: That line with a marker below it, as it is printed, or None.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message
        self.hint: str | None = None
        self.line: int | None = None
        self.column: int | None = None
        self.pointer: str | None = None

    def __str__(self) -> str:
        parts = (self.message, self.pointer, self.hint and f"hint: {self.hint}")
        return "\n".join(filter(None, parts))


class NoSolution(Error):
    """The sources contradict the definitions, so nothing was published.

    Attributes:
        conflicts: A row for each value that clashed, with the columns of `_conflicts`.
            It has at most 100,000 rows, and none for a denial or a limit.
    """

    conflicts: Result


class ChaseWarning(UserWarning):
    """Something that did not stop a statement, but that its author should know.

    Attributes:
        kind: What it is about, such as "null_key". `fail_on` takes the same names.
    """

    def __init__(self, text: str, kind: str = "") -> None:
        super().__init__(text)
        self.kind = kind


def from_library(
    kind: str,
    message: str,
    hint: str | None,
    place: tuple[int, int, str] | None,
    conflicts: Rows | None,
) -> Error:
    """The extension calls this for each error of the Rust library."""
    if kind == "OutOfMemory":
        message = _as_arguments(message)
        hint = _as_arguments(hint or "raise --memory-limit, or lower --threads")
    error = Error(message)
    if conflicts is not None:
        error = NoSolution(message)
        error.conflicts = Result(conflicts)
    error.hint = hint
    if place is not None:
        error.line, error.column, error.pointer = place
    return error


def _as_arguments(text: str) -> str:
    """The command line's flags, as `Session` names them."""
    return text.replace("--memory-limit", "memory_limit").replace(
        "--threads", "threads"
    )
