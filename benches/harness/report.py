"""Markdown tables, printed a row at a time."""

from harness.process import Measurement


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def seconds(run: Measurement) -> str:
    return f"{run.seconds:.2f} s"


def peak(run: Measurement) -> str:
    return f"{run.peak_megabytes:,.0f} MB"


def ratio(run: Measurement, base: Measurement) -> str:
    return f"{run.seconds / base.seconds:.2f}x"
