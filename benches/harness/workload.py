"""What a benchmark chases, and what it is compared with."""

from collections.abc import Callable
from dataclasses import dataclass

from harness.sql import Random

PARQUET = (
    "STORED AS PARQUET OPTIONS ('format.compression' 'snappy', "
    "'format.max_row_group_size' '131072', 'format.skip_arrow_metadata' 'true')"
)


@dataclass(frozen=True)
class Workload:
    sources: dict[str, list[str]]
    """For each source table, one query per file."""
    definitions: str
    """The target tables and mappings."""
    baseline: str = ""
    """DuckDB SQL that writes the same tables, with the sources as views."""
    checks: tuple[str, ...] = ()
    """DuckDB queries over the targets whose rows do not depend on invented values."""
    options: str = ""
    """Those of CHASE that it always needs."""

    def generator(self) -> str:
        return "".join(
            f"COPY ({query}) TO 'in/{table}/{number}.parquet' {PARQUET};\n"
            for table, files in self.sources.items()
            for number, query in enumerate(files)
        )

    def declarations(self) -> str:
        return "".join(
            f"CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION 'in/{table}/';\n"
            for table in self.sources
        )

    def script(self, options: str = "") -> str:
        listed = ", ".join(filter(None, (self.options, options)))
        clause = f" OPTIONS ({listed})" if listed else ""
        return f"{self.declarations()}{self.definitions}\nCHASE INTO 'out'{clause};\n"


Recipe = Callable[[int, Random], Workload]
"""Makes a workload of about so many source rows."""
