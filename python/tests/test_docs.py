"""The examples of the manual run, and print what it shows."""

import doctest

import pytest
from support import code_blocks

import dfchase


def test_the_docstrings_example():
    failed, tried = doctest.testmod(dfchase)
    assert tried and not failed


@pytest.mark.parametrize("page", ["docs/python.md"])
def test_a_pages_examples(page, capfd):
    variables, ran = {}, 0
    for marker, text in code_blocks(page):
        if marker == "python":
            exec(text, variables)
            ran += 1
        elif marker == "text":
            assert text in capfd.readouterr().out
    assert ran
