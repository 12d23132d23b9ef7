"""A similarity rule, beside a self-join and a recursive query in DuckDB."""

from harness import engines, report
from harness.bench import Bench, Suite, discard_output, run_afresh
from harness.process import BenchmarkError, Measurement, summarise
from suites.versus_queries import duckdb, output
from workloads.rules import similarity


def run(bench: Bench, _names: list[str]) -> None:
    workload = similarity(bench.rows, bench.random)
    folder = bench.generate("similarity", workload.generator())
    commands = {"dfchase": bench.dfchase(folder / "chase.sql", workload.script())}
    if engines.installed(engines.DUCKDB):
        commands["DuckDB"] = duckdb(folder, "baseline", "in", workload.baseline)
    runs: dict[str, list[Measurement]] = {engine: [] for engine in commands}
    digests = set()
    for turn in range(bench.runs):
        for engine, command in commands.items():
            runs[engine].append(run_afresh(command, folder))
            if turn == 0 and "DuckDB" in commands:
                digests.add(output(workload, folder).digest)
    if len(digests) > 1:
        raise BenchmarkError(f"the groups differ in {folder}")
    discard_output(folder)
    title = f"Similar names in blocks of ten, {bench.rows:,} records"
    report.heading(title, "engine", "time", "peak", "ratio")
    for engine, own in runs.items():
        timed = summarise(own)
        ratio = report.ratio(timed, summarise(runs["dfchase"]))
        report.row(engine, report.seconds(timed), report.peak(timed), ratio)


SUITE = Suite(run, ["similarity"], rows=2_000_000)
