"""Fusion from Delta tables to a Delta table, against Parquet to Parquet."""

from pathlib import Path

from harness import engines, report
from harness.bench import Bench, Suite, discard_output, run_afresh
from harness.process import BenchmarkError, measure, summarise
from workloads.integration import fusion


def copy_as_delta(folder: Path) -> None:
    """The same files, so that only the log differs."""
    for source in (folder / "in").iterdir():
        table = folder / "delta" / source.name
        if not (table / "_delta_log").exists():
            table.mkdir(parents=True, exist_ok=True)
            for file in source.iterdir():
                (table / file.name).unlink(missing_ok=True)
                (table / file.name).hardlink_to(file)
            note = folder / "convert.txt"
            measure(engines.command(engines.DELTALAKE, note, str(table)), folder)


def run(bench: Bench, _names: list[str]) -> None:
    if not engines.installed(engines.DELTALAKE):
        raise BenchmarkError("the suite `delta` needs the Python package deltalake")
    workload = fusion(bench.rows, bench.random)
    folder = bench.generate("fusion", workload.generator())
    copy_as_delta(folder)
    plain = workload.script()
    logged = workload.script("format 'delta'").replace(
        "PARQUET LOCATION 'in/", "DELTA LOCATION 'delta/"
    )
    commands = [
        bench.dfchase(folder / "chase.sql", plain),
        bench.dfchase(folder / "chase-delta.sql", logged),
    ]
    turns = [[run_afresh(it, folder) for it in commands] for _ in range(bench.runs)]
    discard_output(folder)
    parquet, delta = (summarise(list(runs)) for runs in zip(*turns, strict=True))
    if parquet.stdout != delta.stdout:
        raise BenchmarkError("Delta changes the row counts of fusion")
    title = f"Delta in fusion, {bench.rows:,} source rows"
    report.heading(title, "sources and result", "time", "peak", "ratio")
    for name, timed in (("Parquet", parquet), ("Delta", delta)):
        figures = report.seconds(timed), report.peak(timed)
        report.row(name, *figures, report.ratio(timed, parquet))


SUITE = Suite(run, ["fusion"], rows=9_600_000)
