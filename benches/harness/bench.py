"""The settings of a run, its cache of generated data, and repeated timing."""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from harness.process import Measurement, measure, summarise
from harness.sql import Random
from harness.workload import Workload

REPOSITORY = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Chase:
    name: str
    workload: Workload
    flags: tuple[str, ...] = ()
    options: str = ""


@dataclass(frozen=True)
class Bench:
    binary: Path
    work: Path
    rows: int
    runs: int
    seed: int
    chasebench: Path | None
    chart: Path

    @property
    def random(self) -> Random:
        return Random(self.seed)

    def generate(self, name: str, script: str) -> Path:
        """The folder in which `script` has run, now or in an earlier call."""
        folder = self.work / f"{name}-{hashlib.sha256(script.encode()).hexdigest()[:8]}"
        if not (folder / "complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            # One thread, so that the order of the rows follows from the seed too.
            measure(
                self.dfchase(folder / "generate.sql", script, "--threads=1"), folder
            )
            (folder / "complete").touch()
        return folder

    def dfchase(self, file: Path, script: str, *flags: str) -> list[str]:
        """Saves `script` as `file`, and gives the command that runs it."""
        file.write_text(script)
        return [str(self.binary), "-q", "--format=csv", *flags, "-f", str(file)]

    def time(self, command: list[str], folder: Path) -> Measurement:
        """The last run's output stays in `out`."""
        return summarise([run_afresh(command, folder) for _ in range(self.runs)])

    def chase(self, *chases: Chase) -> list[Measurement]:
        """Takes turns among `chases`, so that a machine's slow spells hit all alike."""
        turns = [[self.chase_once(chase) for chase in chases] for _ in range(self.runs)]
        return [summarise(list(runs)) for runs in zip(*turns, strict=True)]

    def chase_once(self, chase: Chase) -> Measurement:
        folder = self.generate(chase.name, chase.workload.generator())
        script = chase.workload.script(chase.options)
        command = self.dfchase(folder / "chase.sql", script, *chase.flags)
        measurement = run_afresh(command, folder)
        discard_output(folder)
        return measurement


def run_afresh(command: list[str], folder: Path) -> Measurement:
    discard_output(folder)
    (folder / "out").mkdir()
    return measure(command, folder)


def discard_output(folder: Path) -> None:
    shutil.rmtree(folder / "out", ignore_errors=True)


@dataclass(frozen=True)
class Suite:
    run: Callable[[Bench, list[str]], None]
    """Measures and prints the workloads named."""
    workloads: list[str]
    rows: int
    runs: int = 3
