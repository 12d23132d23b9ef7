"""What keeping ids costs, against the same stitching without an earlier result."""

from dataclasses import replace

from harness import report
from harness.bench import Bench, Chase, Suite
from harness.process import BenchmarkError
from harness.sql import literal
from workloads.integration import stitching

LIMIT = ("--memory-limit=512m",)


def run(bench: Bench, _names: list[str]) -> None:
    first = stitching(bench.rows, bench.random)
    night = first.generator() + first.script("keep_ids true")
    kept = f"ids_from {literal(bench.generate('first-night', night) / 'out')}"
    second = stitching(bench.rows, bench.random, changed=1)
    # A mapping's name is part of every label.
    definitions = second.definitions.replace("seen_together", "renamed")
    renamed = replace(second, definitions=definitions)
    chases = {
        "plain": Chase("second-night", second),
        "keep_ids, first run": Chase("second-night", second, options="keep_ids true"),
        "1% of rows changed": Chase("second-night", second, options=kept),
        "the same, under 512m": Chase("second-night", second, LIMIT, kept),
        "every label changed": Chase("second-night", renamed, options=kept),
    }
    timed = dict(zip(chases, bench.chase(*chases.values()), strict=True))
    if timed["1% of rows changed"].stdout != timed["the same, under 512m"].stdout:
        raise BenchmarkError("the limit changes the counts of ids")
    title = f"Lasting ids in stitching, {bench.rows:,} source rows"
    report.heading(title, "run", "time", "peak", "ratio")
    for name, measured in timed.items():
        ratio = report.ratio(measured, timed["plain"])
        report.row(name, report.seconds(measured), report.peak(measured), ratio)


SUITE = Suite(run, ["stitching"], rows=9_600_000)
