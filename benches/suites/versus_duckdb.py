"""dfchase beside hand-written DuckDB SQL, and beside just copying the sources."""

from dataclasses import dataclass
from pathlib import Path

from harness import engines, report
from harness.bench import Bench, Suite, discard_output
from harness.chart import speedup_chart
from harness.process import BenchmarkError, Measurement, measure
from harness.workload import PARQUET, Recipe, Workload
from workloads import integration, shapes

RECIPES: dict[str, Recipe] = {
    "fusion": integration.fusion,
    "partitioning": integration.partitioning,
    "stitching": integration.stitching,
    "two-keys": shapes.two_keys,
    "late-key": shapes.late_key,
    "wide": shapes.wide,
    "long-strings": shapes.long_strings,
    "hot-key": shapes.hot_key,
    "no-dependency": shapes.no_dependency,
    "small-files": shapes.small_files,
    "foreign-key": shapes.foreign_key,
}


@dataclass(frozen=True)
class Output:
    bytes: int
    digest: str


def duckdb(folder: Path, name: str, tables: str, script: str) -> list[str]:
    """A command that runs `script` with a view of each table in the subfolder `tables`."""
    names = {file.parent.name for file in folder.glob(f"{tables}/*/*.parquet")}
    views = "".join(
        f"CREATE VIEW {table} AS FROM '{tables}/{table}/*.parquet';\n"
        for table in sorted(names)
    )
    return engines.command(engines.DUCKDB, folder / f"{name}.sql", views + script)


def output(workload: Workload, folder: Path) -> Output:
    digests = " UNION ALL ".join(
        f"SELECT {number}, count(*), sum(hash(*COLUMNS(*))) FROM ({check})"
        for number, check in enumerate(workload.checks)
    )
    return Output(
        sum(file.stat().st_size for file in folder.glob("out/*/*.parquet")),
        measure(duckdb(folder, "check", "out", f"{digests} ORDER BY 1"), folder).stdout,
    )


def floor(bench: Bench, workload: Workload, folder: Path) -> Measurement:
    """Reading the sources and writing them again, in whichever engine is faster at it."""
    ours = workload.declarations() + "".join(
        f"COPY {table} TO 'out/{table}/' {PARQUET};\n" for table in workload.sources
    )
    commands = [bench.dfchase(folder / "copy.sql", ours)]
    if engines.installed(engines.DUCKDB):
        theirs = "".join(integration.write(t, f"FROM {t}") for t in workload.sources)
        commands.append(duckdb(folder, "duckdb-copy", "in", theirs))
    copies = [bench.time(command, folder) for command in commands]
    return min(copies, key=lambda copy: copy.seconds)


def compare(bench: Bench, name: str) -> float | None:
    """Prints one row, and returns the speed-up if DuckDB is installed."""
    workload = RECIPES[name](bench.rows, bench.random)
    folder = bench.generate(name, workload.generator())
    copy = floor(bench, workload, folder)
    ours = bench.time(bench.dfchase(folder / "chase.sql", workload.script()), folder)
    cells = [name, report.seconds(copy), report.seconds(ours), report.peak(ours)]
    speedup = None
    if engines.installed(engines.DUCKDB):
        chased = output(workload, folder)
        theirs = bench.time(duckdb(folder, "baseline", "in", workload.baseline), folder)
        queried = output(workload, folder)
        if chased.digest != queried.digest:
            raise BenchmarkError(
                f"the tables differ in {folder}:\n{chased.digest}{queried.digest}"
            )
        cells += [report.seconds(theirs), report.peak(theirs)]
        cells += [report.ratio(theirs, ours), f"{chased.bytes / queried.bytes:.2f}x"]
        speedup = theirs.seconds / ours.seconds
    discard_output(folder)
    report.row(*cells)
    return speedup


def run(bench: Bench, names: list[str]) -> None:
    columns = ["workload", "read and write", "dfchase", "peak"]
    if engines.installed(engines.DUCKDB):
        columns += ["DuckDB", "peak", "speed-up", "output size"]
    report.heading(f"Parquet to Parquet, {bench.rows:,} source rows", *columns)
    speedups = {name: ratio for name in names if (ratio := compare(bench, name))}
    if speedups:
        title = "Speed-up of dfchase over hand-written DuckDB SQL"
        bench.chart.write_text(speedup_chart(title, "DuckDB", speedups))
        print(f"\nBoth wrote the same tables. The chart is in {bench.chart}.")
    else:
        print("\n`pip install duckdb` adds the comparison.")


SUITE = Suite(run, list(RECIPES), rows=4_000_000)
