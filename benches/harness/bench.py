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
        """Each run finds `out` empty; the last run's output stays there."""
        runs = []
        for _ in range(self.runs):
            discard_output(folder)
            (folder / "out").mkdir()
            runs.append(measure(command, folder))
        return summarise(runs)

    def chase(
        self, name: str, workload: Workload, *flags: str, options: str = ""
    ) -> Measurement:
        folder = self.generate(name, workload.generator())
        command = self.dfchase(folder / "chase.sql", workload.script(options), *flags)
        measurement = self.time(command, folder)
        discard_output(folder)
        return measurement


def discard_output(folder: Path) -> None:
    shutil.rmtree(folder / "out", ignore_errors=True)


@dataclass(frozen=True)
class Suite:
    run: Callable[[Bench, list[str]], None]
    """Measures and prints the workloads named."""
    workloads: list[str]
    rows: int
    runs: int = 3
