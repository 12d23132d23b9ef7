"""What policies and guards cost, against the same identity graph without them."""

from harness import report
from harness.bench import Bench, Chase, Suite
from workloads.guarded import LIMIT, STEWARD, customers


def run(bench: Bench, names: list[str]) -> None:
    rows, random = bench.rows, bench.random

    def guarded(size: int, kiosks: bool, guards: str, *flags: str) -> Chase:
        workload = customers(
            size, random, kiosks=kiosks, account="REJECT", guards=guards
        )
        return Chase("kiosks" if kiosks else "customers", workload, flags)

    chases = {
        "votes": Chase("customers", customers(rows, random, keep="MOST FREQUENT")),
        "idle": guarded(rows, False, LIMIT),
        "steward": guarded(rows, False, LIMIT + STEWARD),
        "kiosks": guarded(rows, True, LIMIT),
        "kiosks-1g": guarded(rows, True, LIMIT, "--memory-limit=1g"),
        "kiosks-tenth": guarded(rows // 10, True, LIMIT),
    }
    title = f"Policies and guards, {rows:,} source rows"
    report.heading(title, "run", "time", "peak", "ratio")
    plain = Chase("customers", customers(rows, random))
    timings = bench.chase(plain, *(chases[name] for name in names))
    labels = ["KEEP PRIORITY, no guards", *(LABELS[name] for name in names)]
    for label, timed in zip(labels, timings, strict=True):
        ratio = report.ratio(timed, timings[0])
        report.row(label, report.seconds(timed), report.peak(timed), ratio)


LABELS = {
    "votes": "KEEP MOST FREQUENT",
    "idle": "REJECT and ALLOWS, nothing rejected",
    "steward": "the same, and a denial over 1,000 pairs",
    "kiosks": "REJECT and ALLOWS, kiosks tie a tenth of all people",
    "kiosks-1g": "the same, with --memory-limit 1g",
    "kiosks-tenth": "the same, with a tenth of the rows",
}

SUITE = Suite(run, list(LABELS), rows=9_600_000)
