"""What resolving conflicts costs, against the same fusion on clean data."""

from harness import report
from harness.bench import Bench, Suite
from workloads.integration import fusion

RESOLVE = "on_conflict 'resolve'"


def run(bench: Bench, _names: list[str]) -> None:
    clean = fusion(bench.rows, bench.random)
    dirty = fusion(bench.rows, bench.random, disputed=5)
    title = f"Conflicts in fusion, {bench.rows:,} source rows"
    report.heading(title, "keys in conflict", "on_conflict", "time", "peak", "ratio")
    base = bench.chase("fusion", clean)
    for keys, mode, timed in (
        ("none", "fail", base),
        ("none", "resolve", bench.chase("fusion", clean, options=RESOLVE)),
        ("5%", "resolve", bench.chase("disputed", dirty, options=RESOLVE)),
    ):
        figures = report.seconds(timed), report.peak(timed), report.ratio(timed, base)
        report.row(keys, mode, *figures)


SUITE = Suite(run, ["fusion"], rows=9_600_000)
