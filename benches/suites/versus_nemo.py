"""ChaseBench scenarios, loaded and chased in memory. Nemo has no egds, and runs the tgds."""

from pathlib import Path

from harness import engines, report
from harness.bench import Bench, Suite
from harness.process import BenchmarkError, measure
from harness.sql import literal
from workloads import chasebench

FOLDERS = {
    "deep": "deep/100",
    "LUBM": "LUBM",
    "STB-128": "STB-128",
    "Ontology-256": "Ontology-256",
}
LUBM_FACTS, ROWS_PER_TABLE = 5_000_000, 10_000


def prepare(bench: Bench, name: str, scenario: Path) -> tuple[Path, Path]:
    """The folder to run in, and the folder of the data."""
    if name == "deep":
        return bench.generate(name, ""), scenario / "data"
    if name == "LUBM":
        script = chasebench.copies(scenario, scenario / "data" / "001", bench.rows)
    else:
        rows = max(ROWS_PER_TABLE * bench.rows // LUBM_FACTS, 1)
        script = chasebench.key_respecting(scenario, rows, bench.random)
    folder = bench.generate(name, script)
    return folder, folder / "in"


def compare(bench: Bench, name: str) -> None:
    scenario = (bench.chasebench or Path()) / FOLDERS[name]
    if not (scenario / "schema").is_dir():
        raise BenchmarkError(f"{scenario} is not a ChaseBench scenario")
    folder, data = prepare(bench, name, scenario)
    facts = chasebench.count_facts(data)
    script = f"IMPORT CHASEBENCH {literal(scenario)} DATA {literal(data)};\nCHASE;\n"
    ours = bench.time(bench.dfchase(folder / "chase.sql", script), folder)
    measure(bench.dfchase(folder / "verify.sql", f"{script}VERIFY;\n"), folder)
    cells = [FOLDERS[name], f"{facts:,}", report.seconds(ours), report.peak(ours)]
    if engines.installed(engines.NEMO):
        program = chasebench.nemo_program(scenario, data)
        command = engines.command(engines.NEMO, folder / "tgds.rls", program)
        nemo = bench.time(command, folder)
        cells += [report.seconds(nemo), report.peak(nemo), report.ratio(nemo, ours)]
    report.row(*cells)


def run(bench: Bench, names: list[str]) -> None:
    columns = ["scenario", "source facts", "dfchase", "peak"]
    if engines.installed(engines.NEMO):
        columns += ["Nemo", "peak", "speed-up"]
    report.heading("ChaseBench, load and chase", *columns)
    for name in names:
        compare(bench, name)
    print("\nVERIFY passed on each result.")
    if not engines.installed(engines.NEMO):
        print("`pip install nemo-python` adds the comparison.")


SUITE = Suite(run, list(FOLDERS), rows=LUBM_FACTS)
