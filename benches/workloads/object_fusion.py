"""The scenarios OF, OF+ and OF++ of Bonifati, Ileana and Linardi (SSDBM 2016)."""

from harness.sql import Random
from harness.workload import Workload

HEAD_ATOMS = {"OF": 1, "OF+": 2, "OF++": 3}
ATTRIBUTES = "abc"


def component(name: str, tgds: int, atoms: int) -> str:
    """Fuses `tgds` sources into a chain of `atoms` tables, each with one key."""

    def attributes(part: int) -> list[tuple[int, str]]:
        held = ATTRIBUTES[part::atoms]
        return [(source, letter) for source in range(tgds) for letter in held]

    def table(part: int) -> str:
        columns = [f"id {'SURROGATE' if part else 'VARCHAR'} PRIMARY KEY"]
        columns += [f"{letter}{source} VARCHAR" for source, letter in attributes(part)]
        columns += ["rest SURROGATE"] if part + 1 < atoms else []
        return f"CREATE TARGET TABLE {name}_t{part} ({', '.join(columns)});\n"

    def atom(part: int, source: int) -> str:
        terms = [f"?J{part}" if part else "?id"]
        terms += [
            f"?{letter}" if owner == source else f"?N{letter}{owner}"
            for owner, letter in attributes(part)
        ]
        terms += [f"?J{part + 1}"] if part + 1 < atoms else []
        return f"{name}_t{part}({', '.join(terms)})"

    def mapping(source: int) -> str:
        body = f"{name}_s{source}(?id, ?a, ?b, ?c)"
        head = ", ".join(atom(part, source) for part in range(atoms))
        return f"CREATE MAPPING {name}_m{source} AS {body} -> {head};\n"

    return "".join([*map(table, range(atoms)), *map(mapping, range(tgds))])


def object_fusion(
    scenario: str, components: int, tgds: int, rows: int, random: Random
) -> Workload:
    """`components` independent groups of `tgds` mappings share `rows` source rows."""
    size = max(rows // (components * tgds), 1)
    names = [f"c{number}" for number in range(components)]

    def source(name: str, table: str) -> list[str]:
        values = ", ".join(f"{random.token('k', table + a)} AS {a}" for a in ATTRIBUTES)
        draws = random.draws(size, size * 3 // 2, table)
        return [f"SELECT {random.token('k', name)} AS id, {values} FROM {draws}"]

    return Workload(
        sources={
            f"{name}_s{n}": source(name, f"{name}_s{n}")
            for name in names
            for n in range(tgds)
        },
        definitions="".join(component(n, tgds, HEAD_ATOMS[scenario]) for n in names),
    )
