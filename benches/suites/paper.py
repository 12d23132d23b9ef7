"""The paper's three experiments, under both strategies."""

from harness import report
from harness.bench import Bench, Chase, Suite
from harness.process import BenchmarkError
from workloads.object_fusion import HEAD_ATOMS, object_fusion

FULL_SIZE = 9_600_000

# A title, then the components, the tgds of each and the source rows of every step.
EXPERIMENTS = {
    "rows": (
        "Growing sources",
        [(10, 3, rows) for rows in (300_000, 1_200_000, 4_800_000, FULL_SIZE)],
    ),
    "component": (
        "One growing component",
        [(1, tgds, tgds * 150_000) for tgds in range(3, 8)],
    ),
    "components": (
        "More and more components",
        [(count, 3, count * 100_000) for count in range(5, 31, 5)],
    ),
}


def step(bench: Bench, scenario: str, components: int, tgds: int, rows: int) -> None:
    workload = object_fusion(scenario, components, tgds, rows, bench.random)
    batched, interleaved = bench.chase(
        Chase("paper", workload, options="strategy 'batched'"),
        Chase("paper", workload, options="strategy 'interleaved'"),
    )
    if batched.stdout != interleaved.stdout:
        raise BenchmarkError(f"the strategies count different rows in {scenario}")
    report.row(
        scenario,
        str(components * tgds),
        str(components * HEAD_ATOMS[scenario]),
        f"{rows:,}",
        report.seconds(batched),
        report.peak(batched),
        report.seconds(interleaved),
        report.peak(interleaved),
    )


def run(bench: Bench, names: list[str]) -> None:
    for name in names:
        title, steps = EXPERIMENTS[name]
        sizes = ("scenario", "tgds", "FDs", "source rows")
        report.heading(title, *sizes, "batched", "peak", "interleaved", "peak")
        for scenario in HEAD_ATOMS:
            for components, tgds, rows in steps:
                step(bench, scenario, components, tgds, rows * bench.rows // FULL_SIZE)


SUITE = Suite(run, list(EXPERIMENTS), rows=FULL_SIZE, runs=1)
