"""The `dfchase` command, which is also `python -m dfchase`."""

import signal
import sys

from dfchase._native import run_command_line


def main() -> int:
    # The shell catches Ctrl-C itself, and Python's handler would raise once more at the end.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command_line(sys.argv)


if __name__ == "__main__":
    sys.exit(main())
