import re
import subprocess
import sys
import textwrap
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]

PEOPLE = """
    CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, id SURROGATE, name VARCHAR, city VARCHAR);
    CREATE MAPPING names  AS INSERT INTO person (email, name) SELECT email, name FROM crm;
    CREATE MAPPING cities AS INSERT INTO person (email, city) SELECT email, city FROM crm;
"""
CRM = {
    "email": ["a@x", "a@x", "b@x"],
    "name": ["Ada", None, "Bo"],
    "city": [None, "Oslo", None],
}
MERGED = [("a@x", "Ada", "Oslo"), ("b@x", "Bo", None)]

ENDLESS = """
    CREATE TARGET TABLE endless (k BIGINT PRIMARY KEY);
    CREATE MAPPING numbers AS INSERT INTO endless SELECT * FROM generate_series(1, 1000000000000);
"""


def rows(result):
    return [tuple(row.values()) for row in result.to_arrow().to_pylist()]


def chased_people(session):
    return rows(
        session.sql("CHASE; SELECT email, name, city FROM person ORDER BY email")
    )


def run_python(program):
    """The standard output of a program that must succeed, in a process of its own."""
    command = [sys.executable, "-c", textwrap.dedent(program)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def code_blocks(page):
    """The marker and the text of each fenced block of a page such as `docs/python.md`."""
    text = (REPOSITORY / page).read_text()
    return re.findall(r"^```([^\n]*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
