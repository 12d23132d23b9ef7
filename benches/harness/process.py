"""Wall time and peak memory of a whole process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class BenchmarkError(Exception):
    """A command failed, or gave a wrong result."""


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_megabytes: float
    stdout: str


def measure(command: list[str], folder: Path) -> Measurement:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise BenchmarkError(
                f"`{' '.join(command)}` in {folder} ended with status "
                f"{process.returncode}:\n{err.read()[-3000:]}"
            )
        return Measurement(seconds, usage.ru_maxrss * MAXRSS_BYTES / 2**20, out.read())


def summarise(runs: list[Measurement]) -> Measurement:
    """The median time and the highest peak."""
    return Measurement(
        statistics.median(run.seconds for run in runs),
        max(run.peak_megabytes for run in runs),
        runs[-1].stdout,
    )
