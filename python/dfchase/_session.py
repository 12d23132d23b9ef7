"""The session: its sources, its definitions and its current result."""

from __future__ import annotations

import datetime
import decimal
import numbers
import os
import threading
import uuid
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from dfchase import _native
from dfchase._errors import ChaseWarning, Error
from dfchase._progress import Progress
from dfchase._result import Result

if TYPE_CHECKING:
    from typing_extensions import Self

IN_MEMORY = {"DataFrame", "Table", "RecordBatch", "Result"}
"""The names of classes that hold their rows already, so that spilling them would free nothing."""


class ArrowStream(Protocol):
    """A frame, table, query or reader that speaks the Arrow C stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class Session:
    """Sources, target tables and mappings, and the result of the last chase.

    Work runs without the GIL, and Ctrl-C cancels it. Threads may share a session: their calls
    take turns. Different sessions share nothing.

    Args:
        threads: The number of worker threads. The default is one per core.
        memory_limit: Bytes, or a size such as "2g", above which work spills to disk. The
            default is 75% of the machine's or container's memory.
        progress: Whether a long statement shows its progress. By default it does in a
            notebook, and if standard error is a terminal.
    """

    def __init__(
        self,
        threads: int | None = None,
        memory_limit: int | str | None = None,
        *,
        progress: bool | None = None,
    ) -> None:
        self._native = _native.Session(
            None if threads is None else max(threads, 0),
            None if memory_limit is None else str(memory_limit),
        )
        self._progress = progress
        self._turn = threading.RLock()
        self._close = weakref.finalize(self, self._native.close)

    def register(self, name: str, frame: ArrowStream) -> None:
        """Makes `frame` the source table `name`, in the place of any other of that name.

        The rows are taken now, so a stream that can be read only once serves any number of
        mappings and chases. A frame's memory is shared where its types allow. Rows from a stream
        or a database go to disk beyond a quarter of the memory limit.

        Args:
            name: The table's exact name. In SQL, one with capital letters needs double quotes.
            frame: Anything with `__arrow_c_stream__`: a pandas or Polars frame, a pyarrow table
                or reader, a DuckDB relation, or the rows of an ADBC cursor.
        """
        if not hasattr(type(frame), "__arrow_c_stream__"):
            raise TypeError(
                f"cannot register a {type(frame).__name__}, which has no __arrow_c_stream__; "
                "pass a pandas or Polars DataFrame, a pyarrow table or a DuckDB relation"
            )
        if not name:
            raise Error("a table's name cannot be empty")
        shared = type(frame).__name__ in IN_MEMORY
        with self._running() as progress:
            try:
                self._native.register(
                    name, frame.__arrow_c_stream__(), shared, progress
                )
            except Error as error:
                # If Ctrl-C hits Python code that feeds the stream, only its text gets through.
                if "KeyboardInterrupt" in error.message:
                    raise KeyboardInterrupt from None
                raise

    def sql(self, script: str, params: Mapping[str, object] | None = None) -> Result:
        """Runs the statements of `script` in order, and returns the rows of the last.

        Args:
            script: Statements with semicolons between them.
            params: The text that each `$name` stands for, which is never read as SQL. Numbers,
                booleans, dates, times, UUIDs and paths are turned into text.

        Raises:
            NoSolution: If the sources contradict the definitions.
            Error: If a statement fails in another way. Those after it do not run.
        """
        texts = [
            (name, _as_text(name, value)) for name, value in (params or {}).items()
        ]
        with self._running() as progress:
            return Result(self._native.sql(script, texts, progress))

    def table(self, name: str) -> Result:
        """All rows of the table with exactly this name: a source, or a table of the last chase."""
        quoted = name.replace('"', '""')
        with self._running() as progress:
            return Result(self._native.sql(f'SELECT * FROM "{quoted}"', [], progress))

    def close(self) -> None:
        """Frees the session's threads, memory and spill files. Its results stay usable.

        This also happens at the end of a `with` block, and when the session is collected.
        """
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def _running(self) -> Iterator[Progress]:
        """Takes this thread's turn, and raises the warnings of the work, also if that fails."""
        with self._turn:
            try:
                with closing(Progress(self._progress)) as progress:
                    yield progress
            finally:
                for kind, text in self._native.take_warnings():
                    # The caller is beyond contextlib and the public method.
                    warnings.warn(ChaseWarning(text, kind), stacklevel=4)


def _as_text(name: str, value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, numbers.Real | decimal.Decimal | uuid.UUID):
        return str(value)
    raise TypeError(
        f"the parameter {name} is a {type(value).__name__}; give text, a number, a date or a path"
    )
