"""A chase from Python, against the same script on the command line."""

import sys

from harness import engines, report
from harness.bench import Bench, Suite, discard_output, run_afresh
from harness.process import BenchmarkError, summarise
from harness.workload import Recipe
from workloads.integration import fusion, stitching

RECIPES: dict[str, Recipe] = {"fusion": fusion, "stitching": stitching}
PROGRAM = "import dfchase, sys; print(dfchase.Session().sql(open(sys.argv[1]).read()))"


def run(bench: Bench, names: list[str]) -> None:
    if not engines.installed("dfchase"):
        raise BenchmarkError("the suite `python` needs the package: pip install .")
    title = f"From Python, with its start-up, {bench.rows:,} source rows"
    report.heading(title, "workload", "command line", "Python", "peak", "ratio")
    for name in names:
        workload = RECIPES[name](bench.rows, bench.random)
        folder = bench.generate(name, workload.generator())
        script = folder / "chase.sql"
        commands = [
            bench.dfchase(script, workload.script()),
            [sys.executable, "-c", PROGRAM, str(script)],
        ]
        turns = [[run_afresh(it, folder) for it in commands] for _ in range(bench.runs)]
        discard_output(folder)
        shell, python = (summarise(list(runs)) for runs in zip(*turns, strict=True))
        times = report.seconds(shell), report.seconds(python)
        report.row(name, *times, report.peak(python), report.ratio(python, shell))


SUITE = Suite(run, list(RECIPES), rows=9_600_000, runs=5)
