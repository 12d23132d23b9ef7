"""How the time changes with rows, threads and memory, and how long a tiny chase takes."""

from harness import report
from harness.bench import REPOSITORY, Bench, Chase, Suite
from harness.process import BenchmarkError, measure, summarise
from harness.workload import Recipe
from workloads import integration, schemas

JOBS: dict[str, Recipe] = {
    "fusion": integration.fusion,
    "partitioning": integration.partitioning,
    "stitching": integration.stitching,
    "star": schemas.star,
    "skolem-star": schemas.skolem_star,
    "golden-record": schemas.golden_record,
    "matching": schemas.matching,
}


def growth(bench: Bench, title: str, recipes: dict[str, Recipe]) -> None:
    sizes = (max(bench.rows // 10, 1), bench.rows)
    report.heading(title, "workload", *(f"{n:,} rows" for n in sizes), "ratio", "peak")
    for name, recipe in recipes.items():
        small, large = bench.chase(
            *(Chase(name, recipe(n, bench.random)) for n in sizes)
        )
        times = map(report.seconds, (small, large))
        report.row(name, *times, report.ratio(large, small), report.peak(large))


def rows(bench: Bench) -> None:
    growth(bench, "Ten times the rows", JOBS)


def chain(bench: Bench) -> None:
    growth(bench, "One shuffled chain", {"chain": integration.chain})


def threads(bench: Bench) -> None:
    title = f"Threads, {bench.rows:,} source rows"
    report.heading(title, "workload", "one", "two", "speed-up")
    for name, recipe in JOBS.items():
        workload = recipe(bench.rows, bench.random)
        one, two = bench.chase(
            *(Chase(name, workload, (f"--threads={n}",)) for n in (1, 2))
        )
        report.row(name, *map(report.seconds, (one, two)), report.ratio(one, two))


def memory(bench: Bench) -> None:
    title = f"A memory limit, {bench.rows:,} source rows"
    report.heading(title, "workload", "no limit", "peak", "512m", "peak", "ratio")
    for name, recipe in JOBS.items():
        workload = recipe(bench.rows, bench.random)
        free, limited = bench.chase(
            Chase(name, workload), Chase(name, workload, ("--memory-limit=512m",))
        )
        if free.stdout != limited.stdout:
            raise BenchmarkError(f"the limit changes the row counts of {name}")
        report.row(
            name,
            report.seconds(free),
            report.peak(free),
            report.seconds(limited),
            report.peak(limited),
            report.ratio(limited, free),
        )


def startup(bench: Bench) -> None:
    command = [str(bench.binary), "-q", "-f", "sql/paper.sql"]
    run = summarise([measure(command, REPOSITORY) for _ in range(bench.runs * 7)])
    report.heading("Start-up", "script", "whole process", "peak")
    report.row("sql/paper.sql", f"{run.seconds * 1000:.0f} ms", report.peak(run))


EXPERIMENTS = {step.__name__: step for step in (rows, chain, threads, memory, startup)}


def run(bench: Bench, names: list[str]) -> None:
    for name in names:
        EXPERIMENTS[name](bench)


SUITE = Suite(run, list(EXPERIMENTS), rows=10_000_000)
