"""dfchase beside hand-written DuckDB SQL and Polars, and beside just copying the sources."""

import sys
from dataclasses import dataclass
from pathlib import Path

from harness import engines, report
from harness.bench import REPOSITORY, Bench, Suite, discard_output, run_afresh
from harness.chart import speedup_chart
from harness.process import BenchmarkError, Measurement, measure, summarise
from harness.workload import PARQUET, Recipe, Workload
from workloads import integration, schemas, shapes

RECIPES: dict[str, Recipe] = {
    "fusion": integration.fusion,
    "partitioning": integration.partitioning,
    "stitching": integration.stitching,
    "star": schemas.star,
    "skolem-star": schemas.skolem_star,
    "golden-record": schemas.golden_record,
    "matching": schemas.matching,
    "hierarchy": schemas.hierarchy,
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


def rivals() -> list[str]:
    """Those that are installed. DuckDB also compares the tables, so none runs without it."""
    if not engines.installed(engines.DUCKDB):
        return []
    has_polars = all(map(engines.installed, (engines.POLARS, engines.SCIPY)))
    return ["DuckDB", "Polars"] if has_polars else ["DuckDB"]


def compare(bench: Bench, name: str) -> float | None:
    """Prints one row, and returns the speed-up over the faster rival, if there is one."""
    workload = RECIPES[name](bench.rows, bench.random)
    folder = bench.generate(name, workload.generator())
    copy = floor(bench, workload, folder)
    commands = {
        "dfchase": bench.dfchase(folder / "chase.sql", workload.script()),
        "DuckDB": duckdb(folder, "baseline", "in", workload.baseline),
        "Polars": [sys.executable, str(REPOSITORY / "benches/polars_jobs.py"), name],
    }
    runs: dict[str, list[Measurement]] = {
        engine: [] for engine in ["dfchase", *rivals()]
    }
    outputs: dict[str, Output] = {}
    # They take turns, so that a machine's slow spells hit all alike.
    for _ in range(bench.runs):
        for engine, own in runs.items():
            own.append(run_afresh(commands[engine], folder))
            if rivals() and engine not in outputs:
                outputs[engine] = output(workload, folder)
    if len({written.digest for written in outputs.values()}) > 1:
        raise BenchmarkError(f"the tables differ in {folder}: {outputs}")
    discard_output(folder)
    ours, *theirs = map(summarise, runs.values())
    cells = [name, report.seconds(copy)]
    for run in (ours, *theirs):
        cells += [report.seconds(run), report.peak(run)]
    if not theirs:
        report.row(*cells)
        return None
    fastest = min(theirs, key=lambda run: run.seconds)
    size = outputs["dfchase"].bytes / outputs["DuckDB"].bytes
    report.row(*cells, report.ratio(fastest, ours), f"{size:.2f}x")
    return fastest.seconds / ours.seconds


def run(bench: Bench, names: list[str]) -> None:
    columns = ["workload", "read and write"]
    for engine in ["dfchase", *rivals()]:
        columns += [engine, "peak"]
    columns += ["speed-up", "output size"] if rivals() else []
    report.heading(f"Parquet to Parquet, {bench.rows:,} source rows", *columns)
    speedups = {name: ratio for name in names if (ratio := compare(bench, name))}
    if speedups:
        baseline = "the faster of " * (len(rivals()) - 1) + " and ".join(rivals())
        title = f"Speed-up of dfchase over {baseline}"
        bench.chart.write_text(speedup_chart(title, "hand-written", speedups))
        print(f"\nAll wrote the same tables. The chart is in {bench.chart}.")
    if len(rivals()) < 2:
        print("\n`pip install duckdb polars scipy` adds the comparisons.")


SUITE = Suite(run, list(RECIPES), rows=4_000_000)
