"""Runs a file in another engine, in a process of its own so that it can be measured."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

DUCKDB, NEMO, POLARS, SCIPY = "duckdb", "nmo_python", "polars", "scipy"
DELTALAKE = "deltalake"


def installed(engine: str) -> bool:
    return importlib.util.find_spec(engine) is not None


def command(engine: str, file: Path, script: str) -> list[str]:
    """Saves `script` as `file`, and gives the command that runs it."""
    file.write_text(script)
    return [sys.executable, __file__, engine, str(file)]


def run_duckdb(script: str) -> None:
    connection = importlib.import_module(DUCKDB).connect()
    connection.execute(
        "SET enable_progress_bar = false; SET preserve_insertion_order = false;"
        "SET autoinstall_known_extensions = false"
    )
    print(connection.execute(script).fetchall())


def run_nemo(program: str) -> None:
    nemo = importlib.import_module(NEMO)
    nemo.NemoEngine(nemo.load_string(program)).reason()


def convert_to_delta(folder: str) -> None:
    importlib.import_module(DELTALAKE).convert_to_deltalake(folder)


if __name__ == "__main__":
    runners: dict[str, Callable[[str], None]]
    runners = {DUCKDB: run_duckdb, NEMO: run_nemo, DELTALAKE: convert_to_delta}
    runners[sys.argv[1]](Path(sys.argv[2]).read_text())
