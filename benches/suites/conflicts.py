"""What resolving conflicts costs, against the same fusion on clean data."""

from harness import report
from harness.bench import Bench, Chase, Suite
from workloads.integration import fusion

RESOLVE = "on_conflict 'resolve'"


def run(bench: Bench, _names: list[str]) -> None:
    clean = fusion(bench.rows, bench.random)
    dirty = fusion(bench.rows, bench.random, disputed=5)
    title = f"Conflicts in fusion, {bench.rows:,} source rows"
    report.heading(title, "keys in conflict", "on_conflict", "time", "peak", "ratio")
    base, resolved, disputed = bench.chase(
        Chase("fusion", clean),
        Chase("fusion", clean, options=RESOLVE),
        Chase("disputed", dirty, options=RESOLVE),
    )
    for keys, mode, timed in (
        ("none", "fail", base),
        ("none", "resolve", resolved),
        ("5%", "resolve", disputed),
    ):
        figures = report.seconds(timed), report.peak(timed), report.ratio(timed, base)
        report.row(keys, mode, *figures)


SUITE = Suite(run, ["fusion"], rows=9_600_000)
