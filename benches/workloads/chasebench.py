"""ChaseBench scenarios: larger data for them, and their tgds as a Nemo program."""

import json
import re
from pathlib import Path

from harness.sql import Random, literal, numbers

Atom = tuple[str, list[str]]
CSV = "STORED AS CSV OPTIONS ('format.has_header' 'false')"


def read(scenario: Path, pattern: str) -> str:
    return "\n".join(file.read_text() for file in sorted(scenario.glob(pattern)))


def arities(scenario: Path) -> dict[str, int]:
    """The number of columns of each source table."""
    schema = read(scenario, "schema/*.s-schema.txt")
    tables = re.findall(r"(\w+)\s*\{([^}]*)\}", schema)
    return {name: columns.count(":") for name, columns in tables}


def tgds(scenario: Path, kind: str) -> list[tuple[list[Atom], list[Atom]]]:
    """The bodies and heads of rules whose terms are all variables."""

    def atoms(text: str) -> list[Atom]:
        found = re.findall(r"(\w+)\s*\(([^)]*)\)", text)
        return [(table, re.findall(r"\?(\w+)", terms)) for table, terms in found]

    rules = read(scenario, f"dependencies/*.{kind}.txt").split(".")
    halves = [rule.split("->") for rule in rules if rule.strip()]
    return [(atoms(body), atoms(head)) for body, head in halves]


def count_facts(data: Path) -> int:
    """Reads a line at a time, since every later child inherits this process's peak."""
    facts = 0
    for file in data.glob("*.csv"):
        with file.open("rb") as lines:
            facts += sum(1 for _ in lines)
    return facts


def copies(scenario: Path, data: Path, facts: int) -> str:
    """SQL that repeats `data`, each time under fresh names, up to about `facts` rows."""
    count = max(round(facts / max(count_facts(data), 1)), 1)
    script = ""
    for table, arity in arities(scenario).items():
        columns = ", ".join(f"c{n} VARCHAR" for n in range(arity))
        renamed = ", ".join(f"c{n} || '-' || i AS c{n}" for n in range(arity))
        script += (
            f'CREATE EXTERNAL TABLE "{table}" ({columns}) {CSV}'
            f" LOCATION {literal(data / f'{table}.csv')};\n"
            f'COPY (SELECT {renamed} FROM "{table}" CROSS JOIN {numbers(count)})'
            f" TO 'in/{table}.csv' {CSV};\n"
        )
    return script


def key_respecting(scenario: Path, rows: int, random: Random) -> str:
    """SQL for sources in which every column is a key, and joined columns match 1:1."""
    joined: dict[str, str] = {}

    def domain(column: str) -> str:
        while column in joined:
            column = joined[column]
        return column

    for body, _ in tgds(scenario, "st-tgds"):
        first: dict[str, str] = {}
        for table, variables in body:
            for position, variable in enumerate(variables):
                own = domain(f"{table}.{position}")
                other = domain(first.setdefault(variable, own))
                if own != other:
                    joined[own] = other

    script = ""
    for table, arity in arities(scenario).items():
        values = ", ".join(
            f"{random.token('i', domain(f'{table}.{n}'))} AS c{n}" for n in range(arity)
        )
        query = f"SELECT {values} FROM {numbers(rows)}"
        script += f"COPY ({query}) TO 'in/{table}.csv' {CSV};\n"
    return script


def nemo_program(scenario: Path, data: Path) -> str:
    def conjunction(atoms: list[Atom], bound: set[str]) -> str:
        return ", ".join(
            f"{table}({', '.join(('?' if v in bound else '!') + v for v in variables)})"
            for table, variables in atoms
        )

    lines = [
        f"@import {table} :- csv{{resource={json.dumps(str(data / f'{table}.csv'))},"
        f" format=({', '.join(['string'] * arity)})}} ."
        for table, arity in arities(scenario).items()
    ]
    derived: set[str] = set()
    for body, head in tgds(scenario, "st-tgds") + tgds(scenario, "t-tgds"):
        bound = {variable for _, variables in body for variable in variables}
        lines.append(f"{conjunction(head, bound)} :- {conjunction(body, bound)} .")
        derived.update(table for table, _ in head)
    # Nemo may drop the rules that no output depends on.
    lines += [f"@output {table} ." for table in sorted(derived)]
    return "\n".join(lines)
