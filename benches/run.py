#!/usr/bin/env python3
"""Times dfchase on generated data, and prints the figures as Markdown tables."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import engines
from harness.bench import REPOSITORY, Bench, Suite
from harness.process import BenchmarkError
from suites import (
    cluster,
    conflicts,
    cores,
    delta,
    guards,
    lasting,
    matching,
    paper,
    python,
    scale,
    versus_nemo,
    versus_queries,
)

SUITES = {
    "paper": paper.SUITE,
    "queries": versus_queries.SUITE,
    "scale": scale.SUITE,
    "conflicts": conflicts.SUITE,
    "guards": guards.SUITE,
    "delta": delta.SUITE,
    "python": python.SUITE,
    "lasting": lasting.SUITE,
    "matching": matching.SUITE,
    "cores": cores.SUITE,
    "cluster": cluster.SUITE,
    "nemo": versus_nemo.SUITE,
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def absolute(text: str) -> Path:
    return Path(text).resolve()


def command_line() -> argparse.ArgumentParser:
    listing = "\n".join(
        f"  {name} ({suite.rows:,} rows): {' '.join(suite.workloads)}"
        for name, suite in SUITES.items()
    )
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"suites and their workloads:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        metavar="SUITE[/WORKLOAD]",
        help="default: all but `cluster`",
    )
    add("--dfchase", type=absolute, help="the binary; default: a fresh release build")
    add("--rows", type=positive, help="source rows of a suite's largest input")
    add("--runs", type=positive, help="runs per figure, of which the median counts")
    add("--seed", type=int, default=1)
    add("--chasebench", type=absolute, help="ChaseBench's scenarios, for `nemo`")
    add(
        "--work",
        type=absolute,
        default=Path(tempfile.gettempdir()) / "dfchase-benches",
        help="where generated data is kept between calls",
    )
    add(
        "--chart",
        type=absolute,
        nargs="?",
        const=REPOSITORY / "docs" / "speedup.svg",
        help="where `queries` draws its chart; without a value, docs/speedup.svg",
    )
    return parser


def select(names: list[str]) -> dict[str, list[str]]:
    """The workloads asked for, by suite."""
    selected: dict[str, list[str]] = {}
    for name in names:
        suite, _, workload = name.partition("/")
        known = SUITES[suite].workloads if suite in SUITES else []
        if not known or (workload and workload not in known):
            raise ValueError(f"there is no benchmark {name!r}; --help lists them")
        selected.setdefault(suite, []).extend([workload] if workload else known)
    return selected


def build_release(features: list[str]) -> Path:
    cargo = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
    cargo += [f"--features={feature}" for feature in features]
    built = subprocess.run(cargo, cwd=REPOSITORY, stdout=subprocess.PIPE, check=False)
    for line in built.stdout.splitlines():
        if executable := json.loads(line).get("executable"):
            return Path(executable)
    raise BenchmarkError("the release build failed")


def configure(suite: Suite, binary: Path, args: argparse.Namespace) -> Bench:
    return Bench(
        binary=binary,
        work=args.work,
        rows=args.rows or suite.rows,
        runs=args.runs or suite.runs,
        seed=args.seed,
        chasebench=args.chasebench,
        chart=args.chart or args.work / "speedup.svg",
    )


def main() -> int:
    parser = command_line()
    args = parser.parse_args()
    ready = {"nemo": args.chasebench, "python": engines.installed("dfchase")}
    everything = [name for name in SUITES if ready.get(name, True)]
    everything.remove("cluster")
    try:
        selected = select(args.names or everything)
    except ValueError as error:
        parser.error(str(error))
    if "nemo" in selected and not args.chasebench:
        parser.error("the suite `nemo` needs --chasebench FOLDER")
    try:
        binary = args.dfchase or build_release(
            ["cluster"] if "cluster" in selected else []
        )
        for name, workloads in selected.items():
            SUITES[name].run(configure(SUITES[name], binary, args), workloads)
    except (BenchmarkError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
