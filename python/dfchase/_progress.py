"""One line that says how far a long statement has come, on a terminal or in a notebook."""

from __future__ import annotations

import sys
import time
from typing import Any

DELAY = 0.25
"""The seconds before the line first appears, and between its updates."""
BAR_WIDTH = 30


class Progress:
    """The extension calls this while work runs. `close` erases the line."""

    def __init__(self, wanted: bool | None) -> None:
        self._in_notebook = _in_notebook()
        is_watched = self._in_notebook or bool(sys.stderr and sys.stderr.isatty())
        self._wanted = is_watched if wanted is None else wanted
        self._started = self._drawn = time.monotonic()
        self._width = 0
        self._display: Any = None

    def __call__(self, rows: int, share: float | None) -> None:
        now = time.monotonic()
        if self._wanted and now - self._drawn >= DELAY:
            self._drawn = now
            self._draw(f"{_describe(rows, share)} {now - self._started:.0f}s")

    def close(self) -> None:
        if self._width:
            self._draw("")

    def _draw(self, text: str) -> None:
        self._width = max(self._width, len(text))
        if not self._in_notebook:
            print(f"\r{text:{self._width}}\r", end="", file=sys.stderr, flush=True)
        elif self._display is None:
            from IPython.display import display

            self._display = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._display.update({"text/plain": text}, raw=True)


def _describe(rows: int, share: float | None) -> str:
    if share is None:
        return f"reading, {rows:,} rows" if rows else "running"
    share = min(share, 1.0)
    return f"chasing [{'=' * int(share * BAR_WIDTH):{BAR_WIDTH}}] {share:4.0%}"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
