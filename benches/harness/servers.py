"""A scheduler and its executors, as processes on loopback."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from harness.process import MAXRSS_BYTES, BenchmarkError


@dataclass
class Cluster:
    address: str = ""
    peaks: list[float] = field(default_factory=list)
    """The resident megabytes of each executor, once it has ended."""


def start(command: list[str]) -> tuple["subprocess.Popen[str]", str]:
    """The server, and the line that it prints when it is up."""
    server = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    line = server.stderr.readline() if server.stderr else ""
    if "listening at" not in line:
        server.kill()
        raise BenchmarkError(f"`{' '.join(command)}` did not start: {line}")
    return server, line


def stop(server: "subprocess.Popen[str]") -> float:
    server.terminate()
    _, status, usage = os.wait4(server.pid, 0)
    server.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_maxrss * MAXRSS_BYTES / 2**20


@contextmanager
def cluster(binary: Path, memory: str, executors: int = 2) -> Iterator[Cluster]:
    """Each executor has one thread and `memory`."""
    scheduler, line = start([str(binary), "scheduler", "--bind", "127.0.0.1:0"])
    running, servers = Cluster(line.split()[-1]), []
    try:
        flags = ["--scheduler", running.address, "--threads", "1", "-m", memory]
        for _ in range(executors):
            servers.append(start([str(binary), "executor", *flags])[0])
        yield running
    finally:
        running.peaks = [stop(server) for server in servers]
        stop(scheduler)
