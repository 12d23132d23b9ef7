"""A statement's rows, their conversions and their display."""

from __future__ import annotations

import importlib
from html import escape
from typing import TYPE_CHECKING, Any, cast

from dfchase._native import Rows

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 40
LEFT = 'style="text-align: left; white-space: pre-wrap"'


class Result:
    """The rows of a statement, in memory. Later statements do not change them.

    Whatever reads the Arrow C stream interface takes a result as it is, any number of times.
    A statement without rows, such as `CREATE MAPPING`, gives a result without columns.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._rows.columns()

    def __len__(self) -> int:
        """The number of rows."""
        return self._rows.count()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        """A new stream over the rows, which are not copied and keep their types."""
        return self._rows.stream()

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a pyarrow table.

        Only columns of string or binary views are copied, because pyarrow cannot sort or join
        those. `pyarrow.table(result)` keeps them.
        """
        pyarrow = _require("pyarrow")
        table = pyarrow.table(self)
        plain = {"string_view": pyarrow.string(), "binary_view": pyarrow.binary()}
        for index, field in enumerate(table.schema):
            if (wanted := plain.get(str(field.type))) is not None:
                table = table.set_column(index, field.name, table[index].cast(wanted))
        return table

    def to_polars(self) -> polars.DataFrame:
        """The rows as a Polars frame. This does not need pyarrow."""
        return cast("polars.DataFrame", _require("polars").DataFrame(self))

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame. This needs pyarrow too.

        Integers with NULLs get a nullable type such as `Int64`, since floats would lose digits.
        """
        pandas, pyarrow = _require("pandas"), _require("pyarrow")
        table = self.to_arrow()
        frame = table.to_pandas()
        for index, column in enumerate(table.columns):
            if column.null_count and pyarrow.types.is_integer(column.type):
                name = str(column.type).title().replace("Uint", "UInt")
                nullable = {column.type: pandas.api.types.pandas_dtype(name)}
                frame.isetitem(index, column.to_pandas(types_mapper=nullable.get))
        return frame

    def __repr__(self) -> str:
        """A table of the first rows, as the shell prints it. Scripts and plans are whole."""
        text = self._bare_text()
        if text is None:
            return "\n".join([self._rows.table(SHOWN_ROWS), *self._footer()])
        return text

    def _repr_html_(self) -> str:
        text = self._bare_text()
        if text is not None:
            return f"<pre>{escape(text)}</pre>"
        head = "".join(f"<th {LEFT}>{escape(name)}</th>" for name in self.columns)
        body = "".join(
            f"<tr>{''.join(map(_html_cell, row))}</tr>"
            for row in self._rows.cells(SHOWN_ROWS)
        )
        footer = "".join(f"<p>{line}</p>" for line in self._footer())
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{footer}"

    def _footer(self) -> list[str]:
        is_cut = len(self) > SHOWN_ROWS
        return [f"showing the first {SHOWN_ROWS} of {len(self):,} rows"] * is_cut

    def _bare_text(self) -> str | None:
        """What is shown in the place of a table: for no columns, `SHOW SCRIPT` and `EXPLAIN`."""
        if not self.columns:
            return "OK"
        if self.columns == ["statement"]:
            return "\n".join(f"{text}" for (text,) in self._rows.cells(len(self)))
        if self.columns == ["plan_type", "plan"]:
            return "\n".join(
                f"{plan}" if kind == "graphviz" else f"{kind}:\n{plan}"
                for kind, plan in self._rows.cells(len(self))
            )
        return None

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        # Schedulers and process pools pickle exceptions, and `NoSolution` holds a result.
        return _unpickle, (self._rows.to_bytes(),)


def _unpickle(data: bytes) -> Result:
    return Result(Rows(data))


def _html_cell(text: str | None) -> str:
    shown = '<i style="opacity: 0.5">NULL</i>' if text is None else escape(text)
    return f"<td {LEFT}>{shown}</td>"


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        message = f"this conversion needs {package}; run: pip install {package}"
        raise ModuleNotFoundError(message, name=package) from None
