"""The examples of the manual run, and print what it shows."""

import doctest
import subprocess

import pytest
from support import code_blocks

import dfchase


def test_the_docstrings_example():
    failed, tried = doctest.testmod(dfchase)
    assert tried and not failed


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples(page, capfd):
    run_blocks([block for block in code_blocks(page) if block[0] != "sh"], capfd)


def test_the_tutorial(capfd):
    run_blocks(code_blocks("docs/tutorial.md"), capfd)


def run_blocks(blocks, capfd):
    """Runs them in order. A `text` block must be all that the block before it printed."""
    variables, printed = {}, None
    for marker, text in blocks:
        if marker == "python":
            exec(text, variables)
            printed = capfd.readouterr().out
        elif marker in ("sh", "sh conflict"):
            shell = subprocess.run(
                ["sh", "-ec", text], stderr=subprocess.STDOUT, check=False
            )
            printed = capfd.readouterr().out
            assert shell.returncode == (0 if marker == "sh" else 3), printed
        elif marker == "text":
            assert printed == text
    assert variables, "the page has no Python"
